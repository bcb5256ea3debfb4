//! Who follows whom, and what this node's data is worth to its shard.

use slotwise_protocol::{NodeId, SlotSet};
use slotwise_replication::Status;
use tracing::info;

use crate::Cluster;
use crate::completeness::Lag;
use crate::electorate::Suffrage;
use crate::message::{Header, Holding};
use crate::node::{Role, Slots};

impl Cluster {
    pub(crate) fn learn_role(&mut self, header: &Header, shard: Option<NodeId>) {
        if let Some(peer) = self.peers.get_mut(&header.sender)
            && let Some(shard) = shard
        {
            peer.shard_announced = true;
            if std::mem::replace(&mut peer.shard, shard) != shard {
                self.changed();
            }
        }
        match header.primary {
            Some(primary) => self.learn_follower(header, primary),
            None => {
                self.weigh_claim(&header.claim_of(header.sender));
                self.resolve_epoch_collision(header);
                if self.is_replaced_without_slots(header.sender) {
                    self.follow(header.sender);
                } else if self.is_replaced_with_only_imports(header.sender) {
                    self.secede();
                }
            }
        }
        self.find_head_of_shard(header.sender);
    }

    /// Whether this node has no slots, and that primary has succeeded it.
    ///
    /// A primary usually learns of its successor by losing its slots to it. It cannot if it hands over a shard with no
    /// slots, or if the shard was drained while it was away. The shard would then keep two primaries for ever, and a
    /// move into it would wait for the older one as if for a follower.
    fn is_replaced_without_slots(&self, primary: NodeId) -> bool {
        let has_slots_coming = !self.importing.is_empty() || self.has_open_commitment();
        let was_succeeded_unawares =
            self.me.is_primary() && !has_slots_coming && self.is_newer_primary_of_shard(primary);
        let has_handed_over = self.handover.as_ref().is_some_and(|handover| handover.successor == primary);
        !self.me.owns_slots() && (has_handed_over || was_succeeded_unawares)
    }

    /// Whether this node has handed over to that primary, which has taken no slot since all of them have only just arrived.
    ///
    /// The successor takes them once it has finished their move, and for that it waits for every node of its shard. So
    /// this node must leave the shard meanwhile, as it would if it had lost some slots and kept these.
    fn is_replaced_with_only_imports(&self, primary: NodeId) -> bool {
        let has_handed_over = self.handover.as_ref().is_some_and(|handover| handover.successor == primary);
        self.me.owns_slots()
            && has_handed_over
            && self.is_newer_primary_of_shard(primary)
            && self.me.slots.set.difference(&self.moves.committed()).is_empty()
    }

    fn is_newer_primary_of_shard(&self, primary: NodeId) -> bool {
        self.peers.get(&primary).is_some_and(|peer| {
            peer.native.is_some() && peer.shard == self.me.shard && peer.config_epoch > self.me.config_epoch
        })
    }

    fn learn_follower(&mut self, header: &Header, primary: NodeId) {
        let shard = self.node(primary).map(|primary| primary.shard);
        let role = Role::Follower(shard.map(|_| primary));
        let Some(peer) = self.peers.get(&header.sender).filter(|peer| peer.role != role) else { return };
        if peer.owns_slots() {
            // A Redis node's messages carry no number, and this one may be from before it won its election.
            if header.current_epoch < peer.config_epoch || (peer.native.is_none() && self.predates_win(header)) {
                return;
            }
            // It names its successor, so its slots need not be without an owner until that one speaks.
            self.receive_update(&header.claim_of(primary));
        }
        let Some(peer) = self.peers.get_mut(&header.sender) else { return };
        (peer.role, peer.slots, peer.disowned) = (role, Slots::default(), Slots::default());
        peer.wants_followers = false;
        peer.shard = shard.filter(|_| !peer.shard_announced).unwrap_or(peer.shard);
        if let Some(primary) = self.node_mut(primary) {
            primary.wants_followers = true;
        }
        self.changed();
    }

    fn predates_win(&self, header: &Header) -> bool {
        let sender = self.peers.get(&header.sender);
        sender.is_some_and(|peer| header.config_epoch < peer.config_epoch && header.slots.overlaps(&peer.slots.set))
    }

    /// If we follow a follower, or our shard's slots turn out to be with this peer, moves to the real primary.
    fn find_head_of_shard(&mut self, peer: NodeId) {
        let head = self.head_of(&self.me);
        let above = head.primary().filter(|above| self.peers.get(above).is_some_and(|above| above.is_primary()));
        let holds_our_slots = self.peers.get(&peer).is_some_and(|peer| peer.owns_slots() && peer.shard == head.shard);
        if let Some(above) = above.filter(|_| head.id != self.me.id) {
            self.follow(above);
        } else if holds_our_slots && !head.owns_slots() && self.importing.is_empty() {
            self.follow(peer);
        }
    }

    /// Becomes a follower of this peer. The caller has made sure that we own no slots.
    pub(crate) fn follow(&mut self, id: NodeId) {
        let old_shard = self.head_of(&self.me).shard;
        let Some(primary) = self.peers.get_mut(&id).filter(|_| self.me.primary() != Some(id)) else { return };
        info!("Now following {primary}");
        primary.wants_followers = true;
        let shard = primary.shard;
        if self.me.is_primary() {
            let served = !self.loading && self.recovery.is_none() && !self.is_barred();
            // Whether the files hold anything is settled once they are loaded.
            let has_data = served || self.loading || self.replication.offset > 0;
            self.set_holding(if has_data { Holding::Current } else { Holding::Nothing });
        }
        let most = if shard == old_shard { Holding::Earlier } else { Holding::Nothing };
        self.holding = self.holding.min(most);
        self.saved_holding = self.saved_holding.min(most);
        if shard != old_shard {
            // A full sync will replace the keys, and some of these slots may be the new shard's.
            self.forget_strays(&SlotSet::full());
            self.set_suffrage(Suffrage::Withdrawn);
        }
        (self.me.role, self.me.shard) = (Role::Follower(Some(id)), shard);
        self.importing.clear();
        self.resign();
        self.end_transitions();
    }

    /// Takes over the slots of our primary. The caller has given us the epoch for it.
    pub(crate) fn replace_primary(&mut self, by_order: bool) {
        let Some(old) = self.my_primary() else { return };
        info!("Taking over from {old} in epoch {}", self.me.config_epoch);
        let (slots, shard) = (old.claim().slots, old.shard);
        (self.me.role, self.me.shard, self.me.wants_followers) = (Role::Primary, shard, true);
        // The vote that we inherit may be spent in any epoch so far.
        self.last_vote = self.current_epoch;
        self.assign(&slots, Some(self.me.id));
        self.end_transitions();
        self.begin_generation();
        if by_order {
            self.disenfranchise_silent_followers();
        }
        self.inherit_in_sync_set(by_order);
    }

    /// Whatever was under way belonged to the role that has just ended.
    pub(crate) fn end_transitions(&mut self) {
        (self.candidacy, self.takeover, self.handover, self.recovery) = (None, None, None, None);
        self.final_pause = None;
        self.lag = Lag::default();
        self.restart.loaded = None;
        self.restart.saved.unproven_at = None;
        self.forget_followers();
        self.set_obstacle(None);
        self.changed_myself();
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.has_synced() && self.replication.linked
    }

    pub(crate) fn has_synced(&self) -> bool {
        self.me.primary().is_some() && self.replication.synced_with == self.me.primary()
    }

    pub(crate) fn set_holding(&mut self, holding: Holding) {
        self.holding = holding;
        self.saved_holding = holding;
    }

    pub(crate) fn observe(&mut self, replication: Status) {
        self.pending.announce |= replication.is_loading() != self.replication.is_loading();
        self.replication = replication;
        if !self.me.is_primary() && !self.loading {
            self.observe_holding();
            self.measure_lag();
        }
        (self.me.native, self.me.offset) = (Some(self.native()), self.my_offset());
    }

    /// nodes.conf must tell of the files and not of memory, since it is read together with them. From a full sync until
    /// the new AOF base or RDB file is written, they still hold the old data, which may even be another shard's.
    fn observe_holding(&mut self) {
        let status = self.replication;
        let holding = match status.offset {
            _ if self.has_synced() => Holding::Current,
            // It has emptied itself to make room for a full sync,
            0 if status.is_loading() => Holding::Nothing,
            0 => self.holding,
            // and may have gone back to its files when that failed.
            _ => self.holding.max(self.saved_holding),
        };
        if std::mem::replace(&mut self.holding, holding) != holding {
            self.pending.view = true;
            self.pending.announce = true;
        }
        if status.files_match && !status.is_loading() {
            self.pending.save |= std::mem::replace(&mut self.saved_holding, holding) != holding;
        }
    }
}
