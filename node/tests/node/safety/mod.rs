//! Histories in which a cluster could lose data or misread it, each played step by step with real processes.
//!
//! Most have one [`Shard`] whose replication link passes through a relay, so that a test decides what the follower
//! gets.

mod divergence;
mod handovers;
mod lag;
mod late_fail;
mod moves;
mod recovery;
mod spool;
mod stop_marks;
mod unpersisted;

use std::ops::Range;
use std::time::Duration;

use slotwise_protocol::CopyState;
use slotwise_testkit::{Node, Program, Relay, happens_within, wait_for, wait_until};

use crate::cluster::harness::*;
use crate::cluster::moves::keys_in_slot;

/// The node timeout is so long that nothing times out unless a test shortens it. Values travel at their full size.
const OPTIONS: &str = "--cluster-enabled yes --cluster-node-timeout 600000 --cluster-allow-replica-migration no \
    --repl-diskless-sync-delay 0 --rdbcompression no --enable-debug-command yes";
const LONG_TIMEOUT: u64 = 600_000;
/// For tests that need a node to be found unreachable.
const SHORT_TIMEOUT: u64 = 2000;
const AOF: &str = "--appendonly yes";

/// The hash slot of the tag `{b}`, which the first shard owns.
const SLOT: u16 = 3300;
const KEYS: usize = 1000;
const VALUE_SIZE: usize = 1000;

/// How long a test watches for something that must not happen. A slow machine can hide a fault, but cannot make one up.
const WATCH: Duration = Duration::from_secs(2);
/// How long a node gets for something that it should do within seconds. Only a test that fails waits this long.
const GRACE: Duration = Duration::from_secs(25);

/// The first shard of a cluster, which alone has a follower.
struct Shard {
    primary: Node,
    follower: Node,
    /// The primary announces this relay's port as its client port. The cluster bus does not pass through it.
    link: Relay,
    /// The primaries of the other shards.
    others: Vec<Node>,
}

impl Shard {
    /// The follower is a member of the cluster, but has not been told to follow yet.
    fn unsynced(shards: usize, options: &str) -> Self {
        let mut nodes: Vec<_> = (0..=shards).map(|_| prepare(options)).collect();
        let link = Relay::to(nodes[0].port());
        nodes[0].add_option("cluster-announce-port", link.port);
        nodes.iter_mut().for_each(Node::launch);
        deal_slots(&nodes, shards);
        nodes[1..].iter().for_each(|node| meet(&nodes[0], node));
        settle(&nodes);
        let follower = nodes.pop().unwrap();
        let primary = nodes.remove(0);
        Self { primary, follower, link, others: nodes }
    }

    /// The follower holds a complete copy of `keys` keys.
    fn synced(shards: usize, keys: usize, options: &str) -> Self {
        let shard = Self::unsynced(shards, options);
        fill(&shard.primary, 0..keys);
        shard.replicate();
        shard.await_complete_follower();
        shard
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.primary, &self.follower].into_iter().chain(&self.others)
    }

    fn replicate(&self) {
        self.follower.client().ok(&format!("CLUSTER REPLICATE {}", id(&self.primary)));
    }

    /// Waits until the follower has every write, and its primary knows that it is complete.
    #[track_caller]
    fn await_complete_follower(&self) {
        settle(self.nodes());
        self.await_agreement();
        let follower = own_line(&self.follower).id;
        wait_until("the primary counts its follower", || report(&self.primary).complete_followers == [follower]);
    }

    /// Waits until one of the two nodes serves, whichever it is, and the other has a complete copy of all its writes.
    #[track_caller]
    fn await_agreement(&self) {
        let follows = |follower: &Node, primary: &Node| {
            own_line(follower).primary == Some(own_line(primary).id)
                && cluster_info(primary, "cluster_state") == "ok"
                && is_linked(follower)
                && info(follower, "master_replid") == info(primary, "master_replid")
                && offset(follower) == offset(primary)
                && copy(follower) == CopyState::Complete
        };
        wait_until("one node is a complete copy of the other", || {
            follows(&self.follower, &self.primary) || follows(&self.primary, &self.follower)
        });
    }

    /// Mends the link, waits for the two nodes to agree, and expects this many keys on each.
    #[track_caller]
    fn expect_keys_after_healing(&self, count: usize) {
        self.link.accept_connections();
        self.link.open();
        self.await_agreement();
        assert_eq!(keys_in_slot(&self.primary), count, "keys on the first primary");
        assert_eq!(keys_in_slot(&self.follower), count, "keys on the first follower");
    }

    /// Once the primary's process has ended: gives the follower every chance to be elected, and says whether it was.
    fn offer_election(&self) -> bool {
        self.link.cut();
        let survivors = || self.nodes().skip(1);
        let primary_has_failed = || lines(&self.follower).iter().any(|line| line.flags.failed);
        set_node_timeout(survivors(), SHORT_TIMEOUT);
        wait_until("the follower knows of the failure", || primary_has_failed() || is_primary(&self.follower));
        set_node_timeout(survivors(), LONG_TIMEOUT);
        happens_within(WATCH, || is_primary(&self.follower))
    }

    /// The reply that sends a client to the primary.
    fn redirection(&self) -> String {
        format!("-MOVED {SLOT} 127.0.0.1:{}", self.link.port)
    }
}

fn prepare(options: &str) -> Node {
    let mut node = Node::prepare(Program::Slotwise, &format!("{OPTIONS} {options}"));
    node.enable_probes();
    node
}

fn value() -> String {
    "v".repeat(VALUE_SIZE)
}

/// Sets the key `{b}N` for each of the numbers, and expects each write to be acknowledged.
#[track_caller]
fn fill(node: &Node, numbers: Range<usize>) {
    let replies = node.client().pipeline(numbers.map(|number| format!("SET {{b}}{number} {}", value())));
    assert_eq!(replies.iter().find(|reply| *reply != "OK"), None);
}

/// Reads a key as a client that accepts a follower's data.
fn read_only(node: &Node, key: &str) -> String {
    let mut client = node.client();
    client.ok("READONLY");
    client.run(&format!("GET {key}"))
}

fn info(node: &Node, field: &str) -> String {
    node.client().info(field).unwrap_or_default()
}

fn copy(node: &Node) -> CopyState {
    report(node).copy
}

fn is_primary(node: &Node) -> bool {
    own_line(node).primary.is_none()
}

fn is_linked(follower: &Node) -> bool {
    info(follower, "master_link_status") == "up"
}

fn has_paused_writes(node: &Node) -> bool {
    node.client().info("paused_actions").unwrap() != "none"
}

fn set_node_timeout<'a>(nodes: impl IntoIterator<Item = &'a Node>, milliseconds: u64) {
    nodes.into_iter().for_each(|node| node.client().ok(&format!("CONFIG SET cluster-node-timeout {milliseconds}")));
}

/// Expects the node to come to report this state, and its readiness probe to agree.
#[track_caller]
fn expect_copy(node: &Node, state: CopyState) {
    happens_within(GRACE, || copy(node) == state);
    assert_eq!(copy(node), state);
    expect_readiness(node, state.is_complete());
}

#[track_caller]
fn expect_readiness(node: &Node, is_ready: bool) {
    let status = if is_ready { 200 } else { 503 };
    happens_within(GRACE, || node.probe("/ready") == status);
    assert_eq!(node.probe("/ready"), status, "/ready of a node whose copy is {:?}", copy(node));
}

/// Expects that `CLUSTER FAILOVER` on the follower, whether it is refused or not, does not stop the primary's writes.
#[track_caller]
fn expect_failover_not_to_pause(shard: &Shard) {
    let reply = shard.follower.run("CLUSTER FAILOVER");
    let has_paused = happens_within(WATCH, || has_paused_writes(&shard.primary) || is_primary(&shard.follower));
    assert!(!has_paused, "the primary paused its writes after CLUSTER FAILOVER was answered {reply}");
    shard.primary.client().ok("SET {b}0 served");
}
