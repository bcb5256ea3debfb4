//! Planned failover, which loses nothing: the primary pauses writes, and a follower catches up and is elected.
//!
//! Either side can start it: the follower on `CLUSTER FAILOVER`, the primary when it shuts down or finds itself behind.

use std::cmp::Reverse;

use slotwise_protocol::NodeId;
use tracing::{info, warn};

use crate::health::Standing;
use crate::message::{Body, Header, Holding};
use crate::node::Node;
use crate::{Cluster, Millis, PauseId};

/// How long a follower tries to take over.
const ATTEMPT: Millis = 5000;
/// How long a primary tells its follower that it is paused.
const OFFER: Millis = 4000;
/// How long the pause outlasts the offer: until an attempt that began at its last moment is over.
const PAUSE_MARGIN: Millis = ATTEMPT + 1000;
/// How often a paused primary repeats its offer, and asks the voters whether it has been replaced.
const REMINDER: Millis = 250;
/// How often offsets are compared while one side waits for the other.
const POLL: Millis = 1;
/// How long a node that has handed over goes on redirecting clients.
const LINGER: Millis = 200;

/// The primary's side.
pub(crate) struct Handover {
    pub pause: PauseId,
    pub successor: NodeId,
    /// This node wants the handover, and the follower has yet to hear of it.
    volunteered: bool,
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
    AwaitingPause,
    CatchingUp { to: u64 },
    Ready,
}

#[derive(Clone, Copy)]
pub(crate) enum Departure {
    HandingOver {
        deadline: Millis,
    },
    /// A majority is to answer pings numbered above `mark`, which name the successor.
    Telling {
        mark: u64,
        deadline: Millis,
    },
    Lingering {
        until: Millis,
    },
    Over,
}

impl Cluster {
    /// Begins a planned failover on a follower. A forced one does without the primary.
    pub(crate) fn start_takeover(&mut self, forced: bool) {
        let stage = if forced { Stage::Ready } else { Stage::AwaitingPause };
        self.takeover = Some(Takeover { deadline: self.now + ATTEMPT, stage });
        self.candidacy = None;
        self.order_succession(forced);
        if !forced {
            let primary = self.me.primary();
            self.send(self.links_to(|peer| Some(peer.id) == primary), Body::PauseRequest);
        }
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
            warn!("The planned failover has timed out");
        }
        let Some(Takeover { deadline, mut stage }) = self.takeover else { return false };
        if let Stage::CatchingUp { to } = stage {
            // Offsets compare only within one history. A live link proves that, and so does a primary that has
            // written nothing since it restarted.
            let restarted = self.my_primary().is_some_and(|primary| primary.says(|native| native.recovering));
            let comparable = self.is_linked() || (restarted && self.holding > Holding::Nothing);
            if comparable && self.replication.offset >= to {
                stage = Stage::Ready;
                self.takeover = Some(Takeover { deadline, stage });
            } else {
                self.wake_at(self.now + POLL);
            }
        }
        stage == Stage::Ready
    }

    pub(crate) fn receive_pause_request(&mut self, follower: NodeId) {
        let is_ours = self.peers.get(&follower).is_some_and(|peer| peer.primary() == Some(self.me.id));
        if is_ours && self.me.is_primary() && !self.loading {
            self.hand_over(follower, false);
        }
    }

    /// Pauses writes for this follower, or keeps them paused.
    pub(crate) fn hand_over(&mut self, successor: NodeId, volunteered: bool) {
        let pause = match &self.handover {
            Some(handover) => handover.pause,
            None => PauseId(self.next_serial()),
        };
        let going_on = self.handover.as_ref().filter(|old| volunteered && old.successor == successor);
        let remind_at = going_on.map_or(self.now, |old| old.remind_at);
        if going_on.is_none() {
            info!("Pausing writes so that {successor} can take over");
        }
        self.handover = Some(Handover { pause, successor, volunteered, offer_until: self.now + OFFER, remind_at });
    }

    /// If writes stand still for this follower to take over: whether that was our own idea.
    pub(crate) fn offer_to(&self, follower: NodeId) -> Option<bool> {
        let handover = self.handover.as_ref().filter(|handover| handover.successor == follower)?;
        let holds = self.replication.paused == Some(handover.pause) && self.now < handover.offer_until;
        (holds && self.is_drained()).then_some(handover.volunteered)
    }

    pub(crate) fn pursue_handover(&mut self) {
        // A follower that is shutting down has dropped its bid.
        let has_withdrawn = |id| self.peers.get(&id).is_some_and(|peer| peer.says(|native| native.leaving));
        let is_over = |handover: &mut Handover| {
            self.now >= handover.offer_until + PAUSE_MARGIN
                || (!handover.volunteered && has_withdrawn(handover.successor))
        };
        if self.handover.take_if(is_over).is_some() {
            warn!("No follower has taken over, so writes go on");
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
            self.select(Node::is_voter).into_iter().for_each(|voter| self.check_on(voter));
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

    /// Prepares to shut down: refuses promotion, and hands any slots to a follower. Ends with
    /// [`Departed`](crate::Effect::Departed).
    pub fn leave(&mut self) {
        self.departure = Some(Departure::HandingOver { deadline: self.now + ATTEMPT });
        self.takeover = None;
        self.pending.announce = true;
        if !self.me.is_voter() {
            self.departure = Some(Departure::Lingering { until: self.now });
        }
    }

    /// The shutdown is called off.
    pub fn stay(&mut self) {
        self.pending.announce |= self.departure.take().is_some();
    }

    pub(crate) fn pursue_departure(&mut self) {
        match self.departure {
            Some(Departure::HandingOver { .. }) if !self.me.is_voter() => {
                self.departure = Some(Departure::Telling { mark: self.sequence, deadline: self.now + ATTEMPT });
                self.ping_all(Node::is_voter);
            }
            Some(Departure::HandingOver { deadline }) => match self.choose_successor() {
                Some(successor) if self.now < deadline => self.hand_over(successor, true),
                _ => self.depart(),
            },
            Some(Departure::Telling { mark, deadline }) if self.now >= deadline || self.majority_has_answered(mark) => {
                self.departure = Some(Departure::Lingering { until: self.now + LINGER });
            }
            Some(Departure::Lingering { until }) if self.now >= until + ATTEMPT => self.depart(),
            Some(Departure::Lingering { until }) if self.now >= until && !self.is_counted_on() => self.depart(),
            _ => {}
        }
    }

    fn depart(&mut self) {
        self.departure = Some(Departure::Over);
        self.pending.departed = true;
    }

    /// The follower that can take over soonest. A choice is kept while it is sound, since voters stick to theirs.
    fn choose_successor(&self) -> Option<NodeId> {
        if self.standing == Standing::Minority || self.is_recovering() {
            return None;
        }
        let chosen = self.handover.as_ref().map(|handover| handover.successor);
        let within_reach = |peer: &&Node| peer.is_willing() && self.open_link(peer).is_some();
        let merit = |peer: &&Node| {
            let state = (peer.says(|native| native.linked), peer.says(|native| native.in_sync));
            (state, Some(peer.id) == chosen, peer.holding(), peer.offset, Reverse(peer.id))
        };
        self.followers_of(self.me.id).filter(within_reach).max_by_key(merit).map(|peer| peer.id)
    }
}
