//! The state, the passing of time, and the order of effects.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use slotwise_protocol::{CopyState, Epoch, NodeId, Slot};
use slotwise_replication::{CommitRule, Feeds, Primary, Status};

use crate::casting_vote::CastingVote;
use crate::completeness::Lag;
use crate::departure::Departure;
use crate::election::Candidacy;
use crate::handover::{Handover, Takeover};
use crate::health::Standing;
use crate::in_sync::InSync;
use crate::links::Link;
use crate::message::{Address, Holding, Kind};
use crate::moves::Moves;
use crate::node::{Node, Role};
use crate::recovery::Recovery;
use crate::restart::Restart;
use crate::slots::Import;
use crate::strays::Strays;
use crate::{Effect, LinkId, Millis, PauseId, SavedState, Settings};

/// The longest time between two ticks.
pub(crate) const TICK: Millis = 100;
/// A longer gap between two inputs means that this process was not running.
const STALL: Millis = 500;

/// One node's part in the cluster protocol.
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) rng: fastrand::Rng,
    pub(crate) now: Millis,
    pub(crate) started: Millis,
    next_tick: Millis,

    pub(crate) me: Node,
    pub(crate) peers: BTreeMap<NodeId, Node>,
    pub(crate) current_epoch: Epoch,
    pub(crate) last_vote: Epoch,
    pub(crate) migrating: BTreeMap<Slot, NodeId>,
    pub(crate) importing: BTreeMap<Slot, NodeId>,
    pub(crate) recent_imports: BTreeMap<Slot, Import>,
    /// The epoch in which this primary was replaced, and kept the slots that its successor did not claim.
    pub(crate) seceded_in: Option<Epoch>,
    pub(crate) moves: Moves,
    /// Forgotten nodes, and until when gossip may not bring each back.
    pub(crate) bans: BTreeMap<NodeId, Millis>,

    pub(crate) links: BTreeMap<LinkId, Link>,
    /// The source of link and pause ids.
    serial: u64,
    pub(crate) run: u32,
    /// The number of the last message sent.
    pub(crate) sequence: u64,
    /// A peer has shown us our own address since the start.
    pub(crate) ip_confirmed: bool,
    /// Until when heartbeats name many nodes, because one has just joined.
    pub(crate) news_until: Millis,
    /// When a peer was last added.
    pub(crate) grew_at: Millis,
    pub(crate) random_ping_at: Millis,

    pub(crate) replication: Status,
    pub(crate) loading: bool,
    /// What the data in memory is worth to the shard, and what the files are.
    pub(crate) holding: Holding,
    pub(crate) saved_holding: Holding,
    pub(crate) lag: Lag,
    /// The state of the copy that workers and peers were last told.
    pub(crate) announced_copy: CopyState,
    /// The driver is failing to write nodes.conf.
    pub(crate) cannot_save: bool,
    pub(crate) restart: Restart,
    pub(crate) strays: Strays,

    pub(crate) standing: Standing,
    pub(crate) casting_vote: CastingVote,
    pub(crate) up: bool,
    pub(crate) candidacy: Option<Candidacy>,
    pub(crate) takeover: Option<Takeover>,
    pub(crate) handover: Option<Handover>,
    pub(crate) departure: Option<Departure>,
    /// The pause of writes that lasts until the process ends.
    pub(crate) final_pause: Option<PauseId>,
    pub(crate) recovery: Option<Recovery>,
    pub(crate) in_sync: InSync,
    /// Why this node will not take over or serve, while there is a reason that an operator should hear.
    pub(crate) obstacle: Option<&'static str>,

    pub(crate) sent: BTreeMap<Kind, u64>,
    pub(crate) received: BTreeMap<Kind, u64>,
    pub(crate) pending: Pending,
    told: Told,
}

/// What the next batch of effects must hold.
#[derive(Default)]
pub(crate) struct Pending {
    pub save: bool,
    pub view: bool,
    /// Tell every peer of our own state.
    pub announce: bool,
    /// This primary has left its shard to a successor, and has kept slots that the successor did not claim.
    pub seceded: bool,
    pub effects: Vec<Effect>,
    /// This primary has begun a generation.
    pub generation: bool,
    pub departed: bool,
}

/// What the server was last told.
#[derive(Default)]
struct Told {
    upstream: Option<Primary>,
    pause: Option<PauseId>,
    commit_rule: CommitRule,
}

impl Cluster {
    /// A node as it starts, from its file or new. It serves nothing until [`loaded`](Self::loaded) is called.
    /// A new node's id is `fresh_id`, and `seed` decides all other chance.
    pub fn new(settings: Settings, saved: Option<SavedState>, fresh_id: NodeId, seed: u64, now: Millis) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let run = rng.u32(..);
        let me = Node::new(fresh_id, random_id(&mut rng), Address::default());
        let mut cluster = Self {
            settings: Settings::default(),
            rng,
            now,
            started: now,
            next_tick: now,
            me,
            peers: BTreeMap::new(),
            current_epoch: Epoch::ZERO,
            last_vote: Epoch::ZERO,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            recent_imports: BTreeMap::new(),
            seceded_in: None,
            moves: Moves::default(),
            bans: BTreeMap::new(),
            links: BTreeMap::new(),
            serial: 0,
            run,
            sequence: 0,
            ip_confirmed: false,
            news_until: 0,
            grew_at: 0,
            random_ping_at: now,
            replication: Status::default(),
            loading: true,
            holding: Holding::Nothing,
            saved_holding: Holding::Nothing,
            lag: Lag::default(),
            announced_copy: CopyState::Loading,
            cannot_save: false,
            restart: Restart::default(),
            strays: Strays::default(),
            standing: Standing::Member,
            casting_vote: CastingVote::default(),
            up: false,
            candidacy: None,
            takeover: None,
            handover: None,
            departure: None,
            final_pause: None,
            recovery: None,
            in_sync: InSync::default(),
            obstacle: None,
            sent: BTreeMap::new(),
            received: BTreeMap::new(),
            pending: Pending::default(),
            told: Told::default(),
        };
        if let Some(saved) = saved {
            cluster.restore(saved, settings.tls);
        }
        cluster.configure(settings);
        cluster
    }

    pub fn id(&self) -> NodeId {
        self.me.id
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn configure(&mut self, settings: Settings) {
        let settings = settings.bounded();
        if settings.announce_ip != self.settings.announce_ip {
            self.me.address.ip.clone_from(&settings.announce_ip);
            self.ip_confirmed = false;
        }
        (self.me.address.port, self.me.address.bus_port) = (settings.port, settings.bus_port);
        self.me.address.other_port = settings.other_port;
        self.me.hostname.clone_from(&settings.hostname);
        self.me.human_name.clone_from(&settings.human_name);
        self.me.no_failover = settings.replica_no_failover;
        if !self.loading {
            self.in_sync.saved.syncs = settings.syncs_every_write;
        }
        self.settings = settings;
        self.changed_myself();
    }

    /// Brings the node up to date. The driver calls this before each group of inputs, and at
    /// [`next_tick`](Self::next_tick) at the latest.
    pub fn advance(&mut self, now: Millis, replication: Status, feeds: &Feeds) {
        let gap = now.saturating_sub(self.now);
        self.now += gap;
        if gap > STALL {
            self.excuse_silence(gap);
            self.excuse_lag();
            self.doubt_standing_after(gap);
        }
        self.cannot_save = false;
        self.observe(replication);
        self.observe_feeds(feeds);
        self.track_absent_followers(feeds);
        if self.now >= self.next_tick {
            self.next_tick = self.now + TICK;
            self.tend_membership();
            self.tend_links();
            self.send_due_pings();
            self.detect_failures();
            self.forget_old_imports();
            self.consider_migrating();
            self.assess_health();
        }
    }

    /// After standing still for longer, a primary stops serving until it knows that it has not been replaced.
    pub fn longest_harmless_stall(&self) -> Millis {
        self.settings.node_timeout.max(STALL)
    }

    pub fn next_tick(&self) -> Millis {
        self.next_tick
    }

    /// Draws the conclusions from the inputs so far, and returns what is to be done, in order.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        self.pursue_suffrage();
        self.check_files_against_followers();
        self.pursue_recovery();
        self.pursue_in_sync_set();
        self.pursue_departure();
        self.pursue_handover();
        self.pursue_election();
        self.pursue_casting_vote();
        self.pursue_moves();
        self.pursue_completeness();
        let deletion = self.pursue_strays();
        self.check_invariants();
        self.pending.view |= self.upstream() != self.told.upstream;
        if self.pending.view || self.standing != Standing::Member {
            self.assess_health();
        }
        if mem::take(&mut self.pending.announce) {
            self.announce();
        }

        let pending = mem::take(&mut self.pending);
        let mut effects = Vec::new();
        if pending.save {
            effects.push(Effect::Save(self.nodes_conf()));
        }
        let disowns = pending.seceded && self.settings.replica_acks;
        let rule = if disowns { CommitRule::Undecided } else { self.commit_rule() };
        if rule != self.told.commit_rule {
            self.told.commit_rule = rule.clone();
            effects.push(Effect::CommitRule(rule));
        }
        if pending.view {
            self.push_role_and_view(&mut effects, pending.generation);
        }
        effects.extend(disowns.then_some(Effect::AbandonUncommitted));
        effects.extend(deletion);
        // Held writes go on only after the view that redirects them.
        let pause = self.pause();
        if mem::replace(&mut self.told.pause, pause) != pause {
            effects.push(pause.map_or(Effect::ResumeWrites, Effect::PauseWrites));
        }
        effects.extend(pending.effects);
        effects.extend(pending.departed.then_some(Effect::Departed));
        effects
    }

    /// What must hold between batches. A failure in the simulator then points at its cause, and not at a later loss.
    fn check_invariants(&self) {
        if self.me.is_primary() {
            debug_assert!(self.candidacy.is_none(), "a primary stands for election");
            debug_assert!(self.takeover.is_none(), "a primary is taking over");
        } else {
            debug_assert!(!self.me.owns_slots(), "a follower owns slots");
            debug_assert!(self.pause().is_none(), "a follower has paused writes");
            debug_assert!(self.recovery.is_none(), "a follower waits for followers");
            debug_assert!(self.restart.saved.cut_off.is_empty(), "a follower has cut followers off");
            debug_assert_eq!(self.commit_rule(), CommitRule::Undecided, "a follower commits writes");
            debug_assert!(!self.copy_state().was_complete() || self.holding == Holding::Current, "it has not synced");
        }
        let may_lack_data = self.restart.loaded.is_some() && self.has_data_to_lose();
        debug_assert!(!may_lack_data || self.copy_state() == CopyState::Recovering, "it has not heard its followers");
    }

    /// The server tells of a write that is newer than its last status.
    pub(crate) fn note_logged(&mut self, offset: u64) {
        let status = &mut self.replication;
        for known in [&mut status.offset, &mut status.sendable, &mut status.last_write] {
            *known = offset.max(*known);
        }
    }

    /// The pause of writes that is wanted now.
    pub(crate) fn pause(&self) -> Option<PauseId> {
        self.handover.as_ref().map(|handover| handover.pause).or(self.final_pause)
    }

    /// A node is a primary before writes are routed to it, and they are routed away before it follows.
    fn push_role_and_view(&mut self, effects: &mut Vec<Effect>, has_new_generation: bool) {
        let upstream = self.upstream();
        let changed = mem::replace(&mut self.told.upstream, upstream.clone()) != upstream;
        if (changed || has_new_generation) && upstream.is_none() {
            effects.push(Effect::Promote { generation: self.restart.saved.generation });
        }
        effects.push(Effect::Route(Arc::new(self.view())));
        effects.extend(upstream.filter(|_| changed).map(Effect::Follow));
    }

    fn upstream(&self) -> Option<Primary> {
        let id = self.me.primary()?;
        let primary = self.peers.get(&id).filter(|primary| primary.has_address() && self.may_copy(primary));
        let port = |primary: &Node| self.settings.client_port(&primary.address, self.settings.tls_replication);
        Some(Primary { id: Some(id), address: primary.map(|primary| (primary.address.ip.clone(), port(primary))) })
    }

    /// Notes a change to what nodes.conf holds.
    pub(crate) fn changed(&mut self) {
        self.pending.save = true;
        self.pending.view = true;
    }

    /// Notes a change that peers should hear of at once.
    pub(crate) fn changed_myself(&mut self) {
        self.changed();
        self.pending.announce = true;
    }

    /// Asks for a tick at this time, if it lies ahead.
    pub(crate) fn wake_at(&mut self, time: Millis) {
        if time > self.now {
            self.next_tick = self.next_tick.min(time);
        }
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(crate) fn random_id(&mut self) -> NodeId {
        random_id(&mut self.rng)
    }

    pub(crate) fn node(&self, id: NodeId) -> Option<&Node> {
        if id == self.me.id { Some(&self.me) } else { self.peers.get(&id) }
    }

    pub(crate) fn node_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        if id == self.me.id { Some(&mut self.me) } else { self.peers.get_mut(&id) }
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        std::iter::once(&self.me).chain(self.peers.values())
    }

    pub(crate) fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        std::iter::once(&mut self.me).chain(self.peers.values_mut())
    }

    /// The ids of the peers that pass a test.
    pub(crate) fn select(&self, test: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.peers.values().filter(|peer| test(peer)).map(|peer| peer.id).collect()
    }

    /// The primaries that have slots.
    pub(crate) fn owners(&self) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| node.owns_slots())
    }

    /// Whether no voter that we have heard from is a Redis or Valkey node. If one is, their timing applies.
    pub(crate) fn voters_are_native(&self) -> bool {
        self.peers.values().all(|peer| !peer.owns_slots() || peer.native.is_some() || peer.contact.heard == 0)
    }

    pub(crate) fn followers_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.role == Role::Follower(Some(primary)))
    }

    /// The node's primary, or the node itself if it has none that we know.
    pub(crate) fn head_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary().and_then(|id| self.node(id)).unwrap_or(node)
    }

    pub(crate) fn my_primary(&self) -> Option<&Node> {
        self.peers.get(&self.me.primary()?)
    }

    pub(crate) fn set_obstacle(&mut self, obstacle: Option<&'static str>) {
        if mem::replace(&mut self.obstacle, obstacle) != obstacle
            && let Some(obstacle) = obstacle
        {
            tracing::warn!("Waiting: {obstacle}");
        }
    }
}

fn random_id(rng: &mut fastrand::Rng) -> NodeId {
    NodeId::from_entropy(std::array::from_fn(|_| rng.u8(..)))
}
