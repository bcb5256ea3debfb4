//! The event loop: it drives each node as the bus thread would.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;

use slotwise_cluster::{Closure, Cluster, Effect, Files, LinkId, Millis, SavedState, Settings, Version};
use slotwise_protocol::NodeId;
use slotwise_replication::Replicator;

use crate::arbiter::Arbiter;
use crate::checks::Checks;
use crate::network::{Host, Network, Segment, other_end};
use crate::process::{Machine, Process};
use crate::sabotage::Sabotage;
use crate::transfer::{Deletion, Transfer};

pub const START: Millis = 1_700_000_000_000;
const REPLICATION_PERIOD: Millis = 10;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival(usize),
    Tick(Host),
    Replication,
}

pub struct World {
    pub rng: fastrand::Rng,
    pub now: Millis,
    pub machines: Vec<Machine>,
    pub network: Network,
    pub checks: Checks,
    /// It does nothing unless it is replaced by a new one.
    pub arbiter: Arbiter,
    pub transfers: Vec<Transfer>,
    pub sabotage: Option<Sabotage>,
    /// How long a start spends loading, a snapshot takes to arrive, and a new AOF base to be written.
    pub load_time: Millis,
    pub sync_time: Millis,
    pub base_time: Millis,
    /// How many entries a primary keeps for partial syncs.
    pub backlog: u64,
    /// The chance that a node dies just before or just after it saves.
    pub crash_at_save: f64,
    pub trace: bool,
    events: BinaryHeap<Reverse<(Millis, Event)>>,
    /// The number of the last log entry or replication link.
    pub(crate) serial: u64,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            now: START,
            machines: Vec::new(),
            network: Network { jitter: 2, ..Network::default() },
            checks: Checks::default(),
            arbiter: Arbiter::default(),
            transfers: Vec::new(),
            sabotage: None,
            load_time: 0,
            sync_time: 20,
            base_time: 0,
            backlog: 1000,
            crash_at_save: 0.0,
            trace: crate::seeds::is_replay(),
            events: [Reverse((START, Event::Replication))].into(),
            serial: 0,
        }
    }

    pub fn add_machine(&mut self, settings: Settings) -> Host {
        let host = self.machines.len();
        let id = NodeId::from_entropy(std::array::from_fn(|_| self.rng.u8(..)));
        let ip = format!("10.0.{}.{}", host / 256, host % 256);
        self.machines.push(Machine::new(id, ip, settings));
        self.start(host);
        host
    }

    pub fn start(&mut self, host: Host) {
        if self.machines[host].process.is_none() {
            self.note(|| format!("{host} starts at offset {}", self.machines[host].log.end()));
            let replicator = Replicator::new(self.fresh_id());
            let machine = &mut self.machines[host];
            machine.is_dark = false;
            let saved = SavedState::parse(machine.nodes_conf.as_bytes()).expect("a node can read its own file");
            let now = self.now + machine.skew;
            let cluster = Cluster::new(machine.settings.clone(), saved, machine.id, self.rng.u64(..), now);
            machine.process = Some(Process::new(cluster, replicator, self.rng.u64(..), self.now + self.load_time));
            self.drive(host, |_| ());
        }
    }

    /// Resets a connection, and loses what was on its way.
    pub fn reset(&mut self, end: usize) {
        for end in [end, other_end(end)] {
            self.network.ends[end].arriving.clear();
            self.transmit(end, Segment::Close(Closure::ByPeer));
        }
    }

    /// Delivers what a cut or a freeze has held back.
    pub fn release(&mut self) {
        let held = (0..self.network.ends.len()).filter(|end| !self.network.ends[*end].arriving.is_empty());
        self.events.extend(held.map(|end| Reverse((self.now + self.rng.u64(..3), Event::Arrival(end)))));
        (0..self.machines.len()).for_each(|host| _ = self.drive(host, |_| ()));
    }

    pub fn run(&mut self, time: Millis) {
        let end = self.now + time;
        while self.events.peek().is_some_and(|Reverse((time, _))| *time <= end) {
            let Some(Reverse((time, event))) = self.events.pop() else { break };
            self.now = time;
            match event {
                Event::Arrival(end) => self.deliver(end),
                Event::Tick(host) if self.machines[host].running().is_some_and(|it| it.tick_at == time) => {
                    self.drive(host, |_| ());
                }
                Event::Tick(_) => {}
                Event::Replication => {
                    (0..self.machines.len()).for_each(|host| self.replicate(host));
                    self.move_keys();
                    self.arbitrate();
                    self.events.push(Reverse((time + REPLICATION_PERIOD, Event::Replication)));
                }
            }
        }
        self.now = end;
    }

    /// Gives a running node an input, and carries out the effects.
    pub fn drive<T>(&mut self, host: Host, input: impl FnOnce(&mut Cluster) -> T) -> Option<T> {
        let files = self.finish_loading(host);
        let machine = &self.machines[host];
        let status = Sabotage::status(self.sabotage, machine)?;
        let feeds = machine.feeds();
        let Machine { process, log, skew, .. } = &mut self.machines[host];
        let process = process.as_mut().filter(|process| !process.frozen)?;
        process.cluster.advance(self.now + *skew, status, &feeds);
        if let Some(files) = files {
            process.cluster.loaded(files, &log.occupied());
        }
        let output = input(&mut process.cluster);
        let mut effects = process.cluster.take_effects();
        // A name is resolved at once here, and what follows from that must not overtake this batch's messages.
        effects.sort_by_key(|effect| matches!(effect, Effect::Resolve { .. }));
        let tick_at = process.cluster.next_tick() - *skew;
        if std::mem::replace(&mut process.tick_at, tick_at) != tick_at {
            self.events.push(Reverse((tick_at, Event::Tick(host))));
        }
        effects.into_iter().for_each(|effect| self.carry_out(host, effect));
        self.check_copy(host);
        Some(output)
    }

    /// Once the time for that is up, the node has its files' data. Returns what it has found.
    fn finish_loading(&mut self, host: Host) -> Option<Files> {
        let machine = &mut self.machines[host];
        let process = machine.process.as_mut().filter(|process| !process.frozen)?;
        process.loading_until.take_if(|until| *until <= self.now)?;
        let found = machine.disk.open(self.now);
        let version = Version { generation: found.id.map_or(0, |id| id.generation()), offset: found.offset.0 };
        let files = Files { version, aof: found.marks, this_run: process.run };
        let files = Sabotage::files(self.sabotage, files, &machine.nodes_conf);
        self.change(host, |replicator, end, fresh_id| {
            if let Some(id) = found.id {
                replicator.restore(id, end, fresh_id);
            }
        });
        Some(files)
    }

    fn carry_out(&mut self, host: Host, effect: Effect) {
        self.note_effect(host, &effect);
        let (now, end) = (self.now, self.machines[host].end());
        let Machine { process: Some(process), nodes_conf, id, .. } = &mut self.machines[host] else { return };
        match effect {
            Effect::Save(text) => {
                self.checks.saves += 1;
                let crashes = self.rng.f64() < self.crash_at_save;
                if !crashes || self.rng.bool() {
                    *nodes_conf = Sabotage::save(self.sabotage, text);
                }
                if crashes {
                    self.kill(host, false);
                }
            }
            Effect::CommitRule(rule) => {
                let reports = process.reports();
                process.replicator.set_commit_rule(Sabotage::commit_rule(self.sabotage, rule), end, &reports);
                self.send_replies(host);
            }
            Effect::AbandonUncommitted => process.replicator.abandon_uncommitted(),
            Effect::Promote { generation } => {
                if process.primary().is_some() {
                    self.checks.promoted(*id, &process.cluster);
                }
                self.change(host, |replicator, end, fresh_id| replicator.lead(end, generation, fresh_id));
            }
            Effect::Route(view) => {
                process.view = view;
                self.check_reads(host);
            }
            Effect::Follow(primary) => _ = self.change(host, |replicator, end, _| replicator.follow(primary, end, now)),
            Effect::DropKeys(slots) => process.deletions.push(Deletion::LostSlots(slots)),
            Effect::Move(task) => self.begin_task(host, task),
            Effect::PauseWrites(id) => process.paused = Some(id),
            Effect::ResumeWrites => process.paused = None,
            Effect::Deliver(publication) => self.checks.delivered.push((host, publication)),
            Effect::Connect { link, host: ip, .. } => self.connect(host, link, &ip),
            Effect::Send { links, mut message } => {
                self.checks.sent(&message, links.len());
                self.sabotage.inspect(|sabotage| sabotage.alter(&mut message));
                let ends: Vec<_> = links.iter().filter_map(|link| process.ends.get(link).copied()).collect();
                let message = Rc::from(message);
                ends.into_iter().for_each(|end| self.transmit(other_end(end), Segment::Data(Rc::clone(&message))));
            }
            Effect::Close(link) => {
                if let Some(end) = process.ends.remove(&link) {
                    self.network.ends[end].link = None;
                    self.transmit(other_end(end), Segment::Close(Closure::ByPeer));
                }
            }
            Effect::Resolve { node, hostname } => {
                let named = self.machines.iter().filter(|machine| machine.settings.hostname == hostname);
                let ips: Vec<_> = named.filter_map(|machine| machine.ip.parse().ok()).collect();
                self.drive(host, |cluster| cluster.resolved(node, &ips));
            }
            Effect::Departed => self.stop(host),
        }
    }

    pub fn host_at(&self, ip: &str) -> Option<Host> {
        self.machines.iter().position(|machine| machine.ip == ip)
    }

    fn connect(&mut self, from: Host, link: LinkId, ip: &str) {
        let Some(to) = self.host_at(ip) else { return };
        let end = self.network.connection(from, link, to);
        self.machines[from].process.as_mut().unwrap().ends.insert(link, end);
        if self.network.rejects && !self.network.joins(from, to) {
            // The refusal comes from the firewall, on the caller's side of the cut.
            self.network.ends[other_end(end)].host = from;
            self.transmit(end, Segment::Close(Closure::Refused));
        } else {
            self.transmit(other_end(end), Segment::Open);
        }
    }

    pub(crate) fn transmit(&mut self, to: usize, segment: Segment) {
        let time = self.network.push(to, segment, self.now + self.rng.u64(1..=self.network.jitter));
        self.events.push(Reverse((time, Event::Arrival(to))));
    }

    fn deliver(&mut self, end: usize) {
        let (host, caller) = (self.network.ends[end].host, self.network.ends[other_end(end)].host);
        while !self.machines[host].process.as_ref().is_some_and(|process| process.frozen)
            && let Some(segment) = self.network.pop(end, self.now)
        {
            match (segment, self.network.ends[end].link) {
                (Segment::Open, _) => self.accept(end, host, caller),
                (Segment::Accept, Some(link)) => _ = self.drive(host, |cluster| cluster.connected(link)),
                (Segment::Data(message), Some(link)) => _ = self.drive(host, |cluster| cluster.receive(link, &message)),
                (Segment::Close(closure), Some(link)) => {
                    self.network.ends[end].link = None;
                    self.machines[host].process.as_mut().unwrap().ends.remove(&link);
                    self.drive(host, |cluster| cluster.closed(link, closure));
                }
                (Segment::Close(_), None) => {}
                (_, None) => self.transmit(other_end(end), Segment::Close(Closure::ByPeer)),
            }
        }
    }

    fn accept(&mut self, end: usize, host: Host, caller: Host) {
        let (peer_ip, local_ip) = (self.machines[caller].ip.clone(), self.machines[host].ip.clone());
        let link = self.drive(host, |cluster| cluster.accepted(peer_ip, local_ip));
        if let Some((link, process)) = link.zip(self.machines[host].process.as_mut()) {
            process.ends.insert(link, end);
            self.network.ends[end].link = Some(link);
            self.transmit(other_end(end), Segment::Accept);
        } else if self.network.has_sidecars {
            self.transmit(other_end(end), Segment::Accept);
            self.transmit(other_end(end), Segment::Close(Closure::ByPeer));
        } else {
            self.transmit(other_end(end), Segment::Close(Closure::Refused));
        }
    }
}
