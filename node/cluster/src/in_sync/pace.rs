//! How a primary's followers keep up, and so which of them writes wait for. They join as they keep up, and leave as
//! they lag.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_protocol::NodeId;
use slotwise_replication::Feeds;
use tracing::{info, warn};

use super::InSyncSet;
use crate::node::Node;
use crate::{Cluster, Millis};

/// The longest that a follower holds writes up, unless half the node timeout is less.
const MAX_LAG: Millis = 2000;
/// How long a follower whose link has closed has to open another.
const RELINK: Millis = 200;
/// How often offsets are compared while a follower is joining.
pub(super) const POLL: Millis = 5;

#[derive(Default)]
pub(super) struct Leadership {
    followers: BTreeMap<NodeId, Pace>,
    /// The followers of the last in-sync set that took effect.
    pub in_sync: BTreeSet<NodeId>,
}

/// How a follower keeps up.
struct Pace {
    stage: Stage,
    held: u64,
    /// It has been due to hold this offset since this time.
    due: (u64, Millis),
    /// When it was last seen to have a link.
    linked: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Outside {
        until: Millis,
    },
    /// Writes are about to wait for it.
    Called,
    /// No write beyond this offset has been committed without it.
    Awaited {
        from: u64,
    },
    /// An in-sync set names it, so only another can let it go.
    Listed,
}

impl Leadership {
    pub fn awaited(&self) -> Vec<NodeId> {
        let awaited = self.followers.iter().filter(|(_, pace)| !matches!(pace.stage, Stage::Outside { .. }));
        awaited.map(|(id, _)| *id).collect()
    }
}

impl Cluster {
    /// Takes in what the followers hold. One joins only once its copy is complete, and it keeps up.
    pub(crate) fn observe_feeds(&mut self, feeds: &Feeds) {
        let (now, end, limit) = (self.now, self.replication.offset, self.lag_limit());
        let Some(mut leadership) = self.in_sync.leadership.take() else { return };
        for &(id, held) in &feeds.links {
            let Some(held) = held else { continue };
            let is_complete = self.peers.get(&id).is_some_and(|peer| self.is_complete(peer));
            let fresh = Pace { stage: Stage::Outside { until: now }, held, due: (feeds.sent, now), linked: now };
            let pace = leadership.followers.entry(id).or_insert(fresh);
            (pace.held, pace.linked) = (held, now);
            let is_prompt = held >= pace.due.0 && now - pace.due.1 <= limit / 2;
            pace.stage = match pace.stage {
                Stage::Outside { until } if is_complete && is_prompt && now >= until => Stage::Called,
                Stage::Called => Stage::Awaited { from: end },
                stage => stage,
            };
            if held >= pace.due.0 {
                pace.due = (feeds.sent, now);
            }
        }
        leadership.followers.retain(|_, pace| pace.linked == now || pace.stage == Stage::Listed);
        self.in_sync.leadership = Some(leadership);
    }

    fn lag_limit(&self) -> Millis {
        MAX_LAG.min(self.settings.node_timeout / 2)
    }

    /// While this process stood still, followers may have answered unheard.
    pub(crate) fn excuse_lag(&mut self) {
        for pace in self.in_sync.leadership.iter_mut().flat_map(|leadership| leadership.followers.values_mut()) {
            (pace.due.1, pace.linked) = (self.now, self.now);
        }
    }

    /// Whether no client waits for a commit, so that a handover leaves none in doubt.
    pub(crate) fn is_drained(&self) -> bool {
        let mut followers = self.in_sync.leadership.iter().flat_map(|leadership| leadership.followers.values());
        followers.all(|pace| matches!(pace.stage, Stage::Outside { .. }) || pace.held >= self.my_offset())
    }

    /// The in-sync set has taken effect.
    pub(super) fn adopt_members(&mut self, set: &InSyncSet) {
        let (me, until) = (self.me.id, self.now + self.lag_limit());
        let leadership = self.in_sync.leadership.get_or_insert_default();
        for (id, pace) in leadership.followers.iter_mut().filter(|(id, _)| set.leaving.contains(id)) {
            warn!("Follower {id} has left the in-sync set");
            pace.stage = Stage::Outside { until };
        }
        let followers: BTreeSet<_> = set.members.iter().copied().filter(|id| *id != me).collect();
        followers.difference(&leadership.in_sync).for_each(|id| info!("Follower {id} has joined the in-sync set"));
        leadership.in_sync = followers;
    }

    fn keeps_pace(&self, id: NodeId, pace: &Pace) -> bool {
        let is_ours = |peer: &Node| peer.primary() == Some(self.me.id) && !peer.says(|native| native.leaving);
        let is_prompt = self.now - pace.due.1 <= self.lag_limit() && self.now - pace.linked <= RELINK;
        is_prompt && self.peers.get(&id).is_some_and(is_ours)
    }

    /// A follower that no in-sync set has named yet can be let go without asking.
    pub(super) fn dismiss_laggards(&mut self) {
        let Some(mut leadership) = self.in_sync.leadership.take() else { return };
        for (id, pace) in &mut leadership.followers {
            if matches!(pace.stage, Stage::Called | Stage::Awaited { .. }) {
                if !self.keeps_pace(*id, pace) {
                    pace.stage = Stage::Outside { until: self.now + self.lag_limit() };
                }
                self.wake_at(self.now + POLL);
            }
        }
        self.in_sync.leadership = Some(leadership);
    }

    pub(super) fn wanted_members(&mut self) -> BTreeSet<NodeId> {
        for pace in self.in_sync.leadership.iter_mut().flat_map(|leadership| leadership.followers.values_mut()) {
            if matches!(pace.stage, Stage::Awaited { from } if pace.held >= from) {
                pace.stage = Stage::Listed;
            }
        }
        let followers = self.in_sync.leadership.iter().flat_map(|leadership| &leadership.followers);
        let kept = followers.filter(|(id, pace)| pace.stage == Stage::Listed && self.keeps_pace(**id, pace));
        kept.map(|(id, _)| *id).chain([self.me.id]).collect()
    }
}
