//! Who may use the bus: `cluster-secret` and `protected-mode`.

use slotwise_testkit::{Network, Node, Program, wait_until};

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

#[test]
fn protected_mode_covers_the_bus_until_there_is_a_secret_or_a_password() {
    let Some(network) = Network::create() else { return };
    for cure in ["cluster-secret ours", "requirepass ours", "protected-mode no"] {
        let (guarded, caller) = (ours_on(&network, ""), ours_on(&network, "--cluster-node-timeout 1000"));
        let (mut admin, mut callers_admin) = (guarded.client(), caller.client());
        let mut observer = guarded.client();
        let mut known_nodes = || observer.field("CLUSTER INFO", "cluster_known_nodes").unwrap();
        assert_eq!(known_nodes(), "1");
        admin.ok("CONFIG SET protected-mode yes");
        let meet = format!("CLUSTER MEET {} {}", guarded.ip(), guarded.port());
        callers_admin.ok(&meet);
        wait_until("the refusal is logged", || guarded.log().contains("protected-mode admits only loopback"));
        wait_until("the handshake has timed out", || lines(&caller).len() == 1);
        assert_eq!(known_nodes(), "1");

        admin.ok(&format!("CONFIG SET {cure}"));
        callers_admin.ok(&format!("CONFIG SET {cure}"));
        wait_until("they meet", || {
            callers_admin.ok(&meet);
            known_nodes() != "1"
        });
    }
}
