//! A node's part in its own shutdown. A primary hands its slots to a complete follower, and stays until the voters
//! know.
//!
//! If no follower can take over, the primary stops its writes and tells everyone its final offset. A follower that
//! lacks any of them is then not elected, and the shard waits for the primary to come back with its files.

use std::cmp::Reverse;

use slotwise_protocol::{CopyState, NodeId};
use tracing::warn;

use crate::electorate::Suffrage;
use crate::handover::{ATTEMPT, POLL};
use crate::health::Standing;
use crate::node::Node;
use crate::{Cluster, Millis, PauseId};

/// How long a follower that is behind has to catch up while writes go on. After that they stop, so that it can.
const CATCHING_UP: Millis = 1000;
/// How often a follower that does not report the state of its copy is asked for its offset.
const INQUIRY: Millis = 50;
/// How long a primary with no successor waits for its final offset to be heard, and a follower for its withdrawal.
const LAST_WORD: Millis = 1000;
/// How long a node that has handed over goes on redirecting clients.
const LINGER: Millis = 200;

#[derive(Clone, Copy)]
pub(crate) enum Departure {
    HandingOver {
        began: Millis,
    },
    /// Nobody has taken over. Once writes have stopped, pings numbered above `mark` carry the final offset.
    Closing {
        mark: Option<u64>,
        until: Millis,
    },
    /// A majority is to answer pings numbered above `mark`, which name the successor.
    Telling {
        mark: u64,
        until: Millis,
    },
    /// A follower learns which voters are there, by pings numbered above `mark`.
    Asking {
        mark: u64,
        until: Millis,
        exit_at: Millis,
    },
    /// A follower gives up its vote. The voters are to answer pings numbered above `mark`, which say so.
    Withdrawing {
        mark: u64,
        until: Millis,
        exit_at: Millis,
    },
    Lingering {
        until: Millis,
    },
    Over,
}

impl Cluster {
    /// Prepares to shut down: refuses promotion, and hands any slots to a follower. Ends with
    /// [`Departed`](crate::Effect::Departed).
    pub fn leave(&mut self) {
        self.departure = Some(Departure::HandingOver { began: self.now });
        self.takeover = None;
        self.changed_myself();
        if !self.me.owns_slots() {
            self.ask_to_withdraw(self.now);
        }
    }

    /// `exit_at` is the earliest time at which the node is to exit.
    fn ask_to_withdraw(&mut self, exit_at: Millis) {
        if self.electorate().includes(&self.me) {
            self.departure = Some(Departure::Asking { mark: self.sequence, until: self.now + LAST_WORD, exit_at });
            self.ping_voters();
        } else {
            self.set_suffrage(Suffrage::Withdrawn);
            self.departure = Some(Departure::Lingering { until: exit_at });
        }
    }

    /// The shutdown is called off.
    pub fn stay(&mut self) {
        self.pending.announce |= self.departure.take().is_some();
        self.final_pause = None;
    }

    pub(crate) fn pursue_departure(&mut self) {
        if let Some(Departure::Asking { mark, until, exit_at }) = self.departure {
            if self.may_withdraw(mark) {
                self.set_suffrage(Suffrage::Withdrawn);
                self.departure =
                    Some(Departure::Withdrawing { mark: self.sequence, until: self.now + LAST_WORD, exit_at });
                self.ping_voters();
            } else if self.have_voters_answered(mark, until) {
                warn!("Too few other voters answer, so this node keeps its vote while it is away");
                self.departure = Some(Departure::Lingering { until: exit_at });
            }
        }
        if let Some(Departure::Withdrawing { mark, until, exit_at }) = self.departure
            && self.have_voters_answered(mark, until)
        {
            self.departure = Some(Departure::Lingering { until: exit_at });
        }
        match self.departure {
            Some(Departure::HandingOver { .. } | Departure::Closing { .. }) if !self.me.owns_slots() => {
                self.final_pause = None;
                self.departure = Some(Departure::Telling { mark: self.sequence, until: self.now + ATTEMPT });
                self.ping_voters();
            }
            Some(Departure::HandingOver { began }) => self.seek_successor(self.now - began),
            Some(Departure::Closing { mark, until }) => self.tell_final_offset(mark, until),
            Some(Departure::Telling { mark, until }) if self.now >= until || self.majority_has_answered(mark) => {
                self.ask_to_withdraw(self.now + LINGER);
            }
            Some(Departure::Lingering { until }) if self.now >= until + ATTEMPT => self.depart(),
            Some(Departure::Lingering { until }) if self.now >= until && !self.is_counted_on() => self.depart(),
            _ => {}
        }
    }

    fn have_voters_answered(&self, mark: u64, deadline: Millis) -> bool {
        let voters = self.electorate();
        self.now >= deadline || self.is_heard_by(mark, |peer| voters.includes(peer))
    }

    fn seek_successor(&mut self, waited: Millis) {
        if self.is_recovering() || self.shard_peers().next().is_none() {
            return self.depart();
        } else if waited >= ATTEMPT || self.standing == Standing::Minority || self.candidates().next().is_none() {
            warn!("No follower with a complete copy has taken over, so the shard waits for this node to return");
            self.stop_writes();
            self.set_suffrage(Suffrage::Withdrawn);
            return self.tell_final_offset(None, self.now + LAST_WORD);
        } else if let Some(successor) = self.choose_successor() {
            return self.hand_over(successor, true);
        }
        let is_behind = |peer: &Node| peer.copy_state().is_none_or(|state| state == CopyState::Behind);
        if waited >= CATCHING_UP && self.candidates().any(is_behind) {
            self.stop_writes();
        }
        let is_due = |peer: &&Node| peer.copy_state().is_none() && self.now - peer.contact.pong_received >= INQUIRY;
        let due: Vec<_> = self.candidates().filter(is_due).map(|peer| peer.id).collect();
        due.into_iter().for_each(|id| self.check_on(id));
    }

    /// The followers that would take over, once they are complete.
    fn candidates(&self) -> impl Iterator<Item = &Node> {
        self.followers_of(self.me.id).filter(|peer| peer.is_willing() && self.open_link(peer).is_some())
    }

    /// The follower that can take over soonest. A choice is kept while it is sound, since voters stick to theirs.
    fn choose_successor(&self) -> Option<NodeId> {
        let chosen = self.handover.as_ref().map(|handover| handover.successor);
        let merit =
            |peer: &&Node| (peer.says(|native| native.in_sync), Some(peer.id) == chosen, peer.offset, Reverse(peer.id));
        self.candidates().filter(|peer| self.is_complete(peer)).max_by_key(merit).map(|peer| peer.id)
    }

    /// Whether this primary's offset is the one that it will exit with.
    pub(crate) fn has_stopped_writes(&self) -> bool {
        self.final_pause.is_some() && self.replication.paused == self.final_pause
    }

    fn stop_writes(&mut self) {
        self.final_pause = Some(self.pause().unwrap_or_else(|| PauseId(self.next_serial())));
    }

    fn tell_final_offset(&mut self, mut mark: Option<u64>, until: Millis) {
        let (me, voters) = (self.me.id, self.electorate());
        let is_concerned = |peer: &Node| voters.includes(peer) || peer.primary() == Some(me);
        if mark.is_none() && self.has_stopped_writes() {
            mark = Some(self.sequence);
            self.ping_all(is_concerned);
        }
        self.departure = Some(Departure::Closing { mark, until });
        if mark.is_some_and(|mark| self.is_heard_by(mark, is_concerned)) || self.now >= until {
            self.depart();
        } else {
            self.wake_at(self.now + POLL);
        }
    }

    /// Whether those of these peers that are within reach have answered a ping numbered above `mark`.
    fn is_heard_by(&self, mark: u64, is_concerned: impl Fn(&Node) -> bool) -> bool {
        let mut within_reach = self.peers.values().filter(|peer| peer.is_fine() && self.open_link(peer).is_some());
        within_reach.all(|peer| !is_concerned(peer) || peer.contact.acknowledged > mark)
    }

    fn depart(&mut self) {
        self.departure = Some(Departure::Over);
        self.pending.departed = true;
    }
}

impl Node {
    /// Whether this primary has shut down with acknowledged writes beyond this offset, and does not serve again yet.
    ///
    /// A crash may cost the writes that were on their way, but an orderly stop must not. Under `write-ack replica` the
    /// in-sync set sees to that, and the end of the log may be writes that nobody was told of.
    pub(crate) fn has_left_with_more_than(&self, offset: u64) -> bool {
        self.contact.final_offset > offset
    }

    /// Takes in its newest header, and says whether nodes.conf must be saved. The offset outlasts that node's restart,
    /// during which it still counts as failed. Once it is final it outlasts ours too, since a rollout restarts every
    /// voter.
    pub(crate) fn note_final_offset(&mut self) -> bool {
        if self.says(|native| native.loading || native.recovering) {
            return false;
        }
        let is_leaving = self.is_primary() && self.says(|native| native.leaving && !native.keeps_in_sync_set);
        self.contact.final_offset = if is_leaving { self.offset } else { 0 };
        let is_settled = !is_leaving || self.says(|native| native.is_closed);
        is_settled
            && std::mem::replace(&mut self.saved_final_offset, self.contact.final_offset) != self.contact.final_offset
    }
}
