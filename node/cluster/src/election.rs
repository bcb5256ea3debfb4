//! A follower's part in the election that replaces its primary.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use slotwise_protocol::quorum::Outcome;
use slotwise_protocol::{CopyState, Epoch, NodeId};
use tracing::info;

use crate::message::{Body, Header, Holding, Native};
use crate::node::{Health, Node};
use crate::{Cluster, Millis};

/// The longest wait for the rest of the primary's stream and for the other followers' offsets.
const SETTLE: Millis = 100;
/// The head start of a follower over the next best one.
const RANK_STEP: Millis = 1000;
/// Redis voters learn of a failure by broadcast or gossip, which this gives time for.
const REDIS_DELAY: Millis = 500;
/// The wait for votes before the second round. It doubles with each round.
const FIRST_RETRY: Millis = 100;
/// The least time for which the votes of a round count.
const MIN_BALLOT_LIFE: Millis = 2000;
/// The spread of the times at which candidates that chose the same epoch try again.
const RIVAL_SPREAD: Millis = 30;
/// For how long a verdict of failure is new enough to be repeated to voters that may not have it yet.
const VERDICT_NEWS: Millis = 500;

const NO_DATA: &str = "the primary has failed, and this follower holds no copy of its data. \
    CLUSTER FAILOVER FORCE here gives that data up";
const OLD_DATA: &str = "the primary has failed, and this follower's copy may be out of date \
    (see cluster-replica-validity-factor). CLUSTER FAILOVER FORCE here accepts that";
const BEHIND: &str = "the primary has failed, and this follower is too far behind it. \
    CLUSTER FAILOVER FORCE here gives up the writes that it lacks";
const DIVERGED: &str = "the primary has failed, and this follower could not run one of its writes. \
    CLUSTER FAILOVER FORCE here gives up that write and all later ones";
const NOT_PERSISTED: &str = "the primary has failed, and this follower's append-only file does not hold its data. \
    CLUSTER FAILOVER FORCE here accepts that a restart would lose it";
const NO_MAJORITY: &str = "the primary has failed, and a majority has not voted for this follower. \
    CLUSTER FAILOVER TAKEOVER here does without them";

pub(crate) struct Candidacy {
    began: Millis,
    /// Pings numbered above this were sent after it began.
    mark: u64,
    /// The primary's epoch that the requests name. Voters refuse an old one.
    claimed_epoch: Epoch,
    planned: bool,
    /// Its votes may be counted with the casting vote.
    breaks_tie: bool,
    rounds: u32,
    next_round: Millis,
    /// A slow vote still counts for its own round, so a quick retry throws nothing away.
    ballots: BTreeMap<Epoch, Ballot>,
}

struct Ballot {
    expires: Millis,
    votes: BTreeSet<NodeId>,
}

impl Cluster {
    pub(crate) fn pursue_election(&mut self) {
        let planned = self.takeover_is_due();
        let Some(primary) = self.my_primary() else { return };
        let (epoch, failed) = (primary.config_epoch, primary.is_replaceable() && !self.me.no_failover);
        let called_for = (planned || (failed && primary.owns_slots())) && self.departure.is_none() && !self.loading;
        let obstacle = if called_for && !planned { self.unfitness() } else { None };
        if !called_for || obstacle.is_some() {
            self.candidacy = None;
            self.resign();
            return self.set_obstacle(obstacle);
        } else if !planned {
            self.order_succession(false);
        }
        let breaks_tie = self.needs_casting_vote();
        let grounds = (epoch, planned, breaks_tie);
        if self.candidacy.as_ref().is_none_or(|it| (it.claimed_epoch, it.planned, it.breaks_tie) != grounds) {
            self.stand(epoch, planned, breaks_tie);
        }
        match self.next_round() {
            Some(due) if self.now < due => self.wake_at(due),
            Some(_) if self.is_pledged_to_sibling() => {}
            Some(_) if self.may_stand(planned) => self.request_votes(),
            _ => {}
        }
    }

    fn is_pledged_to_sibling(&self) -> bool {
        self.my_primary().is_some_and(|primary| self.is_pledged_against(primary, self.me.id))
    }

    /// Why this follower's data must not become the shard's without an order.
    ///
    /// Its copy must have been complete until the primary failed. How far it is behind does not matter under `write-ack
    /// replica`, where the in-sync set proves that it has every committed write, nor where
    /// `cluster-replica-validity-factor 0` asks for a failover at any price.
    pub(crate) fn unfitness(&self) -> Option<&'static str> {
        let settings = &self.settings;
        let timeouts = settings.node_timeout.saturating_mul(settings.replica_validity_factor.saturating_add(1));
        let limit = timeouts.saturating_add(settings.replication_ping_period);
        let offset = self.replication.offset;
        match self.copy_state() {
            _ if self.holding == Holding::Nothing => Some(NO_DATA),
            CopyState::Diverged => Some(DIVERGED),
            CopyState::NotPersisted => Some(NOT_PERSISTED),
            _ if self.my_primary().is_some_and(|primary| primary.has_left_with_more_than(offset)) => Some(BEHIND),
            _ if settings.replica_validity_factor == 0 || self.is_bound_by_in_sync_set() => None,
            _ if self.has_more_than_a_fit_sibling() => None,
            CopyState::Behind => Some(BEHIND),
            state if state.was_complete() && self.age_of_copy().is_some_and(|age| age <= limit) => None,
            _ => Some(OLD_DATA),
        }
    }

    /// A follower that has restarted cannot tell how much it has missed. But if it stayed out, a sibling with less that
    /// takes itself for complete would be elected, and would wipe it.
    fn has_more_than_a_fit_sibling(&self) -> bool {
        let is_fit = |peer: &Node| peer.is_willing() && peer.copy_state().is_some_and(CopyState::was_complete);
        let has_less = |peer: &Node| peer.version().compare(self.me.version()) == Ordering::Less;
        self.holding == Holding::Current && self.siblings().any(|peer| is_fit(peer) && has_less(peer))
    }

    /// The other followers of this node's primary.
    fn siblings(&self) -> impl Iterator<Item = &Node> {
        self.peers.values().filter(|peer| peer.primary() == self.me.primary())
    }

    /// How long this follower lets a sibling go first.
    fn head_start_of(&self, sibling: &Node) -> Millis {
        let standing = |node: &Node| (node.says(|it| it.in_sync), node.holding());
        let order = standing(sibling).cmp(&standing(&self.me)).then(sibling.version().compare(self.me.version()));
        match sibling.copy_state() {
            _ if !sibling.is_electable() || order.then(self.me.id.cmp(&sibling.id)) == Ordering::Less => 0,
            // One that has just started may need the node timeout to notice the failure.
            Some(CopyState::NotSynced) if order == Ordering::Greater => RANK_STEP + 2 * self.settings.node_timeout,
            _ => RANK_STEP,
        }
    }

    fn stand(&mut self, claimed_epoch: Epoch, planned: bool, breaks_tie: bool) {
        let delay = if planned || self.voters_are_native() { 0 } else { REDIS_DELAY + self.rng.u64(..REDIS_DELAY) };
        self.candidacy = Some(Candidacy {
            began: self.now,
            mark: self.sequence,
            claimed_epoch,
            planned,
            breaks_tie,
            rounds: 0,
            next_round: self.now + delay,
            ballots: BTreeMap::new(),
        });
        let primary = self.me.primary();
        self.ping_all(|peer| peer.primary() == primary);
    }

    /// The first round waits until the followers know each other's offsets, and then lets the best one go first.
    fn next_round(&self) -> Option<Millis> {
        let candidacy = self.candidacy.as_ref()?;
        let fenced_at = self.my_primary().filter(|_| candidacy.breaks_tie).map_or(0, |primary| self.fenced_at(primary));
        let earliest = candidacy.next_round.max(fenced_at);
        if candidacy.planned || candidacy.rounds > 0 {
            return Some(earliest);
        }
        let head_starts: Millis = self.siblings().map(|sibling| self.head_start_of(sibling)).sum();
        let has_answered = |sibling: &Node| !sibling.is_fine() || sibling.contact.acknowledged > candidacy.mark;
        let settled = !self.is_linked() && self.siblings().all(has_answered);
        Some(earliest.max(candidacy.began + if settled { 0 } else { SETTLE }) + head_starts)
    }

    fn request_votes(&mut self) {
        let (now, native) = (self.now, self.voters_are_native());
        let life = MIN_BALLOT_LIFE.max(2 * self.settings.node_timeout);
        let Some(candidacy) = &mut self.candidacy else { return };
        // Redis voters refuse a second vote about one primary for as long as a ballot lives.
        let timeout = if native { life.min(FIRST_RETRY << candidacy.rounds.min(16)) } else { life + REDIS_DELAY };
        self.current_epoch = self.current_epoch.next();
        // Where followers vote, this is its vote for itself.
        self.last_vote = self.current_epoch;
        self.pending.save = true;
        candidacy.ballots.retain(|_, ballot| ballot.expires > now);
        candidacy.ballots.insert(self.current_epoch, Ballot { expires: now + life, votes: BTreeSet::new() });
        candidacy.rounds += 1;
        candidacy.next_round = now + timeout + self.rng.u64(..=timeout / 2);
        let (planned, next_round, overdue) = (candidacy.planned, candidacy.next_round, now - candidacy.began > life);
        let breaks_tie = candidacy.breaks_tie;
        self.wake_at(next_round);
        self.set_obstacle((overdue && !planned).then_some(NO_MAJORITY));

        info!("Asking for votes in epoch {}", self.current_epoch);
        if let Some(primary) = self.my_primary()
            && matches!(primary.health, Health::Failed { since } if now - since < VERDICT_NEWS)
        {
            let voters = self.electorate();
            self.send(self.links_to(|peer| voters.includes(peer)), Body::Fail(primary.id));
        }
        self.send_with(self.links_to(|_| true), Body::VoteRequest, |header| {
            header.planned = planned;
            header.native = header.native.map(|native| Native { breaks_tie, ..native });
        });
        self.conclude_ballot(self.current_epoch);
    }

    /// Followers of different primaries that ask in one epoch split the votes. All but the smallest id ask again soon.
    pub(crate) fn note_rival(&mut self, request: &Header) {
        let gives_way = request.sender < self.me.id && request.primary != self.me.primary();
        if gives_way
            && self.voters_are_native()
            && let Some(candidacy) = &mut self.candidacy
            && candidacy.ballots.last_key_value().is_some_and(|(epoch, _)| *epoch == request.current_epoch)
        {
            candidacy.next_round = candidacy.next_round.min(self.now + self.rng.u64(RIVAL_SPREAD / 3..=RIVAL_SPREAD));
        }
    }

    pub(crate) fn count_vote(&mut self, vote: &Header) {
        // The grounds for standing may have gone since the last batch of effects.
        self.pursue_election();
        let epoch = vote.current_epoch;
        let Some(ballot) = self.candidacy.as_mut().and_then(|candidacy| candidacy.ballots.get_mut(&epoch)) else {
            return;
        };
        ballot.votes.insert(vote.sender);
        self.conclude_ballot(epoch);
    }

    fn conclude_ballot(&mut self, epoch: Epoch) {
        let Some(candidacy) = &self.candidacy else { return };
        let Some(ballot) = candidacy.ballots.get(&epoch).filter(|ballot| ballot.expires > self.now) else { return };
        let agrees = |voter: &Node| voter.id == self.me.id || ballot.votes.contains(&voter.id);
        if self.tally(agrees) == Outcome::Won || (candidacy.breaks_tie && self.is_quorum(agrees)) {
            debug_assert!(self.takeover.is_some() || self.unfitness().is_none(), "an unfit follower is elected");
            self.me.config_epoch = epoch;
            self.replace_primary(false);
        }
    }
}
