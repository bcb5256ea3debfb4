//! Planned failover, which loses nothing: the primary pauses writes, and a follower catches up and is elected.
//!
//! Either side can start it: the follower on `CLUSTER FAILOVER`, the primary when it shuts down or finds itself behind.
//!
//! A handover that fails costs ten seconds of writes, since the primary must outwait the follower's election. So writes
//! pause only for a follower that is complete, and after a failure that follower may not ask again for a while.

use slotwise_protocol::NodeId;
use tracing::{info, warn};

use crate::message::{Body, Header, Holding};
use crate::node::Node;
use crate::{Cluster, Millis, PauseId};

/// How long a follower tries to take over.
pub(crate) const ATTEMPT: Millis = 5000;
/// How long a primary tells its follower that it is paused.
const OFFER: Millis = 4000;
/// How long the pause outlasts the offer: until an attempt that began at its last moment is over.
const PAUSE_MARGIN: Millis = ATTEMPT + 1000;
/// How often a paused primary repeats its offer, and asks the voters whether it has been replaced.
const REMINDER: Millis = 250;
/// How often offsets are compared while one side waits for the other.
pub(crate) const POLL: Millis = 1;
/// How long a follower whose handover has failed may not ask for another. It doubles with each failure, up to the
/// second.
const FIRST_BACKOFF: Millis = 30_000;
const MAX_BACKOFF: Millis = 600_000;

/// The primary's side.
pub(crate) struct Handover {
    pub pause: PauseId,
    pub successor: NodeId,
    /// This node wants the handover, and the follower has yet to hear of it.
    volunteered: bool,
    /// The pause has been for another follower too, which may still be counting on it.
    is_shared: bool,
    began: Millis,
    offer_until: Millis,
    remind_at: Millis,
}

/// The follower's side.
pub(crate) struct Takeover {
    deadline: Millis,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitingCompleteness,
    AwaitingPause,
    CatchingUp { to: u64 },
    Ready,
}

impl Cluster {
    /// Begins a planned failover on a follower. A forced one does without the primary.
    pub(crate) fn start_takeover(&mut self, forced: bool) {
        let stage = if forced { Stage::Ready } else { Stage::AwaitingCompleteness };
        self.takeover = Some(Takeover { deadline: self.now + ATTEMPT, stage });
        self.candidacy = None;
        self.order_succession(forced);
    }

    pub(crate) fn note_pause(&mut self, header: &Header) {
        if !header.paused || self.me.primary() != Some(header.sender) {
            return;
        }
        let stage = Stage::CatchingUp { to: header.offset };
        match &mut self.takeover {
            Some(takeover) if takeover.stage != Stage::Ready => takeover.stage = stage,
            None if header.native.is_some_and(|native| native.handing_over) && !self.me.no_failover => {
                info!("The primary asks this node to take over");
                self.takeover = Some(Takeover { deadline: self.now + ATTEMPT, stage });
            }
            _ => {}
        }
    }

    /// Moves a planned failover on, and says whether it is time to ask for votes.
    pub(crate) fn takeover_is_due(&mut self) -> bool {
        if self.takeover.take_if(|takeover| self.now >= takeover.deadline).is_some() {
            warn!("The planned failover has timed out. As for this node, {}", self.copy_state().describe());
        }
        let Some(Takeover { deadline, stage }) = self.takeover else { return false };
        // A primary that has restarted hands over to whichever follower holds the most, complete or not.
        let has_restarted = self.my_primary().is_some_and(|primary| primary.says(|native| native.recovering));
        let is_complete = self.copy_state().is_complete();
        match stage {
            Stage::AwaitingCompleteness if is_complete || has_restarted => {
                self.takeover = Some(Takeover { deadline: self.now + ATTEMPT, stage: Stage::AwaitingPause });
                let primary = self.me.primary();
                self.send(self.links_to(|peer| Some(peer.id) == primary), Body::PauseRequest);
            }
            Stage::CatchingUp { to } => {
                // Offsets compare only within one history, which a complete copy proves. A primary that has restarted
                // has chosen this node, and has written nothing since. Its files may be from an earlier generation
                // with a higher offset. Or they may be from a later one that never had a write acknowledged.
                let has_all = if has_restarted {
                    let generation = self.my_primary().map_or(0, |primary| primary.version().generation);
                    let is_later = generation > 0 && self.replication.generation > generation;
                    self.holding > Holding::Nothing && (is_later || self.replication.offset >= to)
                } else {
                    is_complete && self.replication.held >= Some(to)
                };
                if has_all {
                    self.takeover = Some(Takeover { deadline, stage: Stage::Ready });
                    return true;
                }
                self.wake_at(self.now + POLL);
            }
            _ => {}
        }
        stage == Stage::Ready
    }

    pub(crate) fn receive_pause_request(&mut self, id: NodeId) {
        let Some(follower) = self.peers.get(&id).filter(|peer| peer.primary() == Some(self.me.id)) else { return };
        if !self.me.is_primary() || self.loading {
            return;
        }
        let refusal = if self.is_recovering() {
            None
        } else if !self.is_complete(follower) {
            Some("its copy is not complete")
        } else if self.now < follower.contact.handover_barred_until {
            Some("its last attempt has failed only lately")
        } else if self.handover.as_ref().is_some_and(|handover| self.now - handover.began > OFFER) {
            Some("they have been paused for another attempt for too long already")
        } else {
            None
        };
        match refusal {
            Some(reason) => warn!("Writes are not paused for the failover of {follower}: {reason}"),
            None => self.hand_over(id, false),
        }
    }

    /// Pauses writes for this follower, or keeps them paused.
    pub(crate) fn hand_over(&mut self, successor: NodeId, volunteered: bool) {
        let pause = self.pause().unwrap_or_else(|| PauseId(self.next_serial()));
        let began = self.handover.as_ref().map_or(self.now, |old| old.began);
        let going_on = self.handover.as_ref().filter(|old| volunteered && old.successor == successor);
        let remind_at = going_on.map_or(self.now, |old| old.remind_at);
        if going_on.is_none() {
            info!("Pausing writes so that {successor} can take over");
        }
        let is_shared = self.handover.as_ref().is_some_and(|old| old.is_shared || old.successor != successor);
        let offer_until = self.now + OFFER;
        self.handover = Some(Handover { pause, successor, volunteered, is_shared, began, offer_until, remind_at });
    }

    fn back_off(&mut self, follower: NodeId) {
        let Some(contact) = self.peers.get_mut(&follower).map(|peer| &mut peer.contact) else { return };
        contact.handover_barred_until = self.now + MAX_BACKOFF.min(FIRST_BACKOFF << contact.failed_handovers.min(8));
        contact.failed_handovers = contact.failed_handovers.saturating_add(1);
    }

    /// If writes stand still for this follower to take over: whether that was our own idea.
    pub(crate) fn offer_to(&self, follower: NodeId) -> Option<bool> {
        let handover = self.handover.as_ref().filter(|handover| handover.successor == follower)?;
        let holds = self.replication.paused == Some(handover.pause) && self.now < handover.offer_until;
        (holds && self.is_drained()).then_some(handover.volunteered)
    }

    pub(crate) fn pursue_handover(&mut self) {
        // A follower that is shutting down has given its attempt up.
        let has_withdrawn = |id| self.peers.get(&id).is_some_and(|peer| peer.says(|native| native.leaving));
        let is_over = |handover: &mut Handover| {
            self.now >= handover.offer_until + PAUSE_MARGIN
                || (!handover.volunteered && !handover.is_shared && has_withdrawn(handover.successor))
        };
        if let Some(failed) = self.handover.take_if(is_over) {
            warn!("No follower has taken over, so writes go on");
            if !failed.volunteered && !has_withdrawn(failed.successor) {
                self.back_off(failed.successor);
            }
        }
        let is_drained = self.is_drained();
        let Some(handover) = &mut self.handover else { return };
        if self.replication.paused != Some(handover.pause) || !is_drained {
            return self.wake_at(self.now + POLL);
        }
        if self.now >= handover.remind_at {
            handover.remind_at = self.now + REMINDER;
            let successor = handover.successor;
            self.ping(successor);
            let voters = self.electorate();
            self.select(|peer| voters.includes(peer)).into_iter().for_each(|voter| self.check_on(voter));
            self.prompt_redis_successor(successor);
        }
    }

    /// The bus has no way to ask a Redis follower to take over, except to declare its primary failed.
    fn prompt_redis_successor(&mut self, id: NodeId) {
        let caught_up = |peer: &Node| peer.native.is_none() && peer.offset >= self.my_offset();
        if self.offer_to(id) == Some(true) && self.peers.get(&id).is_some_and(caught_up) {
            self.broadcast(Body::Fail(self.me.id));
        }
    }
}
