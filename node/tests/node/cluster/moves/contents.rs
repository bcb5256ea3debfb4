//! What arrives is what left, also on followers of other makes and after a restart.

use slotwise_testkit::Program::{Redis, Slotwise, Valkey};

use super::*;

const KEYS: &str = "{b}s {b}big {b}l {b}set {b}z {b}h {b}x {b}long";

fn fill_with_every_type(node: &Node) {
    let small = "SET {b}s v PXAT 99999999999999|SETRANGE {b}big 3000000 end|SADD {b}set 1 2 x|ZADD {b}z inf a 0.1 b|\
        HSET {b}h f v|XADD {b}x 1-1 f v|XGROUP CREATE {b}x g 0|XREADGROUP GROUP g c STREAMS {b}x >";
    let long = (1..=3000).flat_map(|at| [format!("XADD {{b}}long {at}-0 f {at:0600}"), format!("RPUSH {{b}}l {at}")]);
    // Some pending entries are gone: one deleted, and two trimmed.
    let groups = "XGROUP CREATE {b}long g 0|XREADGROUP GROUP g c COUNT 9 STREAMS {b}long >|XDEL {b}long 5-0|\
        XGROUP CREATECONSUMER {b}long g idle|XTRIM {b}long MINID 3|PEXPIREAT {b}long 99999999999999";
    let lines = small.split('|').map(String::from).chain(long).chain(groups.split('|').map(String::from));
    assert_eq!(node.client().pipeline(lines).into_iter().find(|reply| reply.starts_with('-')), None);
}

fn contents(node: &Node) -> Vec<String> {
    let reads = "READONLY|GET {b}s|PEXPIRETIME {b}s|PEXPIRETIME {b}long|BITCOUNT {b}big|STRLEN {b}big|SCARD {b}set|\
        LRANGE {b}l 0 -1|ZRANGE {b}z 0 -1|HGETALL {b}h|XPENDING {b}x g|XPENDING {b}long g|XRANGE {b}long - +|GET {b}n";
    node.client().pipeline(reads.split('|').map(String::from))
}

#[test]
fn every_type_arrives_on_the_target_its_aof_and_followers_of_each_make() {
    let programs = [Slotwise, Slotwise, Valkey, Redis, Redis, Valkey, Slotwise, Slotwise];
    let mut nodes = programs.map(|program| start(program, "--appendonly yes"));
    deal_slots(&nodes, 2);
    // Redis and Valkey are slow to learn of each other by gossip.
    (0..nodes.len()).for_each(|at| nodes[..at].iter().for_each(|other| meet(other, &nodes[at])));
    settle(&nodes);
    deal_followers(&nodes, 2);
    settle(&nodes);
    fill_with_every_type(&nodes[0]);
    let exact = |node: &Node| {
        let stream = node.run("XINFO STREAM {b}long");
        let history = stream[stream.find("last-generated-id").unwrap()..].to_owned();
        [node.run(&format!("DEBUG DIGEST-VALUE {KEYS}")), node.run("XINFO GROUPS {b}long"), history]
    };
    let before = exact(&nodes[0]);

    // These writes come after the snapshot's instant.
    nodes[0].client().ok("SET {b}n 0 PX 3000000");
    nodes[1].client().ok("CLIENT PAUSE 600000 WRITE");
    order(&nodes[0], &nodes[1], "3300 3300");
    await_state(&nodes[1], "receiving-snapshot");
    nodes[0].client().pipeline(["PERSIST {b}n", "MULTI", "INCR {b}n", "INCR {b}n", "EXEC"].map(String::from));
    let expected = contents(&nodes[0]);
    nodes[1].client().ok("CLIENT UNPAUSE");
    assert_eq!(outcome(&nodes[0]), "success");

    settle(&nodes);
    assert_eq!(exact(&nodes[1]), before);
    for (at, node) in nodes.iter().enumerate() {
        if at % 2 == 0 {
            wait_until("the source's shard has deleted the keys", || keys_in_slot(node) == 0);
        } else {
            assert!(contents(node) == expected, "{:?} differs", node.program);
        }
        assert!(!node.log().contains("CRITICAL") && !node.log().contains("has failed here"), "{}", node.log());
    }
    nodes[1].kill();
    nodes[1].launch();
    settle(&nodes);
    assert!(contents(&nodes[1]) == expected);
}
