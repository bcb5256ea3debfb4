//! Nodes that change their addresses, and addresses that change their nodes.

use slotwise_testkit::{Host, Network, Node, wait_until};

use super::harness::*;

fn host_of(node: &Node) -> Host {
    node.host.clone().unwrap()
}

#[test]
fn a_node_of_another_cluster_on_a_dead_nodes_address_joins_nothing() {
    let Some(network) = Network::create() else { return };
    let pair = || form(vec![ours_on(&network, ""), ours_on(&network, "")], 1);
    // The stranger takes the place of a primary, which a follower dials, and then of a follower.
    for (dead, stranger) in [(0, 0), (1, 1)] {
        let (mut home, mut abroad) = (pair(), pair());
        for (cluster, key) in [(&home, "ours"), (&abroad, "theirs")] {
            assert_eq!(cluster[0].client().pipeline([format!("SET {key} 1"), "WAIT 1 0".into()]), ["OK", "1"]);
        }
        let members = |node: &Node| lines(node).iter().map(|line| line.id).collect::<std::collections::BTreeSet<_>>();
        let (ours, theirs, lost) = (members(&home[0]), members(&abroad[0]), id(&home[dead]));
        home[dead].kill();
        abroad[stranger].kill();
        abroad[stranger].host = Some(host_of(&home[dead]));
        abroad[stranger].launch();

        let survivor = &home[1 - dead];
        wait_until("the stranger is noticed", || line_about(survivor, &lost).unwrap().flags.no_address);
        settle(&abroad);
        assert_eq!((members(survivor), survivor.run("KEYS *")), (ours, "[ours]".into()));
        for node in &abroad {
            assert_eq!((members(node), node.run("KEYS *")), (theirs.clone(), "[theirs]".into()));
        }
    }
}

#[test]
fn a_cluster_re_forms_by_hostname_on_new_and_then_on_swapped_addresses() {
    let Some(network) = Network::create() else { return };
    let start = |at| ours_on(&network, &format!("--appendonly yes --cluster-announce-hostname node-{at}.test"));
    let mut nodes = form((0..6).map(start).collect(), 3);
    let keys = [0, 8000, 16000].map(key_in);
    for (primary, key) in nodes.iter().zip(&keys) {
        assert_eq!(primary.client().pipeline([format!("SET {key} 1"), "WAIT 1 0".into()]), ["OK", "1"]);
    }
    let mut hosts: Vec<_> = nodes.iter().map(|_| network.add_host()).collect();
    for _ in ["new", "swapped"] {
        nodes.iter().for_each(|node| node.client().ok("CLUSTER SAVECONFIG"));
        nodes.iter().for_each(Node::freeze);
        nodes.iter_mut().for_each(Node::kill);
        network.set_names(hosts.iter().enumerate().map(|(at, host)| (format!("node-{at}.test"), host)));
        for (node, host) in nodes.iter_mut().zip(&hosts) {
            node.host = Some(host.clone());
            node.launch();
        }
        settle(&nodes);
        for (at, node) in nodes.iter().enumerate() {
            assert_eq!(node.run("KEYS *"), format!("[{}]", keys[at % 3]));
            assert_eq!(line_about(&nodes[(at + 1) % 6], &id(node)).unwrap().ip, node.ip().to_string());
        }
        hosts.rotate_left(1);
    }
}
