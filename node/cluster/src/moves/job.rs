//! What one process knows of a move beyond its record, and how `CLUSTER GETSLOTMIGRATIONS` shows it.

use slotwise_protocol::NodeId;
use slotwise_protocol::resp::Reply;
use tracing::{info, warn};

use super::{Cue, Stage, Terms, Word};
use crate::fields::{number_field, text_field};
use crate::{Cluster, Millis};

/// How many finished moves are listed.
const HISTORY: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Queued,
    /// The target waits for its followers.
    Copying,
    Streaming,
    /// The source is about to pause.
    CaughtUp,
    /// The source sends the last writes.
    Flushing,
    Flushed,
    /// The source has said [`Word::Ready`].
    Told,
    /// The target has all the keys, and waits for that word.
    Received,
    /// It was given up here before anything was promised.
    Abandoned,
    /// There is no data link, and only the record counts.
    Recorded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Success,
    Failed,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purge {
    Due,
    Running,
    Done,
}

#[derive(Clone, Debug)]
pub(super) struct Job {
    pub terms: Terms,
    pub is_export: bool,
    pub step: Step,
    pub outcome: Option<Outcome>,
    /// Something has gone wrong, which `message` names. It may have come too late to matter.
    pub has_failed: bool,
    pub message: String,
    /// The source has waited for the outcome for the node timeout.
    pub is_overdue: bool,
    pub purge: Purge,
    pub heard: Option<Word>,
    pub said: Option<(Word, Millis)>,
    pub backlog: u64,
    created: Millis,
    /// When the step began.
    pub since: Millis,
    pub heard_at: Millis,
}

impl Job {
    pub fn new(terms: Terms, is_export: bool, step: Step, now: Millis) -> Self {
        Self {
            terms,
            is_export,
            step,
            outcome: None,
            has_failed: false,
            message: String::new(),
            is_overdue: false,
            purge: Purge::Due,
            heard: None,
            said: None,
            backlog: 0,
            created: now,
            since: now,
            heard_at: now,
        }
    }

    /// The other shard.
    pub fn partner(&self) -> NodeId {
        if self.is_export { self.terms.target_shard } else { self.terms.source_shard }
    }

    /// The first cause is the one that is kept.
    pub fn give_up(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.has_failed, true) && self.outcome.is_none() {
            self.message = cause.into();
        }
    }

    pub fn cue(&self) -> Option<Cue> {
        match self.step {
            _ if self.outcome.is_some() => None,
            Step::Abandoned | Step::Recorded => None,
            Step::Streaming => Some(Cue::Stream),
            Step::Flushing => Some(Cue::Finish),
            _ => Some(Cue::Wait),
        }
    }

    /// Valkey's name for the nearest of its own states.
    fn state(&self, is_primary: bool) -> &'static str {
        match (self.outcome, self.is_export, self.step) {
            (Some(Outcome::Success), ..) => "success",
            (Some(Outcome::Failed), ..) => "failed",
            (Some(Outcome::Cancelled), ..) => "cancelled",
            _ if !is_primary => "occurring-on-primary",
            (_, true, Step::Queued) => "connecting",
            (_, true, Step::Streaming) => "snapshotting",
            (_, true, Step::CaughtUp) => "waiting-to-pause",
            (_, true, Step::Flushing | Step::Flushed) => "failover-paused",
            (_, true, _) => "failover-granted",
            (_, false, Step::Queued) => "waiting-for-ack",
            (_, false, Step::Copying | Step::Streaming) => "receiving-snapshot",
            (_, false, Step::Received) => "waiting-for-paused",
            (_, false, _) => "failover-requested",
        }
    }

    fn report(&self, is_primary: bool, reply: &mut Reply) {
        let ranges: Vec<_> = self.terms.slots.ranges().map(|range| format!("{}-{}", range.first, range.last)).collect();
        let is_waiting = self.is_overdue && self.outcome.is_none();
        let message = if is_waiting { "Waiting for the target's shard to tell the outcome" } else { &self.message };
        reply.map(12);
        text_field(reply, "name", self.terms.id.as_str());
        text_field(reply, "operation", if self.is_export { "EXPORT" } else { "IMPORT" });
        text_field(reply, "slot_ranges", &ranges.join(" "));
        text_field(reply, "target_node", self.terms.target.as_str());
        text_field(reply, "source_node", self.terms.source.as_str());
        number_field(reply, "create_time", self.created / 1000);
        number_field(reply, "last_update_time", self.since / 1000);
        number_field(reply, "last_ack_time", self.heard_at / 1000);
        text_field(reply, "state", self.state(is_primary));
        text_field(reply, "message", message);
        number_field(reply, "cow_size", 0);
        number_field(reply, "remaining_repl_size", if self.outcome.is_none() { self.backlog } else { 0 });
    }
}

impl Cluster {
    pub(super) fn enter(&mut self, at: usize, step: Step) {
        let job = &mut self.moves.jobs[at];
        (job.step, job.since) = (step, self.now);
        self.pending.view = true;
    }

    pub(super) fn abandon(&mut self, at: usize, cause: &str) {
        self.moves.jobs[at].give_up(cause);
        self.enter(at, Step::Abandoned);
    }

    /// Every record has a job, also one that was read from the file or copied from the primary.
    pub(super) fn list_recorded_jobs(&mut self) {
        for record in &self.moves.ledger.records {
            if !self.moves.jobs.iter().any(|job| job.terms.id == record.terms.id) {
                self.moves.finished.retain(|job| job.terms.id != record.terms.id);
                self.moves.jobs.push(Job::new(
                    record.terms.clone(),
                    record.stage.is_export(),
                    Step::Recorded,
                    self.now,
                ));
            }
        }
    }

    /// Notes the outcomes that are known by now, and files the jobs that have nothing left to do.
    pub(super) fn review_jobs(&mut self) {
        for mut job in std::mem::take(&mut self.moves.jobs) {
            let stage = self.moves.record(job.terms.id).map(|record| record.stage);
            let is_over = stage.is_none() && matches!(job.step, Step::Abandoned | Step::Told | Step::Recorded);
            if job.outcome.is_none() {
                let owner = job.terms.slots.iter().next().and_then(|slot| self.owner_of(slot));
                let has_arrived = owner.is_some_and(|owner| owner.shard == job.terms.target_shard);
                match stage {
                    Some(Stage::Released) => conclude(&mut job, true, self.now),
                    Some(Stage::Committed) if has_arrived => conclude(&mut job, true, self.now),
                    Some(Stage::Dropping) => conclude(&mut job, false, self.now),
                    None if is_over => {
                        let succeeded = has_arrived && job.step != Step::Abandoned;
                        conclude(&mut job, succeeded, self.now);
                    }
                    _ => {}
                }
            }
            if is_over {
                self.moves.finished.truncate(HISTORY - 1);
                self.moves.finished.push_front(job);
            } else {
                self.moves.jobs.push(job);
            }
        }
    }

    /// The newest first.
    pub(crate) fn report_migrations(&self, reply: &mut Reply) {
        let mut jobs: Vec<_> = self.moves.jobs.iter().rev().chain(&self.moves.finished).collect();
        jobs.sort_by_key(|job| std::cmp::Reverse(job.created));
        reply.array(jobs.len());
        jobs.iter().for_each(|job| job.report(self.me.is_primary(), reply));
    }
}

fn conclude(job: &mut Job, succeeded: bool, now: Millis) {
    let Terms { source, target, slots, .. } = job.terms.clone();
    if succeeded {
        job.message.clear();
        info!("The slots {slots} have moved from {source} to {target}");
    } else {
        job.give_up("The migration was interrupted by a restart or a failover, or given up by a primary");
        warn!("The slots {slots} have not moved from {source} to {target}: {}", job.message);
    }
    (job.outcome, job.since) = (Some(if succeeded { Outcome::Success } else { Outcome::Failed }), now);
}
