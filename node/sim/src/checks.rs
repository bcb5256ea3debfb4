//! What must hold at every step, and what must hold once the faults have ended.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_cluster::message::{Body, Message, Publication};
use slotwise_cluster::{Cluster, Millis, codec};
use slotwise_protocol::{Epoch, NodeId, NodeLine, Slot};

use crate::data::busy_slots;
use crate::network::Host;
use crate::process::Machine;
use crate::world::World;

/// How long a cluster may take to settle, in simulated time.
const CONVERGENCE: Millis = 60_000;
/// No follower is complete while it lacks a write that is this old.
const STALE: Millis = 5500;

#[derive(Default)]
pub struct Checks {
    pub votes: BTreeSet<(NodeId, Epoch)>,
    /// The greatest epoch that each node has shown to others.
    shown: BTreeMap<NodeId, Epoch>,
    pub winners: Vec<NodeLine>,
    /// Writes that a client was told had succeeded.
    pub acknowledged: BTreeSet<(Slot, u64)>,
    /// The newest of them for each slot, and the node that acknowledged it.
    pub(crate) newest: BTreeMap<Slot, (Host, u64)>,
    /// Whether every acknowledged write must follow all earlier ones to its slot. An order may end that.
    pub one_history: bool,
    /// Whether the history keeps every permanent key, so that no reader may miss one.
    pub reads: bool,
    pub delivered: Vec<(Host, Publication)>,
    pub messages: usize,
    pub saves: usize,
    /// The bytes of the packets sent since this was set.
    pub bytes: Option<usize>,
}

impl Checks {
    pub fn sent(&mut self, message @ Message { header, body }: &Message, copies: usize) {
        if let Some(bytes) = &mut self.bytes {
            let packet = codec::encode(message);
            *bytes += copies * codec::compact(&packet).unwrap_or(packet).len();
        }
        self.messages += copies;
        let (sender, epoch) = (header.sender, header.current_epoch);
        let shown = self.shown.insert(sender, epoch).unwrap_or_default();
        assert!(epoch >= shown, "{sender} went back from epoch {shown} to {epoch}");
        assert!(*body != Body::Vote || self.votes.insert((sender, epoch)), "{sender} voted twice in epoch {epoch}");
    }

    pub fn promoted(&mut self, id: NodeId, cluster: &Cluster) {
        let new = lines_of(cluster).remove(&id).unwrap();
        let clashes = |old: &NodeLine| old.config_epoch == new.config_epoch && old.slots.overlaps(&new.slots);
        assert!(!self.winners.iter().any(clashes), "epoch {} gave a slot to two winners", new.config_epoch);
        self.winners.push(new);
    }
}

fn lines_of(cluster: &Cluster) -> BTreeMap<NodeId, NodeLine> {
    NodeLine::parse_all(&cluster.describe_nodes()).unwrap().into_iter().map(|line| (line.id, line)).collect()
}

impl World {
    /// What a node knows of each node.
    pub fn lines(&self, host: Host) -> BTreeMap<NodeId, NodeLine> {
        self.machines[host].process.as_ref().map(|process| lines_of(&process.cluster)).unwrap_or_default()
    }

    /// A follower that calls itself complete must be so by what its disk and its primary really hold.
    pub(crate) fn check_copy(&self, host: Host) {
        let machine = &self.machines[host];
        let Some(process) = machine.running().filter(|it| it.view.primary().is_some()) else { return };
        let Some(uplink) = process.uplink.as_ref().filter(|_| process.view.copy().is_complete()) else { return };
        assert!(machine.disk.holds(machine.log.end()), "{host} is complete, but its files lack its data");
        let primary = &self.machines[uplink.primary];
        if machine.log.is_prefix_of(&primary.log)
            && !primary.disk.has_ever_failed
            && let Some(missing) = primary.log.0.get(machine.log.0.len())
        {
            assert!(self.now - missing.at < STALE, "{host} is complete, but far behind");
        }
    }

    /// A reader of a follower finds every permanent key, or is sent elsewhere.
    pub(crate) fn check_reads(&self, host: Host) {
        let machine = &self.machines[host];
        if self.checks.reads && machine.process.as_ref().is_some_and(|process| process.view.primary().is_some()) {
            let missed =
                busy_slots().find(|slot| !machine.log.has_permanent_key(*slot) && machine.serves_copy_of(*slot));
            assert_eq!(missed, None, "a reader of {host} gets nil for a key of this slot");
        }
    }

    /// Waits until the running nodes serve, agree on all roles and slots, and have copied their primaries.
    #[track_caller]
    pub fn converge(&mut self) {
        let deadline = self.now + CONVERGENCE;
        while let Err(reason) = self.agreement() {
            if self.now > deadline {
                let views =
                    self.machines.iter().filter_map(|machine| Some(machine.running()?.cluster.describe_nodes()));
                panic!("no convergence: {reason}\n{}", views.collect::<Vec<_>>().join("\n"));
            }
            self.run(100);
        }
    }

    fn agreement(&self) -> Result<(), String> {
        let running: Vec<_> =
            (0..self.machines.len()).filter(|host| self.machines[*host].running().is_some()).collect();
        for &host in &running {
            let (machine, process) = (&self.machines[host], self.machines[host].running().unwrap());
            let primary = self.machines.iter().find(|it| Some(it.id) == process.primary());
            let copied = |primary: &Machine| machine.is_ready() && machine.log.is_copy_of(&primary.log);
            if !process.view.is_up() || !machine.may_write() || !primary.is_none_or(copied) {
                return Err(format!("{host} does not serve, or has not synced"));
            } else if ["slotwiseMove", "slotwiseStrays"].iter().any(|name| machine.nodes_conf.contains(name))
                || !process.view.transit().cues.is_empty()
            {
                return Err(format!("{host} has not finished a move"));
            }
        }
        let views: Vec<_> = running.iter().map(|host| self.lines(*host)).collect();
        for (subject, own) in running.iter().zip(&views) {
            let own = &own[&self.machines[*subject].id];
            let agrees = |seen: &NodeLine| {
                let healthy = seen.connected && !seen.flags.failed && !seen.flags.suspected;
                healthy && (seen.primary, seen.config_epoch, &seen.slots) == (own.primary, own.config_epoch, &own.slots)
            };
            if let Some(at) = views.iter().position(|view| !view.get(&own.id).is_some_and(agrees)) {
                return Err(format!("{} disagrees with {subject} about it", running[at]));
            }
        }
        Ok(())
    }

    /// Each key that is at the node which serves its slot.
    pub fn data(&self) -> BTreeSet<(Slot, u64)> {
        let served =
            self.machines.iter().map(|it| it.log.keys().into_iter().filter(|(slot, _)| it.accepts_writes(*slot)));
        served.flatten().collect()
    }

    #[track_caller]
    pub fn expect_kept(&self, writes: &BTreeSet<(Slot, u64)>) {
        let lost: Vec<_> = writes.difference(&self.data()).copied().collect();
        assert!(lost.is_empty(), "{} writes were lost, such as {:?}", lost.len(), lost[0]);
    }
}
