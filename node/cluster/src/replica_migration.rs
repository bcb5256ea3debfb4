//! A spare follower moves to a primary that has lost all of its own.

use std::collections::BTreeMap;

use slotwise_protocol::NodeId;
use tracing::info;

use crate::{Cluster, Millis};

/// How long a primary is without followers before one moves. After a failover, its own need time to find it.
const ORPHAN_DELAY: Millis = 5000;

impl Cluster {
    pub(crate) fn consider_migrating(&mut self) {
        if self.me.is_primary() || !self.settings.allow_replica_migration {
            return;
        }
        let mut followers: BTreeMap<NodeId, Vec<NodeId>> = BTreeMap::new();
        for node in self.nodes().filter(|node| node.is_fine()) {
            if let Some(primary) = node.primary() {
                followers.entry(primary).or_default().push(node.id);
            }
        }
        for peer in self.peers.values_mut() {
            let orphaned =
                peer.owns_slots() && peer.is_fine() && peer.wants_followers && !followers.contains_key(&peer.id);
            peer.orphaned_since = orphaned.then(|| peer.orphaned_since.unwrap_or(self.now));
        }
        // Every node works out the same mover: the smallest id among the followers of the best-provided primaries.
        let most = followers.values().map(Vec::len).max().unwrap_or(0);
        let mover = followers.values().filter(|group| group.len() == most).flatten().min();
        if self.up
            && most > self.settings.migration_barrier.max(1)
            && mover == Some(&self.me.id)
            && self.my_primary().is_some_and(|primary| primary.is_fine())
            && let Some(orphan) = self
                .peers
                .values()
                .find(|peer| peer.orphaned_since.is_some_and(|since| self.now - since > ORPHAN_DELAY))
        {
            info!("Moving to {orphan}, which has no follower");
            self.follow(orphan.id);
        }
    }
}
