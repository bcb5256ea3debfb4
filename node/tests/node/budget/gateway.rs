//! The gateway holds few replies, however large they turn out to be.

use std::io::Write;

use slotwise_testkit::cluster::form;
use slotwise_testkit::{Client, Node, Port};

use super::rig::*;

/// A cluster of two shards. Only the first node has a gateway and a memory limit.
fn cluster() -> Option<(Vec<Node>, Port)> {
    let port = Port::reserve();
    let options = format!("--cluster-enabled yes --maxmemory-policy allkeys-lru --gateway-port {}", port.number);
    Some((form(vec![contained(&options)?, Node::start("--cluster-enabled yes")], 2), port))
}

#[test]
fn a_pipeline_of_large_reads_is_answered_whole_and_in_order() {
    let Some((nodes, port)) = cluster() else { return };
    let mut client = Client::connect(port.number).unwrap();
    fill(&mut client, "{b}", 56);
    // One is on each shard.
    let values = [("{a}v", noise(1, 500_000)), ("{b}v", noise(2, 500_000))];
    values.iter().for_each(|(key, value)| set(&mut client, key, value));
    // Small replies open the connection's window, so that the large ones come as a surprise.
    client.pipeline((0..2000).map(|_| "GET missing".to_owned()));
    let step = [repeated(&["GET", "{a}v"], 1), repeated(&["GET", "{b}v"], 1), repeated(&["INCR", "counter"], 1)];
    client.stream.write_all(&step.concat().repeat(150)).unwrap();
    for count in 1..=150 {
        values.iter().for_each(|(_, value)| expect_bulk(&mut client, value));
        assert_eq!(client.receive(), count.to_string());
    }
    assert_eq!((nodes[0].cgroup.as_ref().unwrap().kills(), number(&nodes[0], "evicted_keys")), (0, 0));
}

#[test]
fn a_large_value_passes_through_and_one_that_cannot_fit_is_refused() {
    let Some((nodes, port)) = cluster() else { return };
    let (mut client, value) = (Client::connect(port.number).unwrap(), noise(1, 50 * MB));
    set(&mut client, "{a}v", &value);
    client.send("GET {a}v");
    expect_bulk(&mut client, &value);
    set(&mut nodes[1].client(), "{a}v", &value.repeat(2));
    let replies = client.pipeline(["GET {a}v", "STRLEN {a}v"].map(String::from));
    assert!(replies[0].starts_with("-OOM the reply needs"), "{}", replies[0]);
    assert_eq!(replies[1], (100 * MB).to_string());
    assert_eq!(nodes[0].cgroup.as_ref().unwrap().kills(), 0);
}
