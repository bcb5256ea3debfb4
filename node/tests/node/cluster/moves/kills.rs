//! The source or the target is killed after each step. The slot ends with one owner, which has each key.

use slotwise_protocol::Slot;
use slotwise_testkit::is_soak;

use super::*;

const KEYS: usize = 600;

/// The nodes of a move, by their places.
#[derive(Clone, Copy)]
struct Cast {
    source: usize,
    target: usize,
}

fn cast(nodes: &[Node]) -> Cast {
    let source = owner_of(nodes, Slot::new(SLOT).unwrap());
    let others = [0, 6000].map(|slot| owner_of(nodes, Slot::new(slot).unwrap()));
    Cast { source, target: others.into_iter().find(|other| *other != source).unwrap() }
}

fn follower_of(nodes: &[Node], primary: usize) -> usize {
    nodes.iter().position(|node| own_line(node).primary == Some(own_line(&nodes[primary]).id)).unwrap()
}

fn has_recorded(node: &Node, stage: &str) -> bool {
    std::fs::read_to_string(node.dir().join("nodes.conf")).unwrap().contains(&format!("slotwiseMove {stage}"))
}

/// The owner and its followers have every key, and no other node has any.
#[track_caller]
fn expect_one_copy(nodes: &[Node]) {
    // A source records a move only from its pause on.
    let is_moving = |node| has_recorded(node, "") || node.run("CLUSTER INFO").contains("slot_migrations_running");
    wait_until("every move is over", || !nodes.iter().any(is_moving));
    settle(nodes);
    let owners: Vec<_> = nodes.iter().filter(|node| own_line(node).slots.contains(Slot::new(SLOT).unwrap())).collect();
    let [owner] = owners[..] else { panic!("the slot has {} owners", owners.len()) };
    let values = owner.client().pipeline((0..KEYS).map(|number| format!("GET {{b}}{number}")));
    assert!(values.into_iter().eq((0..KEYS).map(|number| number.to_string())));
    for node in nodes {
        let line = own_line(node);
        let expected = if line.primary.unwrap_or(line.id) == own_line(owner).id { KEYS } else { 0 };
        wait_until(&format!("{} has {expected} keys", node.address()), || keys_in_slot(node) == expected);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Streaming,
    /// The source's follower does not hear of it.
    Paused,
    Asked,
    /// The target's follower does not hear of it.
    Committed,
    Switched,
}

/// Starts a move, and returns once it stands still at the step.
fn advance_to(step: Step, nodes: &[Node], Cast { source, target }: Cast) {
    let followers = (nodes.len() > 3).then(|| [source, target].map(|primary| &nodes[follower_of(nodes, primary)]));
    let (source, target) = (&nodes[source], &nodes[target]);
    source.client().ok(&format!("CONFIG SET rdb-key-save-delay {}", if step == Step::Streaming { 4000 } else { 0 }));
    match (step, followers) {
        (Step::Paused, Some([follower, _])) => set_deaf(follower, true),
        (Step::Asked, None) => set_deaf(target, true),
        // The target's follower must be heard until the last checkpoint, so the source is held just after that.
        (Step::Asked | Step::Committed, Some([follower, _])) => set_deaf(follower, true),
        _ => {}
    }
    order(source, target, "3300 3300");
    match (step, followers) {
        (Step::Streaming, _) => wait_until("keys arrive", || keys_in_slot(target) > 0),
        (Step::Paused, _) => await_state(target, "waiting-for-paused"),
        (Step::Asked | Step::Committed, Some([of_source, of_target])) => {
            await_state(target, "waiting-for-paused");
            set_deaf(if step == Step::Asked { target } else { of_target }, true);
            set_deaf(of_source, false);
            let is_there = || step == Step::Asked || has_recorded(target, "Committed");
            wait_until("the step is taken", || newest(source)["state"] == "failover-granted" && is_there());
        }
        (Step::Asked | Step::Committed, None) => await_state(source, "failover-granted"),
        (Step::Switched, _) => await_state(source, "success"),
    }
    source.client().ok("CONFIG SET rdb-key-save-delay 0");
}

fn kill_after_each_step(followers: usize, steps: &[Step]) {
    let mut nodes = form((0..3 * (1 + followers)).map(|_| ours("--appendonly yes")).collect(), 3);
    fill_slot(&nodes[0], KEYS);
    for _ in 0..if is_soak() { 10 } else { 1 } {
        for (step, kills_source) in steps.iter().flat_map(|step| [(*step, true), (*step, false)]) {
            println!("after {step:?}, the source is killed: {kills_source}");
            expect_one_copy(&nodes);
            let cast = cast(&nodes);
            let victim = if kills_source { cast.source } else { cast.target };
            let heir = (followers > 0).then(|| follower_of(&nodes, victim));
            advance_to(step, &nodes, cast);
            nodes[victim].kill();
            nodes.iter().enumerate().filter(|(at, _)| *at != victim).for_each(|(_, node)| set_deaf(node, false));
            heir.inspect(|heir| await_primary(&nodes[*heir]));
            nodes[victim].launch();
            // Whatever is left of the move on the target is out of sight, or else the target's own.
            let (shown, line) = (nodes[cast.target].run("DBSIZE"), own_line(&nodes[cast.target]));
            assert!(shown == "0" || line.primary.is_some() || shown == KEYS.to_string(), "{shown} keys show");
        }
    }
    expect_one_copy(&nodes);
}

#[test]
fn an_atomic_move_survives_a_restart_after_each_step() {
    kill_after_each_step(0, &[Step::Streaming, Step::Asked, Step::Switched]);
}

#[test]
fn an_atomic_move_survives_a_failover_after_each_step() {
    kill_after_each_step(1, &[Step::Streaming, Step::Paused, Step::Asked, Step::Committed, Step::Switched]);
}

/// Nothing finishes such a move by itself, so its steps are repeated after the restart, as the operator does.
#[test]
fn a_move_key_by_key_survives_a_restart_after_each_step() {
    let mut nodes = primaries(3, "--appendonly yes");
    fill_slot(&nodes[0], KEYS);
    for (done, kills_source) in (1..=6).flat_map(|done| [(done, true), (done, false)]) {
        println!("after {done} steps, the source is killed: {kills_source}");
        let Cast { source, target } = cast(&nodes);
        let (from, to, port) = (id(&nodes[source]), id(&nodes[target]), nodes[target].port());
        let migrate = |first: usize| {
            let keys: Vec<_> = (first..first + KEYS / 2).map(|number| format!("{{b}}{number}")).collect();
            format!("MIGRATE 127.0.0.1 {port} \"\" 0 60000 REPLACE KEYS {}", keys.join(" "))
        };
        let set = |state: String| format!("CLUSTER SETSLOT {SLOT} {state}");
        let steps = [
            (target, set(format!("IMPORTING {from}"))),
            (source, set(format!("MIGRATING {to}"))),
            (source, migrate(0)),
            (source, migrate(KEYS / 2)),
            (target, set(format!("NODE {to}"))),
            (source, set(format!("NODE {to}"))),
        ];
        steps[..done].iter().for_each(|(node, line)| nodes[*node].client().ok(line));
        let victim = if kills_source { source } else { target };
        nodes[victim].kill();
        nodes[victim].launch();
        settle(&nodes);
        let mut client = ClusterClient::new(&nodes);
        for number in [0, KEYS - 1] {
            assert_eq!(client.run(&format!("GET {{b}}{number}")), number.to_string());
        }
        assert_eq!(nodes.iter().map(keys_in_slot).sum::<usize>(), KEYS);
        steps[done..].iter().for_each(|(node, line)| nodes[*node].client().ok(line));
        expect_one_copy(&nodes);
    }
}
