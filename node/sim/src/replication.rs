//! A model of the write log, and of the link on which a follower copies it.

use slotwise_cluster::Feeds;
use slotwise_protocol::{NodeId, Slot};

use crate::network::Host;
use crate::process::{Machine, Operation};
use crate::sabotage::Sabotage;
use crate::world::World;

impl World {
    pub fn append(&mut self, host: Host, operation: Operation) {
        self.serial += 1;
        self.machines[host].log.0.push((self.serial, operation));
    }

    /// A client's write. It is acknowledged when the gate lets it pass.
    pub fn write(&mut self, host: Host, slot: Slot, key: u64) {
        self.append(host, Operation::Put(slot, key));
        let Machine { process: Some(process), log, .. } = &mut self.machines[host] else { return };
        process.unanswered.push((log.offset(), (slot, key)));
        self.checks.acknowledged.extend(process.pass_gate());
    }

    /// A link stays open for as long as its follower is silent, and closes if that follower ends or turns away.
    pub(crate) fn feeds(&self, host: Host) -> Feeds {
        let machine = &self.machines[host];
        let is_open = |id: NodeId| {
            let at = self.machines.iter().position(|follower| follower.id == id).unwrap();
            let upstream = self.machines[at].process.as_ref().and_then(|process| process.upstream.as_ref());
            !self.network.joins(host, at) || upstream.is_some_and(|upstream| upstream.id == machine.id)
        };
        let reports =
            machine.process.iter().filter(|_| machine.settings.replica_acks).flat_map(|process| &process.held);
        let held = reports.map(|(id, held)| (*id, *held)).filter(|(id, _)| is_open(*id)).collect();
        Feeds { sent: machine.log.offset(), held }
    }

    /// The node that this follower can copy from now.
    fn source_of(&self, host: Host) -> Option<Host> {
        let process = self.machines[host].running().filter(|process| process.loading_until.is_none())?;
        let upstream = process.upstream.as_ref()?;
        let source = self.host_at(&upstream.address.as_ref()?.0)?;
        let primary = self.machines[source].running()?;
        let guarded = primary.view.is_recovering() && self.sabotage != Some(Sabotage::SyncFromRestartedPrimary);
        let ready = primary.upstream.is_none() && primary.loading_until.is_none() && !guarded;
        (ready && self.machines[source].id == upstream.id && self.network.joins(host, source)).then_some(source)
    }

    pub(crate) fn replicate(&mut self, host: Host) {
        let source = self.source_of(host);
        let resumes = source.is_some_and(|source| {
            let log = &self.machines[host].log;
            log.offset() > 0 && log.is_prefix_of(&self.machines[source].log)
        });
        let Some(process) = self.machines[host].process.as_mut().filter(|process| !process.frozen) else { return };
        let Some(source) = source else { return (process.linked, process.synced_at) = (false, None) };
        let synced_at = *process.synced_at.get_or_insert(self.now + if resumes { 0 } else { self.sync_time });
        // The stream lags at random.
        if self.now >= synced_at && (!process.linked || self.rng.bool()) {
            (process.linked, process.synced_with) = (true, process.upstream.as_ref().map(|upstream| upstream.id));
            let [follower, primary] = self.machines.get_disjoint_mut([host, source]).unwrap();
            if !resumes {
                follower.log.0.clear();
            }
            follower.log.0.extend_from_slice(&primary.log.0[follower.log.0.len()..]);
            if let Some(process) = &mut primary.process {
                process.held.insert(follower.id, follower.log.offset());
                self.checks.acknowledged.extend(process.pass_gate());
            }
        }
    }
}
