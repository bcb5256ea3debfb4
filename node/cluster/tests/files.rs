//! nodes.conf as other programs write it, and as damage leaves it.

use slotwise_cluster::{Cluster, SavedState, Settings};
use slotwise_protocol::NodeId;

const VARS: &str = "vars currentEpoch 7 lastVoteEpoch 6\n";

/// `A` and `B` stand for ids.
fn spell(text: &str) -> String {
    text.replace("<A>", &"a".repeat(40)).replace("<B>", &"b".repeat(40))
}

#[test]
fn the_files_of_every_version_are_read() {
    let addresses = [
        "10.0.0.2:7000",
        "10.0.0.2:7000@17000",
        "10.0.0.2:7000@17000,,tls-port=0,shard-id=<B>",
        "10.0.0.2:7000@17000,,client-ipv4=1.2.3.4,availability-zone=a,tcp-port=7000,tls-port=0,shard-id=<B>",
    ];
    for address in addresses {
        let file = format!(
            "<B> {address} master,fail - 5 6 7 disconnected 9-16383\n<A> :0@0 myself,slave <B> 0 0 7 connected\n{VARS}"
        );
        let saved = SavedState::parse(spell(&file).as_bytes()).unwrap();
        let cluster = Cluster::new(Settings::default(), saved, NodeId::from_entropy([0; 20]), 1, 1);
        let expected = "<A> :6379@16379 myself,slave <B> 0 0 7 connected\n\
            <B> 10.0.0.2:7000@17000 master - 0 0 7 disconnected 9-16383\n";
        assert_eq!(cluster.describe_nodes(), spell(expected));
    }
}

#[test]
fn damage_is_named_with_its_line() {
    let me = "<A> :1@2 myself,master - 0 0 1 connected 5\n";
    let cases = [
        (me.to_owned(), "line 1: the file ends before its vars line"),
        (format!("{me}vars currentEpoch 7 lastVote"), "line 2: a variable has no value"),
        (format!("{me}vars currentEpoch 7"), "line 2: lastVoteEpoch is missing"),
        (format!("{me}<B> :1@2 master - 0 0 1 connected 0-9\n{VARS}"), "line 2: slot 5 has a second owner"),
        (format!("{me}\n<B> :1@2 myself,master - 0 0 1 connected\n{VARS}"), "line 3: a second node is marked myself"),
        (format!("{me}<A> :1@2 master - 0 0 1 connected\n{VARS}"), "line 2: node <A> is on line 1 too"),
        (format!("<A> :1@2 myself,slave <B> 0 0 1 connected\n{VARS}"), "line 1: node <B> has no line"),
        (format!("<B> :1@2 master - 0 0 1 connected\n{VARS}"), "line 2: no node is marked myself"),
        ("\0\0\0\0".into(), "line 1: a node has at least 8 columns, and this line has 1"),
    ];
    for (file, expected) in cases {
        assert_eq!(SavedState::parse(spell(&file).as_bytes()).unwrap_err().to_string(), spell(expected));
    }
}
