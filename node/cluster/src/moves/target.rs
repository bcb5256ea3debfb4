//! The target's side of a move, where its outcome is decided.

use slotwise_protocol::{NodeId, SlotSet};
use tracing::info;

use super::job::{Job, Step};
use super::source::MAX_PAUSE;
use super::{MAX_MOVES, Record, STEP_TIMEOUT, Stage, Terms, Word};
use crate::Cluster;

/// The offset of a committed import whose keys a restart has lost some of.
const INCOMPLETE: u64 = u64::MAX;

impl Cluster {
    pub(super) fn consider_offer(&mut self, terms: Terms) -> Result<(), String> {
        self.note_place();
        let moves = &self.moves;
        if (terms.target, terms.target_shard) != (self.me.id, self.me.shard) {
            Err("Another node answers at the target's address".into())
        } else if !self.me.is_primary() || self.is_starting() {
            Err("The target is not a primary that serves".into())
        } else if moves.jobs.iter().chain(&moves.finished).any(|job| job.terms.id == terms.id) {
            Err("The target has had this migration already".into())
        } else if moves.jobs.len() >= MAX_MOVES {
            Err(format!("The target has {MAX_MOVES} slot migrations under way"))
        } else {
            self.moves.jobs.push(Job::new(terms, false, Step::Queued, self.now));
            self.pending.view = true;
            Ok(())
        }
    }

    pub(super) fn pursue_import(&mut self, at: usize, terms: &Terms, stage: Option<Stage>) {
        let step = self.moves.jobs[at].step;
        match (stage, step) {
            // This node has been replaced, and the slots are its successor's to claim. If that has missed the move, the
            // only copy is here.
            (Some(Stage::Committed), _) if self.me.shard != terms.target_shard => {
                if self.now - self.moves.jobs[at].since > MAX_PAUSE + 2 * self.settings.node_timeout {
                    self.erase_record(terms);
                }
            }
            (Some(Stage::Committed), _) => self.pursue_claim(at, terms),
            // A follower that still thinks the import committed must not copy the deletions.
            (Some(Stage::Dropping), _) => {
                if (step == Step::Abandoned || self.may_decide()) && self.purge(at) {
                    self.erase_record(terms);
                }
            }
            (Some(_), Step::Abandoned | Step::Recorded) => self.write_record(terms, Stage::Dropping),
            (None, Step::Abandoned | Step::Recorded) => {}
            _ => match self.import_obstacle(at, terms) {
                Some(obstacle) => self.abandon(at, obstacle),
                None => self.advance_import(at, terms, step),
            },
        }
    }

    fn import_obstacle(&self, at: usize, terms: &Terms) -> Option<&'static str> {
        let (job, source) = (&self.moves.jobs[at], self.peers.get(&terms.source));
        let waited = self.now - job.since;
        Some(match job.step {
            _ if job.has_failed => "",
            _ if self.departure.is_some() => "The target is shutting down",
            _ if self.importing.keys().any(|slot| terms.slots.contains(*slot)) => "Slots are being manually imported",
            _ if self.me.slots.set.overlaps(&terms.slots) => "The target owns some of the slots already",
            Step::Queued if waited > STEP_TIMEOUT => {
                "The target does not know the source, or is ending another migration"
            }
            Step::Queued => return None,
            _ if source.is_none_or(|source| source.has_failed()) => "The source has failed",
            _ if job.heard.is_some_and(|word| word != Word::Ready) => "The source has restarted or been replaced",
            Step::Copying if waited > STEP_TIMEOUT => "The target's replicas do not keep up",
            Step::Received if waited > 2 * MAX_PAUSE => "The slots were not handed over in time",
            _ => return None,
        })
    }

    fn advance_import(&mut self, at: usize, terms: &Terms, step: Step) {
        let knows_source = self.head_of_shard(terms.source_shard).is_some_and(|head| head.id == terms.source);
        match step {
            Step::Queued if knows_source && !self.moves.recorded().overlaps(&terms.slots) => {
                self.write_record(terms, Stage::Importing);
                self.enter(at, Step::Copying);
            }
            Step::Copying if self.followers_hold_ledger() => self.enter(at, Step::Streaming),
            Step::Received if self.moves.jobs[at].heard == Some(Word::Ready) && self.is_steady() => {
                self.write_record(terms, Stage::Committed);
                self.enter(at, Step::Recorded);
            }
            _ => {}
        }
    }

    /// Claims the slots only on a word from the source, so a record that is out of date takes nothing from a source
    /// that has resumed. Until the source has let go, every epoch that it gains is outbid.
    fn pursue_claim(&mut self, at: usize, terms: &Terms) {
        let Some(word) = self.last_word(at).filter(|_| self.may_decide()) else {
            return self.tell_partner(at, Word::Committed);
        };
        self.moves.jobs[at].heard = None;
        let is_paused = matches!(word, Word::Ready | Word::InDoubt);
        let is_incomplete = self.moves.record(terms.id).is_some_and(|record| record.offset == INCOMPLETE);
        if is_paused && is_incomplete && !self.me.slots.set.overlaps(&terms.slots) {
            self.moves.jobs[at].give_up("The target has restarted without all the keys");
            return self.write_record(terms, Stage::Dropping);
        }
        let yields = |shard| shard == self.me.shard || (shard == terms.source_shard && word != Word::Unknown);
        let rivals =
            self.peers.values().filter(|peer| peer.owns_slots() && peer.id != terms.target && !yields(peer.shard));
        let ours = rivals.fold(SlotSet::clone(&terms.slots), |rest, rival| rest.difference(&rival.claim().slots));
        let source = self.head_of_shard(terms.source_shard).filter(|_| is_paused && !ours.is_empty());
        let is_outranked = source.is_some_and(|head| self.must_outbid(head.id, head.config_epoch));
        if is_outranked || !ours.difference(&self.me.slots.set).is_empty() {
            self.take_new_epoch();
            self.assign(&ours, Some(self.me.id));
            // A Redis or Valkey follower of the source keeps no ledger, and may be elected with the old claim.
            ours.iter().for_each(|slot| self.note_import(slot, terms.source));
            info!("The slots {ours} are now this node's, in epoch {}", self.me.config_epoch);
        }
        match is_paused {
            true => {}
            false if ours == *terms.slots => self.erase_record(terms),
            false => self.write_record(terms, Stage::Dropping),
        }
    }

    /// The slots that no claim from this shard takes from us, whatever its epoch: it has paused them for us.
    pub(crate) fn kept_from(&self, shard: NodeId) -> SlotSet {
        let committed = self.moves.slots_where(|it| self.is_open_commitment(it) && it.terms.source_shard == shard);
        committed.intersection(&self.me.slots.set)
    }

    /// Whether an import has been committed here, and its source has not said that the move is over.
    pub(crate) fn has_open_commitment(&self) -> bool {
        self.moves.ledger.records.iter().any(|record| self.is_open_commitment(record))
    }

    /// A primary that its in-sync set bars takes no step of a move. It still has to learn that one is over.
    pub(super) fn ask_about_commitments(&mut self) {
        for at in 0..self.moves.jobs.len() {
            if self.moves.record(self.moves.jobs[at].terms.id).is_some_and(|record| self.is_open_commitment(record)) {
                self.tell_partner(at, Word::Committed);
            }
        }
    }

    /// A record can outlive its move. A target commits and crashes, its successor finishes the move, and later the
    /// slots move back to the source. The old target must then yield them, though it may never decide anything again.
    fn is_open_commitment(&self, record: &Record) -> bool {
        let is_over = |job: &Job| job.terms.id == record.terms.id && job.heard == Some(Word::Unknown);
        record.stage == Stage::Committed && !self.moves.jobs.iter().any(is_over)
    }

    /// Marks the imports that were committed with more of the log than the files have brought back.
    pub(crate) fn check_imports_against(&mut self, offset: u64) {
        let committed = self.moves.ledger.records.iter_mut().filter(|record| record.stage == Stage::Committed);
        committed.filter(|record| record.offset > offset).for_each(|record| record.offset = INCOMPLETE);
    }
}
