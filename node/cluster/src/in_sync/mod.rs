//! `write-ack replica`: which copies of a shard hold every acknowledged write, and so which may lead it.
//!
//! A shard's [`Roster`] lists them. Its primary answers a write once every member has it, so any member may succeed it,
//! and no other node may. The roster is a Paxos register whose acceptors, its *witnesses*, are the voters:
//!
//! - A node that is to lead takes a new term, and has a majority promise to accept nothing older (`bid`). Their answers
//!   show the newest roster, and the node goes on only if that entitles it.
//! - The primary goes on without a member only once a majority has saved a roster that lacks it (`upkeep`).
//! - A roster names its witnesses, and changing them takes a majority of the old and of the new. So nothing is forgotten
//!   as voters come and go, however many at once.
//!
//! Elections decide where clients are sent, and the roster decides who may acknowledge. If the two disagree, as after an
//! epoch that was taken without a vote, the roster wins: no follower copies a primary until it holds that one's roster.

mod bid;
mod exchange;
mod pace;
mod record;
mod upkeep;

use std::collections::BTreeMap;

use slotwise_protocol::NodeId;

use self::bid::Bid;
use self::exchange::Answer;
use self::pace::Tenure;
pub use self::record::{Note, Register, Roster, Term, Worth};
use self::upkeep::Change;
use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Files, Gate, Millis};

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
    bid: Bid,
    change: Change,
    /// Present while this primary may acknowledge writes.
    tenure: Option<Tenure>,
}

impl Cluster {
    pub(crate) fn pursue_roster(&mut self) {
        let shard = self.shard();
        if self.in_sync.shard.replace(shard) != Some(shard) {
            self.in_sync.answers.clear();
            self.resign();
        }
        if self.loading {
            return;
        }
        self.hear_of_successors();
        let before = (self.awaits_roster(), self.is_barred());
        if !self.me.is_primary() {
            self.tend_copy();
        } else if self.settings.replica_acks {
            self.lead();
        } else if self.roster().is_some() {
            self.give_up_roster();
        }
        if before != (self.awaits_roster(), self.is_barred()) {
            (self.pending.view, self.pending.announce) = (true, true);
        }
    }

    fn shard(&self) -> NodeId {
        self.head_of(&self.me).shard
    }

    fn register(&self) -> Option<&Register> {
        self.in_sync.saved.registers.get(&self.shard())
    }

    fn roster(&self) -> Option<&Roster> {
        self.register()?.roster.as_ref()
    }

    fn set_register(&mut self, promised: Term, roster: Option<Roster>) {
        self.in_sync.saved.registers.insert(self.shard(), Register { promised, roster });
        self.in_sync.told.clear();
        self.pending.save = true;
    }

    pub(crate) fn keeps_roster(&self) -> bool {
        self.settings.replica_acks && self.roster().is_some()
    }

    /// Whether the roster of this node's shard counts that node as a copy.
    pub(crate) fn roster_lists(&self, id: NodeId) -> bool {
        self.keeps_roster() && self.roster().is_some_and(|roster| roster.copies().any(|copy| *copy == id))
    }

    /// Whether this primary has yet to earn the right to acknowledge writes.
    pub(crate) fn awaits_roster(&self) -> bool {
        self.me.is_primary() && self.keeps_roster() && self.in_sync.tenure.is_none()
    }

    /// Whether it is not even entitled to that, as far as it knows.
    pub(crate) fn is_barred(&self) -> bool {
        self.awaits_roster() && !self.in_sync.bid.is_hopeful
    }

    /// Whether this follower needs the roster's leave to succeed its primary.
    pub(crate) fn is_bound_by_roster(&self) -> bool {
        let native = self.my_primary().filter(|primary| primary.contact.heard > 0).map(|primary| primary.native);
        native.map_or(self.settings.replica_acks, |native| native.is_some_and(|native| native.keeps_roster))
    }

    /// Whether this node holds every acknowledged write, by its own copy of the roster.
    pub(crate) fn is_in_sync(&self) -> bool {
        self.in_sync.saved.intact && self.roster().is_some_and(|roster| roster.members.contains(&self.me.id))
    }

    /// A primary that has been replaced unawares can win its slots back with an epoch of its own making. A sync from it
    /// would wipe what its successor has acknowledged.
    pub(crate) fn may_copy(&self, primary: &Node) -> bool {
        !self.is_bound_by_roster() || self.has_synced() || self.roster().is_none_or(|it| it.term.author == primary.id)
    }

    pub(crate) fn gate(&self) -> Gate {
        match &self.in_sync.tenure {
            Some(tenure) => Gate::Await(tenure.awaited()),
            None if self.me.is_primary() && !self.settings.replica_acks => Gate::Open,
            None => Gate::Closed,
        }
    }

    /// A copy has survived a restart only if it stopped in good order, or had synced all that it had vouched for.
    pub(crate) fn judge_files(&mut self, files: Files) {
        let saved = &mut self.in_sync.saved;
        saved.intact &= files == Files::Complete || (files == Files::Appended && saved.syncs);
        saved.syncs = self.settings.syncs_every_write;
    }

    /// A follower is intact again once it has all that its primary had at some moment since the follower started.
    fn tend_copy(&mut self) {
        let Some(primary) = self.my_primary() else { return };
        let term = self.roster().map(|roster| roster.term).filter(|term| term.author == primary.id);
        let is_leading = primary.says(|native| native.keeps_roster && !native.recovering);
        let held = self.replication.held.filter(|_| self.is_linked() && is_leading);
        let is_void = self.holding == Holding::Nothing || !self.is_bound_by_roster();
        let intact = self.in_sync.saved.intact;
        match term.zip(held) {
            _ if is_void => self.set_worth(false, 0),
            Some((term, held)) => self.set_worth(intact || held >= primary.offset, term.number),
            None if !self.may_copy(primary) => self.tell([primary.id]),
            None => {}
        }
    }

    fn set_worth(&mut self, intact: bool, term: u64) {
        let saved = &mut self.in_sync.saved;
        self.pending.announce |= saved.intact != intact;
        self.pending.save |= (saved.intact, saved.term) != (intact, term);
        (saved.intact, saved.term) = (intact, term);
    }

    /// Ends a bid or a tenure.
    pub(crate) fn resign(&mut self) {
        (self.in_sync.bid, self.in_sync.tenure) = (Bid::default(), None);
    }

    /// Writes are acknowledged without the roster from now on, so no copy of it may come back.
    fn give_up_roster(&mut self) {
        self.set_register(self.new_term(), None);
        self.set_worth(false, 0);
        self.resign();
        self.changed_myself();
    }

    fn new_term(&self) -> Term {
        self.term_after(0)
    }

    /// An order asks no witness, so it begins a new era: no bid of a node that has missed the order reaches its term.
    /// The clock is no part of safety. It decides between orders that do not know of each other.
    fn term_after(&self, eras: u64) -> Term {
        let seen = self.register().map_or(0, |register| register.promised.number);
        let by_clock = (seen / ERA + eras).saturating_mul(ERA).saturating_add(self.now % ERA);
        Term { number: by_clock.max(seen.saturating_add(1)), author: self.me.id }
    }

    /// Drops the registers of shards of which no node is left.
    pub(crate) fn forget_rosters(&mut self) {
        let is_known = |id: &NodeId| *id == self.me.id || self.peers.contains_key(id);
        let own = self.shard();
        self.in_sync.saved.registers.retain(|shard, register| {
            let mut members = register.roster.iter().flat_map(Roster::copies);
            *shard == own || is_known(&register.promised.author) || members.any(is_known)
        });
    }
}
