//! `CLUSTER IMPORTRDB`.

use std::io::Write;

use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

fn import(node: &Node, data: &[u8]) -> String {
    import_with(node, data, "")
}

fn import_with(node: &Node, data: &[u8], options: &str) -> String {
    let mut client = node.client();
    client.ok(&format!("CLUSTER IMPORTRDB {} {options}", data.len()));
    client.stream.write_all(data).unwrap();
    client.receive()
}

fn saved_by_redis(lines: impl IntoIterator<Item = String>) -> Vec<u8> {
    let redis = Node::start_program(Program::Redis, "");
    redis.client().pipeline(lines.into_iter().chain(["SAVE".into()]));
    std::fs::read(redis.dir().join("dump.rdb")).unwrap()
}

#[test]
fn each_primary_takes_its_share_and_passes_it_to_its_follower() {
    let library = r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)""##;
    let others = ["SET b lasting EXAT 5000000000".into(), library.into()];
    let data = saved_by_redis((0..1000).map(|n| format!("SET key:{n} {n}")).chain(others));
    let nodes = form((0..3).map(|_| ours("")).collect(), 2);
    let taken: usize = nodes[..2].iter().map(|node| import(node, &data).parse::<usize>().unwrap()).sum();
    assert_eq!(taken, 1001);
    ClusterClient::new(&nodes).expect_filled(1000);
    assert_eq!([nodes[0].run("EXPIRETIME b"), nodes[1].run("FCALL one 0")], ["5000000000", "1"]);
    wait_until("the follower has them", || nodes[2].run("DBSIZE") == nodes[0].run("DBSIZE"));
    assert!(import(&nodes[0], &data).contains("BUSYKEY"));
}

#[test]
fn damaged_data_is_refused_with_its_cause() {
    let (nodes, data) = (primaries(1, ""), saved_by_redis(["SET key some-value".into()]));
    let mut flipped = data.clone();
    flipped[data.len() - 11] ^= 1;
    for (bad, cause) in [
        (flipped, "checksum"),
        (data[..data.len() - 5].to_vec(), "ends"),
        ([&data[..], b"more"].concat(), "4 bytes follow"),
        (saved_by_redis(["SELECT 1".into(), "SET a b".into()]), "database 1"),
    ] {
        nodes[0].client().ok("FLUSHALL");
        let reply = import(&nodes[0], &bad);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{reply}");
    }
}

#[test]
fn keys_outside_the_slots_that_a_file_is_for_are_left_out_and_not_counted() {
    // The first shard's file has old copies of keys in slot 3300, which had moved to the second.
    let first = saved_by_redis(["MSET {a}own 1 {b}changed old {b}deleted old".into()]);
    let second = saved_by_redis(["SET {b}changed new".into()]);
    let nodes = primaries(1, "");
    assert_eq!(import_with(&nodes[0], &second, "SLOTSRANGE 3300 3300"), "1");
    assert_eq!(import_with(&nodes[0], &first, "SLOTSRANGE 0 3299 3301 16383"), "1");
    assert_eq!(nodes[0].run("MGET {b}changed {b}deleted"), "[new, nil]");
    assert_eq!(nodes[0].run("DBSIZE"), "2");
    for (options, error) in [
        ("SLOTSRANGE", "-ERR syntax error"),
        ("SLOTSRANGE 1", "-ERR syntax error"),
        ("SLOTS 1 2", "-ERR syntax error"),
        ("SLOTSRANGE 1 16384", "-ERR Invalid or out of range slot"),
        ("SLOTSRANGE 2 1", "-ERR start slot number 2 is greater than end slot number 1"),
    ] {
        assert_eq!(nodes[0].run(&format!("CLUSTER IMPORTRDB 1 {options}")), error);
    }
}
