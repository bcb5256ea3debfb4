//! The server's part in an atomic slot move: the data link, and deleting what is left over.

use std::sync::Arc;

use slotwise_cluster::moves::{Cue, MoveId, Progress, Task, Terms};
use slotwise_protocol::SlotSet;

use crate::data::Operation;
use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::world::World;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Dialling,
    Snapshot,
    Checkpoint,
    CatchingUp,
    Finishing,
    Answering,
    Lingering,
}

pub struct Transfer {
    terms: Terms,
    source: Host,
    target: Host,
    phase: Phase,
    /// How much of the source's log has been sent.
    sent: usize,
}

/// Keys that the cluster protocol has asked to have deleted.
pub(crate) enum Deletion {
    LostSlots(Box<SlotSet>),
    Move(MoveId, Arc<SlotSet>),
}

impl World {
    pub fn begin_task(&mut self, host: Host, task: Task) {
        match task {
            Task::Export { terms, host: ip, .. } => {
                // An address that nobody has is as good as one's own: the offer is refused.
                let target = self.host_at(&ip).unwrap_or(host);
                self.transfers.push(Transfer { terms, source: host, target, phase: Phase::Dialling, sent: 0 });
            }
            Task::Purge(id, slots) => {
                self.machines[host].process.as_mut().unwrap().deletions.push(Deletion::Move(id, slots));
            }
        }
    }

    /// Each link and each deletion goes a step further, or lags at random.
    pub fn move_keys(&mut self) {
        for mut transfer in std::mem::take(&mut self.transfers) {
            let is_frozen = |host: Host| self.machines[host].process.as_ref().is_some_and(|process| process.frozen);
            let (source, target) = (transfer.source, transfer.target);
            let is_stalled = !self.network.joins(source, target) || is_frozen(source) || is_frozen(target);
            if is_stalled || self.rng.u8(..4) == 0 || self.transfer(&mut transfer) {
                self.transfers.push(transfer);
            } else {
                // The source stops reading once it has the last answer.
                let ends = [target, source].into_iter().take(if transfer.phase == Phase::Lingering { 1 } else { 2 });
                ends.for_each(|host| _ = self.report(host, transfer.terms.id, Progress::Failed("lost".into())));
            }
        }
        (0..self.machines.len()).for_each(|host| self.purge(host));
    }

    fn report(&mut self, host: Host, id: MoveId, progress: Progress) -> bool {
        self.note(|| format!("{host} {progress:?}"));
        self.drive(host, |cluster| cluster.progress(id, progress)) == Some(Ok(()))
    }

    /// Returns false once the link is closed.
    fn transfer(&mut self, transfer: &mut Transfer) -> bool {
        let Transfer { source, target, terms: Terms { id, .. }, .. } = *transfer;
        let cue = |host: Host| self.machines[host].running()?.view.transit().cues.get(&id).copied();
        let may_write = self.machines[target].may_write() && self.machines[target].durability().keeps_up();
        let (next, host, progress) = match (transfer.phase, cue(source), cue(target)) {
            (_, None, _) => return false,
            (Phase::Dialling, ..) => (Phase::Snapshot, target, Progress::Offered(transfer.terms.clone())),
            (.., None) => return false,
            (Phase::Snapshot, _, Some(Cue::Stream)) if may_write => {
                let log = &self.machines[source].log;
                transfer.sent = log.0.len();
                let keys = log.keys().into_iter().filter(|(slot, _)| transfer.terms.slots.contains(*slot));
                keys.for_each(|(slot, key)| self.append(target, Operation::Put(slot, key)));
                (Phase::Checkpoint, source, Progress::Alive(0))
            }
            (Phase::Checkpoint, _, Some(Cue::Stream)) if may_write => {
                let Some(end) = self.send_writes(transfer) else { return false };
                (Phase::CatchingUp, target, Progress::Checkpoint(end))
            }
            (Phase::CatchingUp, _, Some(Cue::Stream)) => (Phase::Finishing, source, Progress::CaughtUp),
            (Phase::Finishing, Some(Cue::Finish), Some(Cue::Stream)) if may_write => {
                let Some(end) = self.send_writes(transfer) else { return false };
                (Phase::Answering, target, Progress::Received(end))
            }
            (Phase::Answering, ..) => (Phase::Lingering, source, Progress::Sent),
            _ => return true,
        };
        transfer.phase = next;
        self.report(host, id, progress)
    }

    /// Returns where the target's log then ends, if it can be synced that far.
    fn send_writes(&mut self, transfer: &mut Transfer) -> Option<u64> {
        let entries = self.machines[transfer.source].log.0[transfer.sent..].to_vec();
        transfer.sent += entries.len();
        for entry in entries {
            if matches!(entry.operation, Operation::Put(slot, _) if transfer.terms.slots.contains(slot)) {
                self.append(transfer.target, entry.operation);
            }
        }
        let target = &mut self.machines[transfer.target];
        target.disk.sync(self.now);
        target.durability().keeps_up().then(|| target.log.end().0)
    }

    fn purge(&mut self, host: Host) {
        let Some(process) = self.machines[host].process.as_mut() else { return };
        if process.deletions.is_empty() || process.frozen || process.paused.is_some() || self.rng.bool() {
            return;
        }
        let view = process.view.clone();
        let deletion = process.deletions.remove(0);
        let slots = match &deletion {
            Deletion::LostSlots(_) if self.sabotage == Some(Sabotage::KeepStrays) => SlotSet::new(),
            Deletion::LostSlots(slots) => self.machines[host].log.occupied().intersection(slots),
            Deletion::Move(_, slots) => self.machines[host].log.occupied().intersection(slots),
        };
        slots.iter().filter(|slot| view.may_drop_keys(*slot)).for_each(|slot| self.drop_slot(host, slot));
        let end = self.machines[host].end().0;
        match deletion {
            Deletion::LostSlots(slots) => _ = self.drive(host, |cluster| cluster.keys_dropped(&slots, end)),
            Deletion::Move(id, _) => _ = self.report(host, id, Progress::Purged(end)),
        }
    }
}
