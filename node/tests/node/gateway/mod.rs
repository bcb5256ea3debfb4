//! The gateway, as a client that knows nothing of clusters sees it.

mod changes;
mod commands;

use slotwise_testkit::{Client, Node, Port};

use crate::cluster::harness::{form, ours};

/// A cluster whose nodes each have a gateway.
pub struct Gateways {
    pub nodes: Vec<Node>,
    pub ports: Vec<Port>,
}

impl Gateways {
    pub fn start(count: usize, shards: usize, options: &str) -> Self {
        let ports: Vec<_> = (0..count).map(|_| Port::reserve()).collect();
        let nodes = ports.iter().map(|port| ours(&format!("--gateway-port {} {options}", port.number)));
        Self { nodes: form(nodes.collect(), shards), ports }
    }

    pub fn client(&self, node: usize) -> Client {
        Client::connect(self.ports[node].number).unwrap()
    }
}

/// The keys of a whole `SCAN`, sorted. `between` runs after each page.
fn scan(client: &mut Client, options: &str, mut between: impl FnMut()) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    for _ in 0..100_000 {
        let page = client.run(&format!("SCAN {cursor} {options}"));
        let (next, found) = page[1..].split_once(", [").expect(&page);
        keys.extend(found.trim_end_matches(']').split(", ").filter(|key| !key.is_empty()).map(String::from));
        if next == "0" {
            keys.sort();
            keys.dedup();
            return keys;
        }
        cursor = next.into();
        between();
    }
    panic!("SCAN does not end");
}
