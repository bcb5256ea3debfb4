//! Atomic slot moves. The server streams the keys; these rules say when, and switch the owner.
//!
//! Each shard keeps a [`Ledger`] of its part in the moves under way. A primary acts on a record, or tells the other
//! shard of it, only once its followers have saved it, so whoever wins an election carries on from there.
//!
//! 1. The target records `Importing`, and the keys are streamed.
//! 2. The source records `Paused`, sends the last writes, and says `Ready`. From then on it may not go back unasked.
//! 3. The target records `Committed`: this is the decision. It then claims the slots in a new epoch.
//! 4. The source loses the slots to that claim, records `Released`, and deletes its keys.
//!
//! Up to step 3, whatever goes wrong makes the target record `Dropping` and answer `Unknown`, and the source resumes.

mod job;
mod ledger;
mod record;
mod source;
mod target;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use slotwise_protocol::{NodeId, SlotSet};

use self::job::{Job, Purge, Step};
pub use self::record::{Ledger, MoveId, Note, Record, Stage, Terms, Word};
pub use self::source::Order;
use crate::health::Standing;
use crate::message::{Body, Header};
use crate::node::Node;
use crate::{Cluster, Effect, Millis};

/// The most moves that a node has under way.
const MAX_MOVES: usize = 64;
/// How often something that has had no answer is said again.
const REMINDER: Millis = 100;
/// How long a step may take while the slots are served.
const STEP_TIMEOUT: Millis = 30_000;

/// Work on the keys, for the server.
#[derive(Clone, Debug)]
pub enum Task {
    /// Offer the move to the target at this client address, and stream the slots as the [`Cue`] says.
    Export { terms: Terms, host: String, port: u16 },
    /// Delete the keys of those of the slots that are not this node's, and report [`Progress::Purged`].
    Purge(MoveId, Arc<SlotSet>),
}

/// What the server's end of a data link is to do. With no cue it stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cue {
    Wait,
    Stream,
    /// No further command gets at the slots, so the rest of the writes can be sent.
    Finish,
}

/// What the server reports of a move.
#[derive(Clone, Debug)]
pub enum Progress {
    /// A source has opened a data link.
    Offered(Terms),
    /// The link works, and this many bytes of writes wait for it.
    Alive(u64),
    /// The target has nearly all the writes.
    CaughtUp,
    /// The target has said that it has them all.
    Sent,
    /// The import waits until the followers have the log up to here.
    Checkpoint(u64),
    /// All that the source has is in the log, which ends here.
    Received(u64),
    Failed(String),
    /// The deletions end here in the log.
    Purged(u64),
}

/// What the moves mean for commands. It is part of the [`View`](crate::View).
#[derive(Clone, Debug, Default)]
pub struct Transit {
    /// Our slots whose commands must wait.
    pub held: SlotSet,
    /// Those of them that have waited for the node timeout, whose commands get an error.
    pub stuck: SlotSet,
    /// Slots of another shard that may have keys here. These neither show, expire nor are evicted.
    pub hidden: Option<Arc<SlotSet>>,
    /// The slots that a data link may be writing to.
    pub arriving: SlotSet,
    pub cues: BTreeMap<MoveId, Cue>,
}

#[derive(Default)]
pub(crate) struct Moves {
    pub ledger: Ledger,
    sharing: ledger::Sharing,
    jobs: Vec<Job>,
    /// The newest first.
    finished: VecDeque<Job>,
    /// Primaries that are owed [`Word::Unknown`].
    askers: BTreeSet<(NodeId, MoveId)>,
    /// Whom this node followed, and whether it was still starting, when it last looked.
    place: Option<(Option<NodeId>, bool)>,
}

impl Moves {
    fn record(&self, id: MoveId) -> Option<&Record> {
        self.ledger.records.iter().find(|record| record.terms.id == id)
    }

    fn slots_where(&self, test: impl Fn(&Record) -> bool) -> SlotSet {
        let records = self.ledger.records.iter().filter(|record| test(record));
        records.fold(SlotSet::new(), |all, record| all.union(&record.terms.slots))
    }

    /// The slots that a record names.
    pub fn recorded(&self) -> SlotSet {
        self.slots_where(|_| true)
    }

    /// Whether any of the slots is on its way out or in, or has a move that is being wound up.
    pub fn involve(&self, slots: &SlotSet) -> bool {
        self.recorded().overlaps(slots)
            || self.jobs.iter().any(|job| job.terms.slots.overlaps(slots) && job.outcome.is_none())
    }

    /// How many moves have no outcome yet.
    pub fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.outcome.is_none()).count()
    }

    pub fn committed(&self) -> SlotSet {
        self.slots_where(|record| record.stage == Stage::Committed)
    }

    /// Whether this shard has slots coming, and so data to lose even if it owns none.
    pub fn has_committed(&self) -> bool {
        self.ledger.records.iter().any(|record| record.stage == Stage::Committed)
    }
}

impl Cluster {
    /// An error says why the move has ended, or cannot begin.
    pub fn progress(&mut self, id: MoveId, progress: Progress) -> Result<(), String> {
        if let Progress::Offered(terms) = progress {
            return self.consider_offer(terms);
        }
        let Some(at) = self.moves.jobs.iter().position(|job| job.terms.id == id) else {
            let ended = self.moves.finished.iter().find(|job| job.terms.id == id);
            return Err(ended.map_or_else(|| "No such slot migration job".into(), |job| job.message.clone()));
        };
        if let Progress::Checkpoint(offset) | Progress::Received(offset) | Progress::Purged(offset) = progress {
            self.note_logged(offset);
        }
        let job = &mut self.moves.jobs[at];
        job.heard_at = self.now;
        match (job.step, progress) {
            (_, Progress::Purged(_)) if job.purge == Purge::Running => {
                job.purge = Purge::Done;
                self.restamp();
            }
            (Step::Recorded | Step::Abandoned, _) => return Err(job.message.clone()),
            (_, Progress::Alive(backlog)) => job.backlog = backlog,
            (_, Progress::Failed(cause)) => job.give_up(&cause),
            (Step::Streaming, Progress::CaughtUp) => self.enter(at, Step::CaughtUp),
            (Step::Flushing, Progress::Sent) => self.enter(at, Step::Flushed),
            (Step::Streaming, Progress::Received(_)) => self.enter(at, Step::Received),
            (Step::Streaming, Progress::Checkpoint(_)) => {
                self.enter(at, Step::Copying);
                self.restamp();
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn receive_move_note(&mut self, header: &Header, note: &Note, fresh: bool) {
        // A note relies on the claim in its header.
        if fresh {
            self.learn_role(header, None);
        }
        self.note_place();
        match note {
            Note::Ledger(ledger) => self.receive_ledger(header.sender, ledger),
            Note::Holds(stamp) => self.receive_holds(header.sender, *stamp),
            Note::Word(id, word) if self.me.is_primary() => self.receive_word(header.sender, *id, *word),
            Note::Word(..) => {}
        }
    }

    fn receive_word(&mut self, sender: NodeId, id: MoveId, word: Word) {
        let job = self.moves.jobs.iter().position(|job| job.terms.id == id);
        if let Some(at) = job
            && self.head_of_shard(self.moves.jobs[at].partner()).is_some_and(|head| head.id == sender)
        {
            let job = &mut self.moves.jobs[at];
            (job.heard, job.heard_at) = (Some(word), self.now);
        }
        if word != Word::Unknown && self.moves.askers.len() < 2 * MAX_MOVES {
            self.moves.askers.insert((sender, id));
        }
    }

    pub(crate) fn pursue_moves(&mut self) {
        self.return_to_shard();
        self.note_place();
        self.copy_ledger();
        self.list_recorded_jobs();
        if self.me.is_primary() && !self.is_starting() {
            for at in 0..self.moves.jobs.len() {
                // One step may allow the next at once, as in a shard with no follower.
                while self.pursue_job(at) {}
            }
            self.answer_askers();
            self.share_ledger();
        } else if self.me.is_primary() && self.is_barred() {
            self.ask_about_commitments();
        }
        self.review_jobs();
    }

    /// Says whether the job has taken a step.
    fn pursue_job(&mut self, at: usize) -> bool {
        let state = |moves: &Moves| (moves.jobs[at].step, moves.ledger.stamp);
        let before = state(&self.moves);
        let Job { is_export, terms, .. } = self.moves.jobs[at].clone();
        let stage = self.moves.record(terms.id).map(|record| record.stage);
        if is_export {
            self.pursue_export(at, &terms, stage);
        } else {
            self.pursue_import(at, &terms, stage);
        }
        state(&self.moves) != before
    }

    /// A primary whose successor did not claim the slots that were on the move is left with them, as a shard of its
    /// own. Once they have gone where they belong, it follows that successor.
    fn return_to_shard(&mut self) {
        if self.me.is_primary()
            && !self.me.owns_slots()
            && let Some(successor) = self.former_shard().and_then(|shard| self.head_of_shard(shard))
        {
            self.follow(successor.id);
        }
    }

    /// The shard that this node was in when its records were written, if it has left that.
    pub(crate) fn former_shard(&self) -> Option<NodeId> {
        self.moves.ledger.records.iter().map(Record::shard).find(|shard| *shard != self.me.shard)
    }

    /// A data link belongs to one role. What is recorded outlives it.
    fn note_place(&mut self) {
        let place = (self.me.primary(), self.is_starting());
        if self.moves.place.replace(place) != Some(place) {
            for job in &mut self.moves.jobs {
                job.give_up("A failover occurred during the slot migration");
                (job.step, job.heard, job.purge) = (Step::Recorded, None, Purge::Due);
                self.pending.view = true;
            }
            self.moves.askers.clear();
            self.begin_sharing();
        }
    }

    fn is_starting(&self) -> bool {
        self.loading || self.is_recovering()
    }

    /// Whether this primary is sure of its place. One that may have been replaced would decide for a shard that is no
    /// longer its own, and a new epoch would win its slots back from its successor.
    fn is_steady(&self) -> bool {
        self.standing == Standing::Member && self.handover.is_none() && !self.awaits_in_sync_set()
    }

    fn may_decide(&self) -> bool {
        self.is_steady() && self.followers_hold_ledger()
    }

    /// The newest primary of another shard.
    fn head_of_shard(&self, shard: NodeId) -> Option<&Node> {
        self.peers.values().filter(|peer| peer.shard == shard && peer.is_primary()).max_by_key(|peer| peer.config_epoch)
    }

    /// The other shard's last word. One whose nodes are all forgotten, or have joined other shards, has no more to say.
    fn last_word(&self, at: usize) -> Option<Word> {
        let job = &self.moves.jobs[at];
        if self.peers.values().any(|peer| peer.shard == job.partner()) { job.heard } else { Some(Word::Unknown) }
    }

    /// Says it now if it is news, and otherwise from time to time.
    fn tell_partner(&mut self, at: usize, word: Word) {
        let job = &mut self.moves.jobs[at];
        if job.said.is_none_or(|(said, when)| said != word || self.now >= when + REMINDER) {
            job.said = Some((word, self.now));
            let (id, shard) = (job.terms.id, job.partner());
            self.send_move_note(|peer| peer.shard == shard && peer.is_primary(), Note::Word(id, word));
        }
    }

    fn answer_askers(&mut self) {
        let mut askers = std::mem::take(&mut self.moves.askers);
        askers.retain(|&(asker, id)| {
            let is_over = match self.moves.jobs.iter().find(|job| job.terms.id == id) {
                // No follower can think that it was committed.
                Some(job) if job.step == Step::Abandoned && !job.is_export => true,
                _ if self.moves.record(id).is_some_and(|record| record.stage != Stage::Dropping) => return false,
                _ => self.may_decide(),
            };
            if is_over {
                self.send_move_note(|peer| peer.id == asker, Note::Word(id, Word::Unknown));
            }
            !is_over
        });
        self.moves.askers = askers;
    }

    fn send_move_note(&mut self, to: impl Fn(&Node) -> bool, note: Note) {
        self.send(self.links_to(|peer| peer.native.is_some() && to(peer)), Body::Move(note));
    }

    /// Has the keys deleted that the move has left here, and says whether they are gone from the followers too. A
    /// restart may undo the deletions here, and a record that was erased would no longer explain the keys.
    fn purge(&mut self, at: usize) -> bool {
        let job = &mut self.moves.jobs[at];
        if job.purge == Purge::Due {
            job.purge = Purge::Running;
            self.pending.effects.push(Effect::Move(Task::Purge(job.terms.id, job.terms.slots.clone())));
        }
        job.purge == Purge::Done && self.followers_hold_ledger()
    }

    pub(crate) fn transit(&self) -> Transit {
        let moves = &self.moves;
        if moves.jobs.is_empty() && moves.ledger.records.is_empty() {
            return Transit::default();
        }
        let is_held = |record: &Record| record.stage.is_export() || record.shard() != self.me.shard;
        let held = moves.slots_where(is_held).intersection(&self.me.slots.set);
        let is_stuck = |record: &Record| moves.jobs.iter().any(|job| job.terms.id == record.terms.id && job.is_overdue);
        let hidden = moves.recorded().difference(&self.head_of(&self.me).slots.set);
        Transit {
            stuck: moves.slots_where(is_stuck).intersection(&held),
            held,
            hidden: (!hidden.is_empty()).then(|| Arc::new(hidden)),
            arriving: moves.slots_where(|record| matches!(record.stage, Stage::Importing | Stage::Committed)),
            cues: moves.jobs.iter().filter_map(|job| Some((job.terms.id, job.cue()?))).collect(),
        }
    }
}
