//! Roles, links and processes change at random under writes, and the copies must end up equal.

use super::*;

/// Writes that show if they are applied twice, not at all, or to the wrong database. It takes refusals and a dead node.
fn reckless_writer(node: &Node, seed: u64) -> Writer {
    let mut rng = fastrand::Rng::with_seed(seed);
    Writer::start(node, move |client, _| {
        let (db, key) = (rng.u8(..3).to_string(), format!("k{}", rng.u8(..40)));
        let lines: [&[&str]; 6] =
            [&["INCR", &key], &["MULTI"], &["INCR", "a"], &["SELECT", &db], &["INCR", "b"], &["EXEC"]];
        if lines.iter().any(|line| client.call(line).is_err()) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    })
}

#[test]
fn copies_are_equal_after_promotions_kills_and_broken_links() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut nodes = ["--appendonly yes", "--appendonly yes --threads 1", "--save '3600 1'"].map(Node::start);
    let mut partial_syncs = 0;
    for round in 0..if slotwise_testkit::is_soak() { 300 } else { 20 } {
        let (writer, victim) = (reckless_writer(&nodes[0], round), rng.usize(..3));
        let before = nodes[0].run("GET a");
        wait_until("it writes", || nodes[0].run("GET a") != before);
        match rng.u8(..6) {
            0 => {
                nodes[victim].kill();
                nodes[victim].launch();
            }
            1 => {
                assert!(nodes[victim].terminate().success());
                nodes[victim].launch();
            }
            2 => _ = nodes[victim].run("CLIENT KILL TYPE replica"),
            3 => _ = nodes[victim].run(if rng.bool() { "BGSAVE" } else { "BGREWRITEAOF" }),
            _ => nodes.swap(0, victim),
        }
        nodes[0].client().ok("REPLICAOF NO ONE");
        let (other_writer, upstreams) = (reckless_writer(&nodes[0], round + 1000), [0, rng.usize(..2)]);
        for (node, upstream) in nodes[1..].iter().zip(upstreams) {
            assert!(node.run(&format!("REPLICAOF 127.0.0.1 {}", nodes[upstream].port())).starts_with("OK"));
        }
        nodes[1..].iter().for_each(|node| await_field(node, "master_link_status", "up"));
        [writer, other_writer].into_iter().for_each(|writer| _ = writer.stop());
        nodes[1..].iter().zip(upstreams).for_each(|(node, upstream)| assert_copy(&nodes[upstream], node));
        for node in &nodes {
            partial_syncs += syncs(node)[1];
            node.client().ok("CONFIG RESETSTAT");
        }
    }
    assert!(partial_syncs >= 5, "only {partial_syncs} partial resyncs were tried");
}
