//! `cluster-secret`.

use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

#[test]
fn strangers_are_shut_out_in_both_directions() {
    let nodes = primaries(2, "--cluster-secret ours --cluster-node-timeout 3000");
    let short = "--cluster-node-timeout 1000";
    let strangers = [start(Program::Redis, short), ours(short), ours(&format!("{short} --cluster-secret theirs"))];
    for stranger in &strangers {
        meet(stranger, &nodes[0]);
        meet(&nodes[1], stranger);
    }
    wait_until("the refusal is logged", || nodes[0].log().contains("Refusing a bus link with 127.0.0.1"));
    let is_shaking_hands = |node: &Node| lines(node).iter().any(|line| line.flags.handshake);
    wait_until("the handshakes have timed out", || !nodes.iter().chain(&strangers).any(is_shaking_hands));
    assert!(nodes.iter().all(|node| lines(node).len() == 2));
    assert!(strangers.iter().all(|node| lines(node).len() == 1));
}

#[test]
fn it_is_set_and_changed_one_node_at_a_time_without_a_split() {
    let mut nodes = primaries(3, "");
    for secret in ["first", "second"] {
        // One node has the new secret and the old, one the old only, and one restarts with the old.
        nodes[0].client().ok(&format!("CONFIG SET cluster-secret {secret}"));
        nodes[1].kill();
        nodes[1].launch();
        settle(&nodes);
        // Then it restarts with the new one only.
        nodes[2].client().ok(&format!("CONFIG SET cluster-secret {secret}"));
        nodes[1].options.extend(["--cluster-secret".into(), secret.into()]);
        nodes[1].kill();
        nodes[1].launch();
        settle(&nodes);
    }
}
