//! Who owns which slot. Of two claims, the one with the greater epoch wins.

use slotwise_protocol::{Epoch, NodeId, Slot, SlotSet};
use tracing::{debug, info};

use crate::health::Standing;
use crate::message::{Body, Claim, Header};
use crate::node::{Node, Role, Slots};
use crate::{Cluster, LinkId, Millis};

/// The least time for which a slot that was imported is defended against its old shard.
const MIN_IMPORT_DEFENCE: Millis = 10_000;

/// A slot whose keys have just been moved here.
pub(crate) struct Import {
    from_shard: NodeId,
    defend_until: Millis,
}

impl Cluster {
    pub(crate) fn owner_of(&self, slot: Slot) -> Option<&Node> {
        self.owners().find(|owner| owner.slots.set.contains(slot))
    }

    /// Gives the slots to a primary, or to nobody.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        let has_followers = self.nodes().any(|node| !node.is_primary());
        for node in self.nodes_mut().filter(|node| node.owns_slots() || Some(node.id) == owner) {
            if node.disowned.count > 0 {
                node.disowned = node.disowned.set.difference(slots).into();
            }
            if Some(node.id) == owner {
                node.wants_followers |= has_followers && !node.owns_slots();
                node.slots = node.slots.set.union(slots).into();
            } else if node.slots.set.overlaps(slots) {
                node.slots = node.slots.set.difference(slots).into();
            }
        }
        let mine = &self.me.slots.set;
        self.migrating.retain(|slot, _| mine.contains(*slot));
        self.recent_imports.retain(|slot, _| mine.contains(*slot));
        self.importing.retain(|slot, _| !mine.contains(*slot));
        self.changed();
    }

    /// Weighs a peer's claim, made by itself or passed on, against what we know.
    pub(crate) fn weigh_claim(&mut self, claim: &Claim) {
        let Some(claimant) = self.peers.get_mut(&claim.owner) else { return };
        if claim.epoch < claimant.config_epoch && claimant.owns_slots() {
            return;
        }
        let was_following = claimant.primary();
        if (claimant.role, claimant.config_epoch) != (Role::Primary, claim.epoch) {
            (claimant.role, claimant.config_epoch) = (Role::Primary, claim.epoch);
            claimant.wants_followers |= was_following.is_some();
            self.current_epoch = self.current_epoch.max(claim.epoch);
            self.changed();
        }
        let Some(claimant) = self.peers.get_mut(&claim.owner) else { return };
        if claimant.slots.set == claim.slots {
            self.pending.save |= claimant.disowned.count > 0;
            // Sharing the set makes the next comparison cheap.
            (claimant.slots.set, claimant.disowned) = (claim.slots.clone(), Slots::default());
            return;
        }
        let disowned = claimant.slots.set.difference(&claim.slots);
        self.pending.save |= *claimant.disowned.set != disowned;
        claimant.disowned = disowned.into();
        let (shard, mut won) = (claimant.shard, claim.slots.difference(&claimant.slots.set));
        let defended = self.disputed_imports(claim, shard);
        won = won.difference(&self.kept_from(shard)).difference(&defended);
        // What a successor did not claim had probably moved, so we lose a tie for it rather than outbid its new owner.
        let yields = |rival: &Node| rival.id == self.me.id && self.seceded_in == Some(claim.epoch);
        let holds =
            |rival: &&Node| rival.config_epoch > claim.epoch || (rival.config_epoch == claim.epoch && !yields(rival));
        for rival in self.owners().filter(holds).filter(|rival| rival.id != claim.owner) {
            won = won.difference(&rival.claim().slots);
        }
        if !won.is_empty() {
            self.transfer(&won, claim, was_following);
        }
        // Only now, or two nodes that have each imported from the other would never yield what they have exported.
        if defended.overlaps(&self.me.slots.set) {
            info!("Keeping newly imported slots that their old shard still claims");
            self.take_new_epoch();
        }
    }

    fn transfer(&mut self, won: &SlotSet, claim: &Claim, was_following: Option<NodeId>) {
        let Some(claimant) = self.peers.get(&claim.owner) else { return };
        // Where we know neither its shard nor its past, a node that takes exactly another's slots is its successor.
        let succeeds = |loser: &&Node| {
            was_following == Some(loser.id)
                || claimant.shard == loser.shard
                || (!claimant.shard_announced && loser.slots.count > 1 && loser.slots.set == claim.slots)
        };
        let predecessor = self.owners().filter(|loser| loser.slots.set.overlaps(won)).find(succeeds).map(|it| it.id);
        let head = self.head_of(&self.me);
        let (head_id, lost) = (head.id, head.slots.set.intersection(won));

        self.assign(won, Some(claim.owner));
        if let Some(predecessor) = predecessor {
            self.note_succession(predecessor, claim.owner);
        }
        if lost.is_empty() {
            return;
        }
        let (emptied, replaced) = (!self.head_of(&self.me).owns_slots(), predecessor == Some(head_id));
        let is_expected_back = self.me.is_primary() && self.former_shard().is_some();
        let may_migrate = self.settings.allow_replica_migration && !self.moves.has_committed() && !is_expected_back;
        if (replaced && !self.me.owns_slots()) || (emptied && may_migrate) {
            self.follow(claim.owner);
        } else if !self.me.is_primary() {
            self.note_lost_slots(&lost);
        } else {
            debug!("Slots {lost} now belong to {}", claim.owner);
            self.note_lost_slots(&lost);
            if replaced {
                self.secede();
            } else {
                self.changed_myself();
            }
        }
    }

    /// Our follower took only the slots that it knew of. With the rest we are a shard of our own, unless the voters know
    /// that those have moved since.
    pub(crate) fn secede(&mut self) {
        (self.me.shard, self.pending.seceded) = (self.random_id(), true);
        self.seceded_in = Some(self.me.config_epoch);
        self.rejoin(self.now);
        // No follower has these slots, so there is none to wait for.
        self.end_recovery();
        self.forget_followers();
        self.changed_myself();
    }

    fn note_succession(&mut self, old: NodeId, new: NodeId) {
        let open_moves = self.migrating.values_mut().chain(self.importing.values_mut());
        open_moves.filter(|partner| **partner == old).for_each(|partner| *partner = new);
        let Some(shard) = self.node(old).map(|old| old.shard) else { return };
        if let Some(new) = self.peers.get_mut(&new).filter(|new| !new.shard_announced) {
            new.shard = shard;
        }
        // What the successor does not claim, the old primary had given away. If not, it will claim it again.
        self.peers.entry(old).and_modify(|old| old.disowned = old.slots.clone());
    }

    pub(crate) fn receive_update(&mut self, claim: &Claim) {
        let takes_ours = claim.epoch > self.me.config_epoch && claim.slots.overlaps(&self.me.slots.set);
        let held_back = matches!(self.standing, Standing::Rejoining { not_before, .. } if not_before > self.now);
        match self.node(claim.owner) {
            Some(owner) if claim.epoch > owner.config_epoch => self.weigh_claim(claim),
            // We have been replaced by a node that gossip has yet to introduce.
            None if takes_ours && !held_back => self.rejoin(self.now + self.settings.node_timeout),
            _ => {}
        }
    }

    /// Tells the sender of the owners that outrank its header's claim, and says whether there are any.
    pub(crate) fn correct_claim(&mut self, link: LinkId, header: &Header) -> bool {
        let head = self.node(header.primary.unwrap_or(header.sender));
        if head.is_some_and(|head| head.config_epoch <= header.config_epoch && head.slots.set == header.slots) {
            return false;
        }
        let newer = self.owners().filter(|owner| owner.config_epoch > header.config_epoch && owner.id != header.sender);
        let claims: Vec<_> = newer.map(Node::claim).filter(|claim| claim.slots.overlaps(&header.slots)).collect();
        let outranked = !claims.is_empty();
        claims.into_iter().for_each(|claim| self.send(vec![link], Body::Update(claim)));
        outranked
    }

    /// Two primaries with one epoch could never settle a dispute, so the one with the smaller id moves on. One that
    /// may have been replaced waits: a new epoch would win its slots back from its successor, and also from a shard
    /// that the successor has moved some to, which would delete their keys.
    ///
    /// A primary that its in-sync set bars would wait for ever, so its successor moves on whatever their ids are.
    pub(crate) fn resolve_epoch_collision(&mut self, header: &Header) {
        let collides = self.me.is_primary() && header.config_epoch == self.me.config_epoch;
        let is_barred_mate = |peer: &Node| peer.shard == self.me.shard && peer.says(|native| native.recovering);
        let is_our_turn = self.me.id < header.sender
            || (self.keeps_in_sync_set() && self.peers.get(&header.sender).is_some_and(is_barred_mate));
        if collides && is_our_turn && !self.may_have_been_replaced() {
            self.take_new_epoch();
        }
    }

    pub(crate) fn may_have_been_replaced(&self) -> bool {
        let unsure = self.standing != Standing::Member || self.is_recovering() || self.handover.is_some();
        unsure && self.me.owns_slots()
    }

    /// Takes an epoch above all others without an election, unless ours is that already. Says whether it did.
    pub(crate) fn bump_epoch(&mut self) -> bool {
        let mine = self.me.config_epoch;
        let is_greatest = mine.0 > 0 && mine >= self.current_epoch;
        if !is_greatest {
            self.take_new_epoch();
        }
        !is_greatest
    }

    pub(crate) fn take_new_epoch(&mut self) {
        self.current_epoch = self.current_epoch.next();
        self.me.config_epoch = self.current_epoch;
        debug!("This node's config epoch is now {}", self.current_epoch);
        self.changed_myself();
    }

    pub(crate) fn note_import(&mut self, slot: Slot, source: NodeId) {
        if let Some(source) = self.peers.get(&source) {
            let defend_until = self.now + MIN_IMPORT_DEFENCE.max(4 * self.settings.node_timeout);
            self.recent_imports.insert(slot, Import { from_shard: source.shard, defend_until });
        }
    }

    /// The old shard of a slot that we have just imported may gain an epoch before it hears of the move, by an
    /// election or an import of its own. Yielding would delete the only copy of the keys, so we outbid it.
    fn disputed_imports(&self, claim: &Claim, shard: NodeId) -> SlotSet {
        let imports = self.recent_imports.iter().filter(|_| self.must_outbid(claim.owner, claim.epoch));
        let disputed = imports.filter(|(slot, import)| import.from_shard == shard && claim.slots.contains(**slot));
        disputed.map(|(slot, _)| *slot).collect()
    }

    /// Of two nodes with one epoch only the smaller id moves on, or they would keep in step for ever.
    pub(crate) fn must_outbid(&self, rival: NodeId, epoch: Epoch) -> bool {
        (epoch, rival) > (self.me.config_epoch, self.me.id)
    }

    pub(crate) fn forget_old_imports(&mut self) {
        let (now, unsure) = (self.now, self.standing != Standing::Member);
        self.recent_imports.retain(|_, import| import.defend_until > now && !unsure);
    }
}
