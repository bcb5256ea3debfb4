//! The source's side of a move.

use std::sync::Arc;

use slotwise_protocol::SlotSet;

use super::job::{Job, Outcome, Step};
use super::{MAX_MOVES, STEP_TIMEOUT, Stage, Task, Terms, Word};
use crate::{Cluster, Effect, Millis, NodeName};

/// Each export takes one of the store's few snapshots, so the others wait their turn.
const MAX_STREAMING: usize = 2;
/// How long the slots may stand still before the target is asked to take them.
pub(super) const MAX_PAUSE: Millis = 5000;

const NOT_OURS: &str = "The target is a Redis or Valkey node, which takes slots only key by key";

/// One `SLOTSRANGE ... NODE id` of `CLUSTER MIGRATESLOTS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    pub slots: Arc<SlotSet>,
    pub target: NodeName,
}

impl Cluster {
    /// Begins all the moves, or none. Errors are Valkey's replies.
    pub(crate) fn migrate_slots(&mut self, orders: &[Order]) -> Result<(), String> {
        if !self.me.is_primary() {
            return Err("ERR Slot migration can only be used on primary nodes.".into());
        } else if !self.importing.is_empty() {
            return Err("ERR Slots are being manually imported".into());
        } else if !self.migrating.is_empty() {
            return Err("ERR Slots are being manually migrated".into());
        } else if self.moves.jobs.len() + orders.len() > MAX_MOVES {
            return Err(format!("ERR A node has at most {MAX_MOVES} slot migrations under way"));
        } else if self.is_starting() {
            return Err("ERR This node is still starting".into());
        }
        let (mut all, mut checked) = (SlotSet::new(), Vec::new());
        for order in orders {
            self.check_slots(&order.slots)?;
            if all.overlaps(&order.slots) {
                return Err("ERR Slot ranges in migrations overlap".into());
            }
            all = all.union(&order.slots);
            checked.push(self.draw_up(order)?);
        }
        self.note_place();
        for terms in checked {
            let terms = Terms { id: self.random_id(), ..terms };
            self.moves.jobs.push(Job::new(terms, true, Step::Queued, self.now));
        }
        Ok(())
    }

    fn check_slots(&self, slots: &SlotSet) -> Result<(), String> {
        let owners: Vec<_> = self.owners().filter(|owner| owner.slots.set.overlaps(slots)).collect();
        let unowned = owners.iter().fold(slots.clone(), |rest, owner| rest.difference(&owner.slots.set));
        let exports = self.moves.jobs.iter().filter(|job| job.is_export && job.outcome.is_none());
        if let Some(slot) = unowned.iter().next() {
            Err(format!("ERR Slot {slot} has no node served."))
        } else if owners.len() > 1 {
            Err("ERR Requested slots span multiple shards".into())
        } else if owners.iter().any(|owner| owner.id != self.me.id) {
            Err("ERR Slots are not served by this node.".into())
        } else if let Some(slot) = exports.filter_map(|job| job.terms.slots.intersection(slots).iter().next()).min() {
            Err(format!("ERR I am already migrating slot {slot}."))
        } else {
            Ok(())
        }
    }

    fn draw_up(&self, Order { slots, target: NodeName(name) }: &Order) -> Result<Terms, String> {
        let id = name.parse().map_err(|_| format!("ERR Invalid node name: {name}"))?;
        let target = self.node(id).filter(|node| node.is_member());
        let target = target.ok_or_else(|| format!("ERR Unknown node name: {name}"))?;
        if id == self.me.id {
            return Err("ERR Target node can not be this node.".into());
        } else if !target.is_primary() {
            return Err("ERR Target node is not a primary.".into());
        } else if target.native.is_none() && target.contact.heard > 0 {
            return Err(format!("ERR {NOT_OURS}"));
        }
        let (source, source_shard) = (self.me.id, self.me.shard);
        Ok(Terms { id, source, source_shard, target: id, target_shard: target.shard, slots: slots.clone() })
    }

    /// A move whose target has been asked to decide goes on.
    pub(crate) fn cancel_migrations(&mut self) -> Result<(), String> {
        let is_running = |job: &&mut Job| job.is_export && job.outcome.is_none();
        let running: Vec<_> = self.moves.jobs.iter_mut().filter(is_running).collect();
        if running.is_empty() {
            return Err("ERR No migrations ongoing".into());
        }
        for job in running.into_iter().filter(|job| !matches!(job.step, Step::Told | Step::Recorded)) {
            (job.step, job.outcome) = (Step::Abandoned, Some(Outcome::Cancelled));
            self.pending.view = true;
        }
        Ok(())
    }

    pub(super) fn pursue_export(&mut self, at: usize, terms: &Terms, stage: Option<Stage>) {
        let step = self.moves.jobs[at].step;
        match (stage, step) {
            (Some(Stage::Released), _) => self.pursue_release(at, terms),
            (Some(_), Step::Told | Step::Recorded) => self.await_outcome(at, terms),
            // The target was never told, so it cannot have committed.
            (Some(_), Step::Abandoned) => self.erase_record(terms),
            (None, Step::Abandoned | Step::Told | Step::Recorded) => {}
            _ => match self.export_obstacle(at, terms) {
                Some(obstacle) => self.abandon(at, obstacle),
                None => self.advance_export(at, terms, step),
            },
        }
    }

    fn export_obstacle(&self, at: usize, terms: &Terms) -> Option<&'static str> {
        let (job, target) = (&self.moves.jobs[at], self.peers.get(&terms.target));
        let waited = self.now - job.since;
        Some(match target {
            _ if job.has_failed => "",
            _ if !terms.slots.difference(&self.me.slots.set).is_empty() => "Slots are no longer owned by this node",
            _ if self.departure.is_some() => "The source is shutting down",
            None => "The target has left the cluster",
            Some(target) if target.has_failed() => "The target has failed",
            Some(target) if !target.is_primary() => "The target is no longer a primary",
            Some(target) if target.native.is_none() && target.contact.heard > 0 => NOT_OURS,
            _ if job.step == Step::Flushing && waited > MAX_PAUSE => "The target did not take the last writes in time",
            _ if job.step == Step::Flushed && waited > MAX_PAUSE => "The source's replicas did not note the pause",
            _ if job.step == Step::CaughtUp && waited > STEP_TIMEOUT && !self.followers_can_hold_ledger() => {
                "A replica of the source has no complete copy"
            }
            _ if job.step == Step::CaughtUp && waited > STEP_TIMEOUT => {
                "The source is not sure of its place in the cluster"
            }
            _ => return None,
        })
    }

    fn advance_export(&mut self, at: usize, terms: &Terms, step: Step) {
        match step {
            Step::Queued => self.start_export(at, terms),
            Step::CaughtUp if self.is_steady() && self.followers_can_hold_ledger() => {
                // Or this node would outbid the claim that it is asking for, if the slots have just come from there.
                self.recent_imports.retain(|slot, _| !terms.slots.contains(*slot));
                self.write_record(terms, Stage::Paused);
                self.enter(at, Step::Flushing);
            }
            Step::Flushed if self.may_decide() => self.enter(at, Step::Told),
            _ => {}
        }
    }

    fn start_export(&mut self, at: usize, terms: &Terms) {
        let Some(target) = self.peers.get(&terms.target).filter(|it| it.shard_announced && it.has_address()) else {
            return;
        };
        let streaming = self.moves.jobs.iter().filter(|job| job.is_export && job.step == Step::Streaming).count();
        if streaming < MAX_STREAMING && !self.moves.recorded().overlaps(&terms.slots) {
            let terms = Terms { target_shard: target.shard, ..terms.clone() };
            let (host, port) = (target.address.ip.clone(), target.address.port);
            self.moves.jobs[at].terms = terms.clone();
            self.enter(at, Step::Streaming);
            self.pending.effects.push(Effect::Move(Task::Export { terms, host, port }));
        }
    }

    /// No timeout ends this: the target may be serving the slots already.
    fn await_outcome(&mut self, at: usize, terms: &Terms) {
        let others = self.peers.values().filter(|peer| peer.owns_slots());
        if others.fold(SlotSet::clone(&terms.slots), |rest, peer| rest.difference(&peer.slots.set)).is_empty() {
            // A node that was replaced and has kept other slots leaves the move to its successor.
            return match self.me.shard == terms.source_shard {
                true => self.write_record(terms, Stage::Released),
                false => self.erase_record(terms),
            };
        } else if self.last_word(at) == Some(Word::Unknown) {
            self.moves.jobs[at].give_up("The target has given the migration up");
            return self.erase_record(terms);
        }
        let job = &mut self.moves.jobs[at];
        if !job.is_overdue && self.now - job.since > self.settings.node_timeout {
            tracing::warn!(
                "The slots {} are not served until node {} or its successor answers",
                terms.slots,
                terms.target
            );
            (job.is_overdue, self.pending.view) = (true, true);
        }
        let word = if job.step == Step::Told { Word::Ready } else { Word::InDoubt };
        self.tell_partner(at, word);
    }

    /// The record stays until the target has erased its own, since a successor there may have yet to claim the slots.
    fn pursue_release(&mut self, at: usize, terms: &Terms) {
        let is_purged = self.purge(at);
        if self.last_word(at) != Some(Word::Unknown) {
            if self.may_decide() {
                self.tell_partner(at, Word::Released);
            }
        } else if is_purged {
            self.erase_record(terms);
        }
    }
}
