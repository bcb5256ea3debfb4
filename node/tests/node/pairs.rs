//! Two nodes that work together, for tests of other subjects.

use slotwise_testkit::{Node, wait_until};

use crate::cluster::harness::primaries;

#[track_caller]
pub fn follow(follower: &Node, primary: &Node) {
    follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("the link is up", || follower.client().info("master_link_status").as_deref() == Some("up"));
}

/// Half of the slots each. The first has `b` (slot 3300), and the second `a` (slot 15495).
pub fn two_shards() -> [Node; 2] {
    primaries(2, "").try_into().unwrap()
}
