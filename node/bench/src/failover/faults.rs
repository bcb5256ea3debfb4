//! A cluster with followers, and what a fault of its first primary costs.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::Duration;

use slotwise_protocol::Slot;
use slotwise_testkit::cluster::{await_in_sync, cluster_info, form, owner_of, settle};
use slotwise_testkit::{Cut, Frame, Host, Network, Node, Program, render, wait_for, wait_until};

use super::start;
use super::writers::{KEY, Write, Writers};

const PRIMARY: usize = 0;
const MEMBERS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Kill,
    Freeze,
    /// Its host drops every packet.
    Silence,
    Terminate,
    /// It is cut off from the other nodes, but not from the client.
    CutOff,
}

pub struct Cluster {
    nodes: Vec<Node>,
    /// The follower of the first primary that takes over.
    follower: usize,
    client: Host,
}

impl Cluster {
    /// Three shards with a follower each.
    pub fn form(network: &Network, program: Program, options: &str) -> Self {
        Self::of_size(network, program, options, 3, 1)
    }

    pub fn of_size(network: &Network, program: Program, options: &str, shards: usize, followers: usize) -> Self {
        // The client tries only one follower, so any other only votes.
        let more = |node| if node < 2 * shards { "" } else { "--cluster-replica-no-failover yes" };
        let start = |node| start(network, program, &format!("{options} {}", more(node)));
        let nodes = form((0..shards * (1 + followers)).map(start).collect(), shards);
        if options.contains("--write-ack replica") {
            await_in_sync(&nodes);
            let counts_all = |node| cluster_info(node, "cluster_voters") == nodes.len().to_string();
            wait_until("the followers vote", || shards > 2 || nodes.iter().all(counts_all));
        }
        Self { nodes, follower: shards, client: network.add_host() }
    }

    fn host(&self, node: usize) -> Host {
        self.nodes[node].host.clone().unwrap()
    }

    /// The longest gap between acknowledged writes in milliseconds, and how many of them were lost.
    pub fn suffer(mut self, fault: Fault) -> [f64; 2] {
        let writers = Writers::start(&self.client, [PRIMARY, self.follower].map(|node| self.host(node)));
        writers.await_writes_on(0);
        // Otherwise the fault would always come at the same point between two pings.
        sleep(Duration::from_millis(fastrand::u64(..500)));
        let (victim, mut others) =
            (self.host(PRIMARY), (1..self.nodes.len()).map(|node| self.host(node)).collect::<Vec<_>>());
        match fault {
            Fault::Kill => self.nodes[PRIMARY].kill(),
            Fault::Freeze => self.nodes[PRIMARY].freeze(),
            Fault::Terminate => self.nodes[PRIMARY].ask_to_end(),
            Fault::Silence | Fault::CutOff => {
                others.extend((fault == Fault::Silence).then(|| self.client.clone()));
                Network::partition(&[&victim], &others.iter().collect::<Vec<_>>(), Cut::Silent);
            }
        }
        writers.await_writes_on(1);
        match fault {
            Fault::Kill => {}
            Fault::Freeze => self.nodes[PRIMARY].kill(),
            Fault::Terminate => _ = self.nodes[PRIMARY].wait(),
            Fault::Silence | Fault::CutOff => {
                wait_until("it stops serving", || cluster_info(&self.nodes[PRIMARY], "cluster_state") == "fail");
                // The client's connection ends with the process, once packets pass again.
                self.nodes[PRIMARY].kill();
                others.iter().chain([&victim]).for_each(Host::reconnect);
            }
        }
        let writes = writers.finish();
        let gaps = writes.windows(2).map(|pair| pair[1].acknowledged - pair[0].acknowledged);
        let kept = self.members(self.follower);
        let lost = writes.iter().filter(|Write { member, .. }| !kept.contains(member)).count();
        [gaps.max().unwrap().as_secs_f64() * 1000.0, lost as f64]
    }

    /// How many members are left after the primary, which has no files, is killed and started again at once.
    pub fn restart_empty(mut self) -> [f64; 1] {
        let adds = (0..MEMBERS).map(|member| format!("SADD {KEY} {member}"));
        let replies = self.nodes[PRIMARY].client().pipeline(adds.chain(["WAIT 1 0".into()]));
        assert!(replies.iter().all(|reply| reply == "1"), "{replies:?}");
        self.nodes[PRIMARY].kill();
        self.nodes[PRIMARY].launch();
        settle(&self.nodes);
        let left = self.members(owner_of(&self.nodes, Slot::of_key(KEY.as_bytes())));
        [left.len() as f64]
    }

    fn members(&self, node: usize) -> HashSet<u64> {
        wait_for("the set is served", || match self.nodes[node].client().call(&["SMEMBERS", KEY]).unwrap() {
            Frame::Array(members) => Some(members.iter().map(|member| render(member).parse().unwrap()).collect()),
            _ => None,
        })
    }
}
