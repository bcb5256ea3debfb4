//! The commands, and what clients see of a move.

use slotwise_testkit::Program::{Redis, Slotwise, Valkey};

use super::*;

#[test]
fn bad_orders_get_valkeys_errors_and_a_move_is_listed_with_its_fields() {
    let [ours, theirs] = [Slotwise, Valkey].map(|program| {
        let nodes = form(vec![start(program, STAY), start(program, STAY)], 2);
        let (own, other, stranger) = (id(&nodes[0]), id(&nodes[1]), "a".repeat(40));
        let orders = "0 1|0 1 NODE|0 NODE T x|0 1 2 NODE T|NODE T 1 1|5 1 NODE T|0 99999 NODE T|0 5 3 8 NODE T|0 5 6|\
            0 5 NODE S|0 5 NODE abc|0 5 NODE X|8000 9000 NODE T|9000 9001 NODE T|0 5 NODE T x|0 5 6 7|\
            0 5 NODE T SLOTSRANGE 3 4 NODE T";
        let name = |word| [("T", &other), ("S", &own), ("X", &stranger)].iter().find(|it| it.0 == word).map(|it| it.1);
        let spell = |order: &'static str| Vec::from_iter(order.split(' ').map(|it| name(it).map_or(it, |id| id)));
        let run = |order| nodes[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {}", spell(order).join(" ")));
        let mut seen: Vec<_> = orders.split('|').map(run).collect();
        seen.push(nodes[0].run("CLUSTER CANCELSLOTMIGRATIONS"));
        move_slots(&nodes[0], &nodes[1], "0 5 9 9");
        for node in &nodes {
            await_state(node, "success");
            let job = newest(node);
            assert_eq!([&job["source_node"], &job["target_node"]], [&own, &other]);
            seen.extend(job.keys().chain([&job["operation"], &job["slot_ranges"]]).cloned());
        }
        seen
    });
    assert_eq!(ours, theirs);
}

#[test]
fn a_redis_or_valkey_target_is_refused_by_name() {
    let nodes = form(vec![ours(""), start(Redis, ""), start(Valkey, "")], 3);
    for target in &nodes[1..] {
        let refusal = nodes[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 1 NODE {}", id(target)));
        assert_eq!(refusal, "-ERR The target is a Redis or Valkey node, which takes slots only key by key");
    }
}

#[test]
fn only_the_moving_slots_wait_imported_keys_are_hidden_and_waiters_get_one_redirection() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    fill_slot(source, 300);
    target.client().ok("SET a mine");
    let waiting = ["BLPOP {b}l 0", "BZPOPMIN {b}z 0", "XREAD BLOCK 0 STREAMS {b}s $", "INCR {b}7"];
    let mut clients = waiting.map(|_| source.client());
    clients.iter_mut().zip(waiting).take(3).for_each(|(client, line)| client.send(line));
    wait_until("three wait", || source.client().info("blocked_clients").as_deref() == Some("3"));

    set_deaf(target, true);
    order(source, target, "3000 4000");
    await_state(source, "failover-granted");
    clients[3].send(waiting[3]);
    source.client().ok(&format!("SET {} served", key_in(2999)));
    assert_eq!(keys_in_slot(target), 300);
    let seen = ["KEYS *", "SCAN 0 COUNT 1000", "DBSIZE", "RANDOMKEY"].map(|line| target.run(line));
    assert_eq!(seen, ["[a]", "[0, [a]]", "1", "a"]);
    assert_eq!(target.run("GET {b}7"), format!("-MOVED {SLOT} {}", source.address()));
    assert!(source.run(&format!("CLUSTER SETSLOT {SLOT} NODE {}", id(source))).contains("in progress"));

    set_deaf(target, false);
    for client in &mut clients {
        assert_eq!(client.receive(), format!("-MOVED {SLOT} {}", target.address()));
        assert_eq!(client.run("PING"), "PONG");
    }
    assert_eq!([target.run("GET {b}7"), target.run("DBSIZE"), source.run("DBSIZE")], ["7", "301", "1"]);
    wait_until("the source has deleted its keys", || keys_in_slot(source) == 0);
}

#[test]
fn a_move_that_is_cancelled_flushed_or_refused_leaves_nothing_behind() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    fill_slot(source, 3000);
    source.client().ok("CONFIG SET rdb-key-save-delay 2000");
    let interruptions = [
        (source, "CLUSTER CANCELSLOTMIGRATIONS", "cancelled"),
        (target, "FLUSHALL", "failed The target refuses: Data was flushed"),
        (target, "CONFIG SET maxmemory 1", "failed The target refuses: Ran out of memory (OOM) during slot import"),
    ];
    for (node, line, expected) in interruptions {
        order(source, target, "3300 3300");
        wait_until("keys arrive", || keys_in_slot(target) > 0);
        node.client().ok(line);
        let outcome = outcome(source);
        assert!(outcome.starts_with(expected), "{outcome}");
        wait_until("the target has dropped them", || keys_in_slot(target) == 0);
        source.client().ok("SET {b}7 7");
    }
    target.client().ok("CONFIG SET maxmemory 0");
    source.client().ok("CONFIG SET rdb-key-save-delay 0");
    move_slots(source, target, "3300 3300");
    assert_eq!(target.run("DBSIZE"), "3000");
}
