//! A primary's care of its in-sync set: members follow the followers' pace, and witnesses the voters. One change is
//! under way at a time.

use std::collections::BTreeSet;
use std::fmt::Display;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::{Outcome, Quorum};
use tracing::warn;

use super::InSyncSet;
use super::pace::POLL;
use super::prepare::{self, Verdict};
use super::record::list;
use crate::health::Standing;
use crate::recovery::QUIET_WAIT;
use crate::{Cluster, Millis};

/// In a larger cluster, a shard's witnesses are the voters whose ids follow its primary's.
const MAX_WITNESSES: usize = 31;
/// With fewer primaries, the rest are no majority once one is gone.
const MIN_PRIMARIES_TO_FAIL_OVER: usize = 3;

const NO_WITNESSES: &str = "a follower is to leave the in-sync set, and a majority has not saved that. \
    CLUSTER FAILOVER FORCE here does without them";
const NO_ARBITER: &str = "a follower is to leave the in-sync set, and the arbiter has not released it. \
    CLUSTER RELEASE here does that";

/// The change that is under way.
#[derive(Default)]
pub(super) struct Change {
    has_taken_effect: bool,
    since: Option<Millis>,
    released: BTreeSet<NodeId>,
}

impl Cluster {
    pub(super) fn lead(&mut self) {
        let Some(set) = self.newest_in_sync_set().filter(|_| self.keeps_in_sync_set()).cloned() else {
            if self.recovery.is_none() && (self.standing == Standing::Member || !self.me.owns_slots()) {
                self.decree(false);
            }
            return;
        };
        let is_expected = self.handover.as_ref().is_some_and(|handover| handover.successor == set.term.author);
        if set.term.author != self.me.id && self.in_sync.leadership.is_some() && !is_expected {
            warn!("Node {} has written a newer in-sync set, so this node stops serving", set.term.author);
            self.resign();
        }
        if self.in_sync.leadership.is_none() {
            let offset = self.restart.loaded.map_or(self.replication.offset, |loaded| loaded.offset);
            self.in_sync.prepare.offset.get_or_insert(offset);
        }
        self.dismiss_laggards();
        let term = self.in_sync.prepare.term;
        if term == Some(set.term) && self.register().is_some_and(|register| register.promised == set.term) {
            return self.keep_up(set);
        } else if self.in_sync.leadership.is_some() && self.handover.is_some() {
            // The rival is its own successor.
            return;
        }
        let verdict = self.pursue_prepare();
        let candidate = match verdict {
            Verdict::Yield(id) => self.peers.get(&id).filter(|peer| peer.primary() == Some(self.me.id)),
            _ => None,
        };
        self.in_sync.prepare.is_yielding = candidate.is_some();
        if let Some(candidate) = candidate {
            self.hand_over(candidate.id, true);
        } else if let (Verdict::Entitled, Some(term)) = (verdict, self.in_sync.prepare.term) {
            // The others have yet to join this node's history, unless it has been leading them all along.
            let kept = self.in_sync.leadership.as_ref().map_or(BTreeSet::new(), |_| set.members.clone());
            let members: BTreeSet<_> = kept.into_iter().chain([self.me.id]).collect();
            let leaving = set.copies().filter(|id| !members.contains(id)).copied().collect();
            self.propose(InSyncSet { term, version: 0, members, leaving, ..set });
        }
    }

    /// A follower has just taken over. Without a prepare phase behind it, that was by order or before there was an
    /// in-sync set.
    pub(crate) fn inherit_in_sync_set(&mut self, by_order: bool) {
        if self.settings.replica_acks && (by_order || self.in_sync.prepare.term.is_none()) {
            self.decree(by_order);
        }
    }

    /// Starts an in-sync set without asking anyone.
    pub(crate) fn decree(&mut self, by_order: bool) {
        let (term, members) = (self.term_after(by_order.into()), BTreeSet::from([self.me.id]));
        let alone = Quorum { voters: members.clone(), tie_breakers: None };
        let witnesses = self.wanted_witnesses(&alone).unwrap_or(alone);
        let set =
            InSyncSet { term, version: 0, members, leaving: BTreeSet::new(), witnesses, former: Quorum::default() };
        self.resign();
        self.in_sync.prepare.term = Some(term);
        self.in_sync.shard = Some(self.shard());
        self.propose(set.clone());
        self.take_effect(&set);
        self.changed_myself();
    }

    fn propose(&mut self, set: InSyncSet) {
        // Those that it no longer names hear of it once, so that they need not stay for its sake.
        let named: BTreeSet<_> =
            self.in_sync_set().into_iter().chain([&set]).flat_map(InSyncSet::named).copied().collect();
        self.in_sync.change = Change::default();
        self.set_register(set.term, Some(set));
        self.tell(named);
        self.wake_at(self.now + POLL);
    }

    fn keep_up(&mut self, set: InSyncSet) {
        let followers = self.followers_of(self.me.id).map(|follower| follower.id);
        let audience = set.named().copied().chain(followers).filter(|id| !self.has_accepted(*id, &set));
        self.tell(audience.collect::<Vec<_>>());
        if let Some(obstacle) = self.hindrance(&set) {
            let since = *self.in_sync.change.since.get_or_insert(self.now);
            let holds_writes_up = !set.leaving.is_empty() || self.in_sync.leadership.is_none();
            self.in_sync.is_tied = self.now - since > QUIET_WAIT && self.count_acceptances(&set) == Outcome::Tied;
            return self.set_obstacle((holds_writes_up && self.now - since > QUIET_WAIT).then_some(obstacle));
        }
        self.take_effect(&set);
        let (members, version) = (self.wanted_members(), set.version + 1);
        let leaving: BTreeSet<_> = set.members.difference(&members).copied().collect();
        // A follower that holds writes up does not wait for new witnesses to answer.
        let wanted = self.wanted_witnesses(&set.witnesses).filter(|it| *it != set.witnesses && leaving.is_empty());
        if members != set.members || wanted.is_some() || !set.is_settled() {
            let (witnesses, former) = match wanted {
                Some(wanted) => (wanted, set.witnesses),
                None => (set.witnesses, Quorum::default()),
            };
            self.propose(InSyncSet { term: set.term, version, members, leaving, witnesses, former });
        }
    }

    /// A node that has been forgotten will answer no rival either.
    fn count_acceptances(&self, set: &InSyncSet) -> Outcome {
        self.count_witnesses(set, |id| self.has_accepted(id, set) || self.bans.contains_key(&id))
    }

    /// Why the in-sync set has not taken effect.
    fn hindrance(&self, set: &InSyncSet) -> Option<&'static str> {
        if self.in_sync.change.has_taken_effect {
            None
        } else if self.count_acceptances(set) != Outcome::Won {
            Some(NO_WITNESSES)
        } else {
            self.unreleased(set).next().map(|_| NO_ARBITER)
        }
    }

    /// Where the voters cannot replace a primary an arbiter does, which must know who has left. It also asks the
    /// candidate, so one that knows of its own leaving needs no release.
    ///
    /// Once followers are witnesses, no release is needed. A member that missed that change would still offer itself
    /// to the arbiter on the old terms, so the change waits until each has accepted it or has been released.
    fn unreleased<'a>(&'a self, set: &'a InSyncSet) -> impl Iterator<Item = &'a NodeId> {
        let is_few = self.owners().count() < MIN_PRIMARIES_TO_FAIL_OVER && !set.quorums().all(Quorum::counts_followers);
        let applies = self.settings.has_arbiter && is_few && !self.in_sync.prepare.is_ordered;
        let members = set.members.iter().filter(|_| set.witnesses.counts_followers());
        set.leaving.iter().chain(members).filter(move |id| {
            let is_released = self.in_sync.change.released.contains(id) || self.bans.contains_key(id);
            applies && !is_released && !self.has_accepted(**id, set)
        })
    }

    /// Whether `CLUSTER FAILOVER FORCE` has a wait of this primary's to end.
    pub(crate) fn waits_for_in_sync_set(&self) -> bool {
        self.awaits_in_sync_set() || (self.in_sync.leadership.is_some() && self.obstacle.is_some())
    }

    /// The arbiter's word that it will not promote this follower.
    pub(crate) fn release(&mut self, id: NodeId) -> Result<(), String> {
        let set = self.in_sync_set().filter(|set| Some(set.term) == self.in_sync.prepare.term);
        let is_changing_over = |set: &InSyncSet| set.witnesses.counts_followers() && !set.former.is_empty();
        if !set.is_some_and(|set| set.leaving.contains(&id) || (is_changing_over(set) && set.members.contains(&id))) {
            return Err(format!("ERR Node {id} is not leaving this node's in-sync set"));
        }
        self.in_sync.change.released.insert(id);
        Ok(())
    }

    fn take_effect(&mut self, set: &InSyncSet) {
        if std::mem::replace(&mut self.in_sync.change.has_taken_effect, true) {
            return;
        }
        if self.in_sync.leadership.is_none() && self.departure.is_none() {
            // Any offer that it has made is void, since the follower's prepare phase would now fail.
            self.handover = None;
        }
        self.adopt_members(set);
        self.end_restart();
        let prepare = &mut self.in_sync.prepare;
        (prepare.is_ordered, prepare.is_yielding, prepare.offset, prepare.began) = (false, false, None, None);
        self.set_position(true, set.term.number);
        self.set_obstacle(None);
    }

    /// `None` until it is known which voters are Slotwise nodes. A node that may yet become a follower troubles none.
    fn wanted_witnesses(&self, present: &Quorum) -> Option<Quorum> {
        if self.me.owns_slots() && self.electorate().counts_followers() {
            return Some(self.quorum());
        }
        let me = self.me.id;
        let is_needed = self.me.owns_slots() || self.followers_of(me).next().is_some();
        let ring = self.peers.range(me..).chain(self.peers.range(..me)).map(|(_, peer)| peer);
        let mut wanted = BTreeSet::from([me]);
        for voter in ring.filter(|peer| is_needed && peer.owns_slots()) {
            if wanted.len() == MAX_WITNESSES {
                break;
            } else if voter.native.is_some() || present.voters.contains(&voter.id) {
                wanted.insert(voter.id);
            } else if voter.contact.heard == 0 {
                return None;
            }
        }
        Some(Quorum { voters: wanted, tie_breakers: None })
    }

    /// The lines of `CLUSTER INFO`.
    pub(crate) fn report_in_sync_set(&self, field: &mut impl FnMut(&str, &dyn Display)) {
        let Some(set) = self.in_sync_set().filter(|_| self.settings.replica_acks) else { return };
        field("cluster_in_sync", &u8::from(self.is_in_sync()));
        if let Some(leadership) = &self.in_sync.leadership {
            let followers: Vec<_> = leadership.in_sync.intersection(&set.members).collect();
            field("cluster_in_sync_followers", &followers.len());
            field("cluster_in_sync_follower_ids", &list(followers));
        }
        if Some(set.term) == self.in_sync.prepare.term && !self.in_sync.change.has_taken_effect {
            field("cluster_awaiting_release_of", &list(self.unreleased(set)));
        }
        let lacks_only_witnesses = matches!(self.obstacle, Some(NO_WITNESSES | prepare::NO_WITNESSES));
        if let Some(newest) = self.newest_in_sync_set().filter(|_| lacks_only_witnesses) {
            field("cluster_awaiting_witnesses", &list(&newest.witnesses.voters));
            field("cluster_awaiting_former_witnesses", &list(&newest.former.voters));
        }
    }
}
