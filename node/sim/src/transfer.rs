//! A model of the server's part in an atomic slot move: the data link, and deleting what is left over.

use slotwise_cluster::Route;
use slotwise_cluster::moves::{Cue, MoveId, Progress, Task, Terms};
use slotwise_protocol::Slot;

use crate::network::Host;
use crate::process::Operation;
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

impl World {
    pub fn begin_task(&mut self, host: Host, task: Task) {
        match task {
            Task::Export { terms, host: ip, .. } => {
                // An address that nobody has is as good as one's own: the offer is refused.
                let target = self.host_at(&ip).unwrap_or(host);
                self.transfers.push(Transfer { terms, source: host, target, phase: Phase::Dialling, sent: 0 });
            }
            Task::Purge(id, slots) => self.machines[host].process.as_mut().unwrap().purges.push((id, slots)),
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
        let may_write = self.machines[target].running().is_some_and(|process| process.paused.is_none());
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
                (Phase::CatchingUp, target, Progress::Checkpoint(self.send_writes(transfer)))
            }
            (Phase::CatchingUp, _, Some(Cue::Stream)) => (Phase::Finishing, source, Progress::CaughtUp),
            (Phase::Finishing, Some(Cue::Finish), Some(Cue::Stream)) if may_write => {
                (Phase::Answering, target, Progress::Received(self.send_writes(transfer)))
            }
            (Phase::Answering, ..) => (Phase::Lingering, source, Progress::Sent),
            _ => return true,
        };
        transfer.phase = next;
        self.report(host, id, progress)
    }

    /// Returns where the target's log then ends.
    fn send_writes(&mut self, transfer: &mut Transfer) -> u64 {
        let log = self.machines[transfer.source].log.0.clone();
        for (_, operation) in &log[std::mem::replace(&mut transfer.sent, log.len())..] {
            if matches!(operation, Operation::Put(slot, _) if transfer.terms.slots.contains(*slot)) {
                self.append(transfer.target, *operation);
            }
        }
        self.machines[transfer.target].log.offset()
    }

    fn purge(&mut self, host: Host) {
        let Some(process) = self.machines[host].process.as_mut().filter(|it| !it.frozen && it.paused.is_none()) else {
            return;
        };
        let Some((id, slots)) = process.purges.pop_if(|_| self.rng.bool()) else { return };
        let (view, is_primary) = (process.view.clone(), process.upstream.is_none());
        let is_foreign = |slot: &Slot| matches!(view.route(*slot), Route::Other(_) | Route::Unassigned);
        let doomed = self.machines[host].log.occupied().intersection(&slots).difference(&view.transit().arriving);
        doomed
            .iter()
            .filter(|slot| is_primary && is_foreign(slot))
            .for_each(|it| self.append(host, Operation::Drop(it)));
        self.report(host, id, Progress::Purged(self.machines[host].log.offset()));
    }
}
