//! `write-ack replica`: which copies of a shard hold every acknowledged write, and so which may lead it.
//!
//! A shard's [`InSyncSet`] lists them. Its primary answers a write once every member has it, so any member may succeed
//! it, and no other node may.
//!
//! The primary cannot keep the set to itself. Say it drops a slow follower, acknowledges writes alone, and dies: the
//! follower still takes itself for a member, and would be elected without those writes. So the set is a Paxos register,
//! whose acceptors, its *witnesses*, are the voters, with their quorums (see `electorate`):
//!
//! - The primary goes on without a member only once a majority has saved a set that lacks it (`upkeep`).
//! - A node that is to lead takes a new term, and has a majority promise to accept nothing older (`prepare`). The two
//!   majorities overlap, so the answers show the newest set, and the node goes on only if that entitles it. A primary that
//!   was cut off then finds its own term refused, and can drop nobody.
//! - The set is stored separately from elections, with its own list of witnesses. Changing them takes a majority of the
//!   old and of the new. Otherwise a rollout, which replaces every voter, would replace all who knew of the dropped
//!   follower.
//!
//! Being listed is not enough. A member that reboots may have lost writes that it had reported, and its primary may die
//! before it notices. So a member counts only while it is *intact*: it has kept running, or its files prove that
//! nothing was lost (see `restart`). If no member is intact, all of them must answer, and the one with the most data
//! leads.
//!
//! Elections decide where clients are sent, and the set decides who may acknowledge. If the two disagree, as after an
//! epoch that was taken without a vote, the set wins: no follower copies a primary until it holds that primary's set.
//!
//! None of this promises a second copy. A primary that is alone in its set acknowledges by itself.

mod exchange;
mod pace;
mod prepare;
mod record;
mod upkeep;

use std::collections::BTreeMap;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::{Outcome, Quorum};
use slotwise_replication::CommitRule;

use self::exchange::Answer;
use self::pace::Leadership;
use self::prepare::Prepare;
pub(crate) use self::record::list;
pub use self::record::{InSyncSet, LogPosition, Note, Register, Term};
use self::upkeep::Change;
use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Millis};

/// How many term numbers an era has: five centuries of milliseconds.
const ERA: u64 = 1 << 44;

/// The part that nodes.conf holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Saved {
    /// By shard: this node's own, and those that it is a witness of.
    pub registers: BTreeMap<NodeId, Register>,
    /// This node still has every write that it has said it has.
    pub intact: bool,
    /// It says so only of writes that are synced to its disk.
    pub syncs: bool,
    /// The number of the term that its data is from.
    pub term: u64,
}

#[derive(Default)]
pub(crate) struct InSync {
    pub saved: Saved,
    /// The shard that the rest is about.
    shard: Option<NodeId>,
    answers: BTreeMap<NodeId, Answer>,
    /// When each node was last sent our register, since that last changed.
    told: BTreeMap<NodeId, Millis>,
    prepare: Prepare,
    change: Change,
    /// Present while this primary may acknowledge writes.
    leadership: Option<Leadership>,
    /// Exactly half of the witnesses has agreed to what this node asks, and the rest are overdue.
    pub is_tied: bool,
}

impl Cluster {
    pub(crate) fn pursue_in_sync_set(&mut self) {
        let shard = self.shard();
        self.in_sync.is_tied = false;
        if self.in_sync.shard.replace(shard) != Some(shard) {
            self.in_sync.answers.clear();
            self.resign();
        }
        if self.loading {
            return;
        }
        self.hear_of_successors();
        let before = (self.awaits_in_sync_set(), self.is_barred());
        if !self.me.is_primary() {
            self.tend_copy();
        } else if self.settings.replica_acks {
            self.lead();
        } else if self.in_sync_set().is_some() {
            self.give_up_in_sync_set();
        }
        if before != (self.awaits_in_sync_set(), self.is_barred()) {
            (self.pending.view, self.pending.announce) = (true, true);
        }
    }

    fn shard(&self) -> NodeId {
        self.head_of(&self.me).shard
    }

    fn register(&self) -> Option<&Register> {
        self.in_sync.saved.registers.get(&self.shard())
    }

    fn in_sync_set(&self) -> Option<&InSyncSet> {
        self.register()?.set.as_ref()
    }

    fn set_register(&mut self, promised: Term, set: Option<InSyncSet>) {
        self.in_sync.saved.registers.insert(self.shard(), Register { promised, set });
        self.in_sync.told.clear();
        self.pending.save = true;
    }

    /// Whether the witnesses' quorums are met, counting the casting vote.
    fn count_witnesses(&self, set: &InSyncSet, agrees: impl Fn(NodeId) -> bool) -> Outcome {
        let count = |quorum: &Quorum| match quorum.tally(&agrees) {
            Outcome::Tied if quorum.nodes().any(|id| agrees(*id) && self.has_casting_vote(*id)) => Outcome::Won,
            outcome => outcome,
        };
        set.quorums().map(count).min().unwrap_or(Outcome::Lost)
    }

    /// Whether the followers are among the witnesses of this node's shard. `None` if it has no in-sync set.
    pub(crate) fn followers_are_witnesses(&self) -> Option<bool> {
        self.in_sync_set().filter(|_| self.settings.replica_acks).map(|set| set.witnesses.counts_followers())
    }

    pub(crate) fn keeps_in_sync_set(&self) -> bool {
        self.settings.replica_acks && self.in_sync_set().is_some()
    }

    /// Whether the in-sync set of this node's shard counts that node as a copy.
    pub(crate) fn in_sync_set_lists(&self, id: NodeId) -> bool {
        self.keeps_in_sync_set() && self.in_sync_set().is_some_and(|set| set.copies().any(|copy| *copy == id))
    }

    /// Whether this primary has yet to earn the right to acknowledge writes.
    pub(crate) fn awaits_in_sync_set(&self) -> bool {
        self.me.is_primary() && self.keeps_in_sync_set() && self.in_sync.leadership.is_none()
    }

    /// Whether it is not even entitled to that, as far as it knows.
    pub(crate) fn is_barred(&self) -> bool {
        self.awaits_in_sync_set() && !self.in_sync.prepare.is_hopeful
    }

    /// Whether this follower needs the in-sync set's leave to succeed its primary.
    pub(crate) fn is_bound_by_in_sync_set(&self) -> bool {
        let native = self.my_primary().filter(|primary| primary.contact.heard > 0).map(|primary| primary.native);
        native.map_or(self.settings.replica_acks, |native| native.is_some_and(|native| native.keeps_in_sync_set))
    }

    /// Whether this node holds every acknowledged write, by its own copy of the in-sync set.
    pub(crate) fn is_in_sync(&self) -> bool {
        self.in_sync.saved.intact && self.in_sync_set().is_some_and(|set| set.members.contains(&self.me.id))
    }

    /// A primary that has been replaced unawares can win its slots back with an epoch of its own making. A sync from it
    /// would wipe what its successor has acknowledged.
    pub(crate) fn may_copy(&self, primary: &Node) -> bool {
        !self.is_bound_by_in_sync_set()
            || self.has_synced()
            || self.in_sync_set().is_none_or(|it| it.term.author == primary.id)
    }

    /// A primary that is alone in its set commits nothing while its AOF lacks a base. A follower that could not apply a
    /// write, for example, writes a new base when it is promoted, and a crash before that is done brings back the old.
    pub(crate) fn commit_rule(&self) -> CommitRule {
        match self.in_sync.leadership.as_ref().map(Leadership::awaited) {
            Some(awaited) if awaited.is_empty() && self.replication.held.is_none() => CommitRule::Undecided,
            Some(awaited) => CommitRule::Await(awaited),
            None if self.me.is_primary() && !self.settings.replica_acks => CommitRule::Immediate,
            None => CommitRule::Undecided,
        }
    }

    /// A follower is intact again once it has all that its primary had at some moment since the follower started.
    fn tend_copy(&mut self) {
        let Some(primary) = self.my_primary() else { return };
        let term = self.in_sync_set().map(|set| set.term).filter(|term| term.author == primary.id);
        let is_leading = primary.says(|native| native.keeps_in_sync_set && !native.recovering);
        let held = self.replication.held.filter(|_| self.is_linked() && is_leading);
        let is_void = self.holding == Holding::Nothing || !self.is_bound_by_in_sync_set();
        let intact = self.in_sync.saved.intact;
        match term.zip(held) {
            _ if is_void => self.set_position(false, 0),
            Some((term, held)) => self.set_position(intact || held >= primary.offset, term.number),
            None if !self.may_copy(primary) => self.tell([primary.id]),
            None => {}
        }
    }

    fn set_position(&mut self, intact: bool, term: u64) {
        let saved = &mut self.in_sync.saved;
        self.pending.announce |= saved.intact != intact;
        self.pending.save |= (saved.intact, saved.term) != (intact, term);
        (saved.intact, saved.term) = (intact, term);
    }

    /// Ends a prepare phase or a leadership.
    pub(crate) fn resign(&mut self) {
        (self.in_sync.prepare, self.in_sync.leadership) = (Prepare::default(), None);
    }

    /// Writes are acknowledged without the in-sync set from now on, so no copy of it may come back.
    fn give_up_in_sync_set(&mut self) {
        self.set_register(self.new_term(), None);
        self.set_position(false, 0);
        self.resign();
        if self.restart.loaded.is_some() && self.recovery.is_none() {
            self.begin_recovery();
        }
        self.changed_myself();
    }

    fn new_term(&self) -> Term {
        self.term_after(0)
    }

    /// An order asks no witness, so it begins a new era: no term of a node that has missed the order is as high.
    /// The clock is no part of safety. It decides between orders that do not know of each other.
    fn term_after(&self, eras: u64) -> Term {
        let seen = self.register().map_or(0, |register| register.promised.number);
        let by_clock = (seen / ERA + eras).saturating_mul(ERA).saturating_add(self.now % ERA);
        Term { number: by_clock.max(seen.saturating_add(1)), author: self.me.id }
    }

    /// Drops the registers of shards of which no node is left.
    pub(crate) fn forget_in_sync_sets(&mut self) {
        let is_known = |id: &NodeId| *id == self.me.id || self.peers.contains_key(id);
        let own = self.shard();
        self.in_sync.saved.registers.retain(|shard, register| {
            let mut members = register.set.iter().flat_map(InSyncSet::copies);
            *shard == own || is_known(&register.promised.author) || members.any(is_known)
        });
    }
}
