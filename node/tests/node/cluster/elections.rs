//! Elections under hard conditions.

use std::fs::{self, File};
use std::process::Command;

use slotwise_testkit::{Cut, Network, Node, is_soak, wait_until};

use super::harness::*;

/// With this, whatever waits for a timeout outlasts the test's patience.
const NO_TIMEOUT: &str = "--cluster-node-timeout 600000";

fn current_epoch(node: &Node) -> u64 {
    cluster_info(node, "cluster_current_epoch").parse().unwrap()
}

/// Waits until the follower has asked for votes twice more, and expects that it has still not won.
#[track_caller]
fn expect_fruitless_rounds(candidate: &Node) {
    let rounds = || candidate.log().matches("Asking for votes").count();
    let goal = rounds() + 2;
    wait_until("it has asked again", || {
        assert!(own_line(candidate).primary.is_some(), "it was elected");
        rounds() >= goal
    });
}

#[test]
fn three_of_seven_primaries_killed_together_are_replaced_without_a_timeout() {
    let options = format!("{NO_TIMEOUT} --cluster-allow-replica-migration no");
    let mut nodes = form((0..14).map(|_| ours(&options)).collect(), 7);
    let (mut rng, mut pairs) = (fastrand::Rng::with_seed(1), [0, 1, 2, 3, 4, 5, 6].map(|shard| (shard, shard + 7)));
    for _ in 0..if is_soak() { 50 } else { 3 } {
        rng.shuffle(&mut pairs);
        let struck = &mut pairs[..3];
        // Frozen first, so that none of them votes on another's death.
        struck.iter().for_each(|(primary, _)| nodes[*primary].freeze());
        struck.iter().for_each(|(primary, _)| nodes[*primary].kill());
        struck.iter().for_each(|(_, follower)| await_primary(&nodes[*follower]));
        for (primary, follower) in struck {
            nodes[*primary].launch();
            std::mem::swap(primary, follower);
        }
        settle(&nodes);
    }
}

#[test]
fn a_follower_that_missed_its_primarys_last_epoch_is_elected() {
    const UPDATE: u8 = 7;
    let Some(network) = Network::create() else { return };
    let mut nodes = form((0..4).map(|_| ours_on(&network, NO_TIMEOUT)).collect(), 3);
    let primary = id(&nodes[0]);
    let epoch_seen_by = |node: &Node| line_about(node, &primary).unwrap().config_epoch;
    let old = epoch_seen_by(&nodes[3]);
    nodes[3].host.as_ref().unwrap().shut_out(&[nodes[0].host.as_ref().unwrap()], Cut::Rejecting);
    nodes[3].client().ok(&format!("DEBUG DROP-CLUSTER-PACKET-FILTER {UPDATE}"));
    assert!(nodes[0].run("CLUSTER BUMPEPOCH").starts_with("BUMPED"));
    wait_until("the voters know the new epoch", || nodes[1..3].iter().all(|voter| epoch_seen_by(voter) > old));

    nodes[0].kill();
    expect_fruitless_rounds(&nodes[3]);
    assert_eq!(epoch_seen_by(&nodes[3]), old);
    nodes[3].client().ok("DEBUG DROP-CLUSTER-PACKET-FILTER -1");
    await_primary(&nodes[3]);
}

#[test]
fn a_voter_whose_disk_hangs_and_then_fails_serves_clients_and_sends_no_vote() {
    let options = format!("{NO_TIMEOUT} --cluster-require-full-coverage no");
    let mut nodes = form((0..4).map(|_| ours(&options)).collect(), 3);
    wait_until("all are in one epoch", || nodes.iter().all(|node| current_epoch(node) == current_epoch(&nodes[0])));
    let (mut client, key) = (nodes[1].client(), key_in(8000));
    client.ok("CLUSTER SAVECONFIG");
    // Opening a pipe hangs until it has a reader, and syncing it then fails.
    let (file, draft) = (nodes[1].dir().join("nodes.conf"), nodes[1].dir().join("nodes.conf.tmp"));
    assert!(Command::new("mkfifo").arg(&draft).status().unwrap().success());
    let saved = fs::read_to_string(&file).unwrap();
    nodes[0].kill();
    // The save that hangs is that of its vote, unless another node tells it of the election's epoch first.
    wait_until("the other voter has voted", || nodes[2].log().contains("Voting for"));
    let mut expect_service_and_no_vote = || {
        expect_fruitless_rounds(&nodes[3]);
        client.ok(&format!("SET {key} 1"));
        assert!(client.run("CLUSTER NODES").contains("myself"));
        assert_eq!(fs::read_to_string(&file).unwrap(), saved);
    };
    expect_service_and_no_vote();
    assert!(!nodes[1].log().contains("Cannot save"));

    let reader = File::options().read(true).write(true).open(&draft).unwrap();
    wait_until("the save has failed", || nodes[1].log().contains("Cannot save"));
    expect_service_and_no_vote();

    fs::remove_file(&draft).unwrap();
    drop(reader);
    await_primary(&nodes[3]);
    let text = fs::read_to_string(&file).unwrap();
    let vote = text.split_whitespace().skip_while(|word| *word != "lastVoteEpoch").nth(1).unwrap();
    assert!(vote.parse::<u64>().unwrap() >= own_line(&nodes[3]).config_epoch.0, "{text}");
}

#[test]
fn a_follower_that_returns_without_its_primary_says_why_it_waits_or_takes_over() {
    for order in ["CLUSTER FAILOVER FORCE", "CONFIG SET cluster-replica-validity-factor 0"] {
        let mut nodes = form((0..4).map(|_| ours("--appendonly yes")).collect(), 3);
        assert_eq!(nodes[0].client().pipeline(["SET b 1", "WAIT 1 0"].map(String::from)), ["OK", "1"]);
        assert!(nodes[3].terminate().success());
        nodes[0].kill();
        nodes[3].options.extend(["--cluster-node-timeout".into(), "2000".into()]);
        nodes[3].launch();
        nodes[1..3].iter().for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 2000"));
        wait_until("it says why it waits", || {
            let reason = cluster_info(&nodes[3], "cluster_waiting_because");
            reason.contains("may be out of date") && reason.contains("CLUSTER FAILOVER FORCE")
        });
        nodes[3].client().ok(order);
        wait_until("it serves the shard's data", || nodes[3].run("GET b") == "1");
    }
}
