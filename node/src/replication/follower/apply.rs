//! Applying the primary's commands, and adding them to our own log byte for byte.
//!
//! A batch runs and enters the log under the spanning lock, and a transaction only once all of it has come. So whenever
//! a snapshot starts or the role changes, the data is exactly that of the log's end.
//!
//! A command that fails here is neither logged nor passed over: the link ends, and a full sync follows.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::{Args, Error};
use slotwise_config::PropagationErrorBehavior;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_replication::{Encoded, Offset, parse_deletion_notice};
use slotwise_store::{Forecast, SharedString};
use smallvec::SmallVec;
use tracing::error;

use super::Following;
use crate::call::{Call, Request, Scope};
use crate::client::Session;
use crate::conditions::Conditions;
use crate::eviction;
use crate::memory::budget;
use crate::net::{Input, LargeArgument, MAX_BATCH};
use crate::persistence::volume::WriteFit;
use crate::persistence::{check_replayable, image};
use crate::replication::Reach;
use crate::replication::{new_id, role};
use crate::table::Row;

/// The stream is not RESP.
#[derive(Debug, thiserror::Error)]
#[error("its stream is damaged: {0}")]
pub(super) struct Garbled(pub String);

/// The stream needs a database that this node lacks.
#[derive(Debug, thiserror::Error)]
#[error("it writes to database {0}, which does not exist here")]
pub(super) struct Unfit(String);

/// A command of the stream has failed here.
#[derive(Debug, thiserror::Error)]
#[error("its command '{name}' has failed here, so this node needs a full sync: {cause}")]
pub(super) struct Diverged {
    name: String,
    cause: String,
}

pub(super) struct Applier<'r> {
    pub session: Session,
    /// Whether the primary has asked for an acknowledgement.
    pub is_asked: bool,
    following: Following<'r>,
    reply: Reply,
    batch: Batch,
    memory_wait: budget::Wait,
}

#[derive(Default)]
struct Batch {
    /// What has run, and is not in the log yet.
    applied: Encoded,
    /// What has come since `MULTI`.
    queued: Encoded,
    /// From `MULTI` on, the large arguments in `queued`.
    transaction: Option<Vec<SharedString>>,
    /// Those of the request that is being taken.
    large_arguments: Vec<LargeArgument>,
}

impl<'r> Applier<'r> {
    pub fn new(following: Following<'r>, session: Session) -> Self {
        Self {
            session,
            is_asked: false,
            following,
            reply: Reply::default(),
            batch: Batch::default(),
            memory_wait: budget::Wait::default(),
        }
    }

    /// Applies the requests that are parsed, unless they have to wait. Says whether it did.
    pub fn apply_batch(&mut self, input: &mut Input) -> anyhow::Result<bool> {
        if self.waits_for_memory(input) {
            return Ok(false);
        }
        let mut outcome = Ok(false);
        input.large_arguments().clone_into(&mut self.batch.large_arguments);
        self.session.share_arguments(input.large_arguments());
        input.consume(|waiting| {
            let mut call = Call::new(&mut self.session, &mut self.reply);
            let (requests, sent): (SmallVec<[_; MAX_BATCH]>, SmallVec<[_; MAX_BATCH]>) =
                waiting.map(|(args, sent)| (request(&call, args), sent)).unzip();
            if call.live.config.maxmemory > 0 && !call.live.config.replica_ignore_maxmemory {
                eviction::make_room(&mut call);
            }
            let bytes = sent.iter().map(|sent| sent.len()).sum::<usize>() + self.batch.large_bytes();
            if call.server.persistence.volume.write_fit(call.server, bytes) == WriteFit::Later {
                return 0;
            }
            if !call.lock(Scope { spans: true, ..Scope::default() }) || !self.following.is_current() || must_wait(&call)
            {
                return 0;
            }
            if call.server.store.has_snapshots() && self.batch.waits_for_snapshot(&mut call, &requests) {
                return 0;
            }
            let gate = &call.server.replication.gate;
            if gate.is_on() {
                let logged = requests.iter().zip(&sent).filter(|(request, _)| commit_in(request).is_none());
                let coming = logged.map(|(_, sent)| sent.len()).sum::<usize>() + self.batch.large_bytes();
                gate.foresee(call.server, self.batch.len() + coming, requests.iter().filter_map(reach_of_write));
            }
            outcome = call.nest(|call| {
                call.prefetch(&requests);
                for (index, &next) in requests.iter().enumerate() {
                    self.batch.take(call, next, sent[index], &mut self.is_asked)?;
                }
                Ok(true)
            });
            self.batch.commit(&call);
            gate.foresee(call.server, 0, []);
            if outcome.as_ref().is_err_and(anyhow::Error::is::<Diverged>) {
                role::change(call.server, &mut call.access, |replicator, _| replicator.diverge(new_id()));
            }
            requests.len()
        });
        self.batch.large_arguments.clear();
        self.session.shared_arguments.clear();
        outcome
    }

    /// The primary's writes cannot be refused. They wait while memory is taken back from this node's own clients, and
    /// if that is not enough they go on until the end of the process would be next.
    fn waits_for_memory(&mut self, input: &Input) -> bool {
        // A large argument was given its memory when it began to come.
        let wanted = if input.is_batch_large() && input.large_arguments().is_empty() { input.unread() } else { 0 };
        let lacks = if wanted > 0 { !budget::has_room(wanted) } else { budget::is_exhausted() };
        // The memory of a transaction that is half here comes back only when the rest has come.
        let is_at_end = budget::is_critical() && self.batch.transaction.is_none();
        if lacks && (self.memory_wait.goes_on(self.session.server, wanted) || is_at_end) {
            return true;
        }
        self.memory_wait.end();
        false
    }
}

/// The commands of a transaction may have come in earlier batches, so its `EXEC` stands for a write to any slot.
fn reach_of_write(request: &Request) -> Option<Reach> {
    let row = request.row.filter(|row| !matches!(row.spec.name, "ping" | "replconf" | "select" | "multi"))?;
    Some(if row.shows_data { Reach::of(row, request.args, request.key) } else { Reach::AnySlot })
}

fn must_wait(call: &Call) -> bool {
    let lacks_disk =
        call.conditions.contains(Conditions::AOF_FAILING) && !call.live.config.replica_ignore_disk_write_errors;
    lacks_disk
        || call.conditions.intersects(Conditions::WRITES_PAUSED | Conditions::LOADING)
        || call.server.store.is_congested()
}

#[inline]
fn request<'a>(call: &Call, args: &'a Args<'a>) -> Request<'a> {
    match call.live.config.renamed_commands.is_empty() {
        true => Request::new(call.server, args),
        false => Request::of(call.server.table.resolve_original(args), args),
    }
}

impl Batch {
    /// Whether these requests, with the transaction that they may end, would copy too much of a large value.
    fn waits_for_snapshot(&self, call: &mut Call, requests: &[Request]) -> bool {
        let forecast = &mut Forecast::default();
        if requests.iter().any(|next| next.row.is_some_and(crate::transaction::is_exec)) {
            for args in self.queued.commands() {
                if call.waits_for_snapshot_among(request(call, &args).row, &args, forecast) {
                    return true;
                }
            }
        }
        requests.iter().any(|next| call.waits_for_snapshot_among(next.row, next.args, forecast))
    }

    fn take(&mut self, call: &mut Call, next: Request, sent: &[u8], is_asked: &mut bool) -> anyhow::Result<()> {
        if next.args.is_empty() || !sent.starts_with(b"*") {
            return Err(Garbled("it holds an inline or empty command".into()).into());
        }
        let name = next.row.map_or("", |row| row.spec.name);
        match (name, &mut self.transaction) {
            // Passing over it would put the next writes in the wrong database.
            ("select", _) if !has_database(call, next.args) => {
                return Err(Unfit(shown(next.args.get(1).unwrap_or(&&[][..])).into()).into());
            }
            ("replconf", _) => match commit_in(&next) {
                // It is no part of the log.
                Some(commit) => {
                    call.server.replication.learn_commit(call.server, commit);
                    return Ok(());
                }
                None => *is_asked = true,
            },
            ("ping", None) => {
                if let Some(slots) = next.args.get(1).and_then(|message| parse_deletion_notice(message)) {
                    let end = call.server.log.end().0 + (self.len() + sent.len()) as u64;
                    call.server.replication.note_deletions(call.server, &slots, Offset(end));
                }
            }
            ("multi", None) => self.transaction = Some(Vec::new()),
            ("exec", Some(_)) => {
                call.session.shared_arguments = self.transaction.take().unwrap_or_default();
                for args in self.queued.commands().skip(1) {
                    let queued = request(call, &args);
                    if queued.row.is_none_or(|row| row.spec.name != "replconf") {
                        run(call, queued)?;
                    }
                }
            }
            (_, Some(shared)) => {
                // A command that is unknown here is found before any of its transaction has run.
                check(next).map_err(|cause| diverged(call, next, &cause))?;
                shared.extend(self.large_arguments.iter().map(|argument| argument.string.clone()));
            }
            (_, None) => run(call, next)?,
        }
        if self.transaction.is_some() {
            add_request(&mut self.queued, sent, &self.large_arguments);
            return Ok(());
        }
        if !self.queued.is_empty() {
            self.applied.append(&mut self.queued);
        }
        add_request(&mut self.applied, sent, &self.large_arguments);
        call.finish();
        Ok(())
    }

    /// The bytes that are not in the log yet.
    fn len(&self) -> usize {
        self.applied.len() + self.queued.len()
    }

    fn large_bytes(&self) -> usize {
        self.large_arguments.iter().map(|argument| argument.string.as_ref().len()).sum()
    }

    fn commit(&mut self, call: &Call) {
        if !self.applied.is_empty() {
            call.server.log.append_followed(&mut self.applied, call.session.db);
        }
    }
}

/// Adds a request as the primary sent it.
#[inline]
fn add_request(out: &mut Encoded, sent: &[u8], large_arguments: &[LargeArgument]) {
    let mut from = 0;
    for argument in large_arguments {
        out.extend(&sent[from..argument.at]);
        out.share(Bytes::from_owner(argument.string.clone()));
        from = argument.at;
    }
    out.extend(&sent[from..]);
}

/// The offset of `REPLCONF COMMIT offset`.
fn commit_in(request: &Request) -> Option<Offset> {
    match request.args {
        [b"REPLCONF", b"COMMIT", offset] => str::from_utf8(offset).ok()?.parse().ok().map(Offset),
        _ => None,
    }
}

fn has_database(call: &Call, args: &Args) -> bool {
    let index = args.get(1).and_then(|index| usize::try_from(parse_integer(index)?).ok());
    args.len() == 2 && index.is_some_and(|index| index < image::read_options(call.server).databases)
}

#[inline]
fn run(call: &mut Call, request: Request) -> Result<(), Diverged> {
    let outcome = check(request).and_then(|row| {
        let Some(row) = row else { return Ok(()) };
        call.session.last_command = Some(row);
        call.invoke(row, request.args, request.key)
    });
    call.reply.truncate(0);
    outcome.map_err(|cause| diverged(call, request, &cause))
}

/// The command to run, or `None` for one that changes nothing here.
#[inline]
fn check(Request { args, row, key }: Request) -> Result<Option<&'static Row>, Error> {
    // Valkey tells its replicas of slot moves this way. We learn of them from the bus.
    if key.is_none() && Keyword::of(args[0]).as_str() == "cluster" {
        return Ok(None);
    }
    let row = row.ok_or("ERR unknown command")?;
    if !row.spec.takes(args.len()) {
        return Err(Error::arity(row.spec.name));
    }
    check_replayable(row)?;
    Ok(Some(row))
}

#[cold]
fn diverged(call: &Call, request: Request, cause: &Error) -> Diverged {
    call.server.replication.counters.failed_commands.fetch_add(1, Relaxed);
    let name = shown(request.args[0]);
    if call.live.config.propagation_error_behavior != PropagationErrorBehavior::Ignore {
        error!("The primary's command '{name}' has failed here: {cause}. Exiting, as propagation-error-behavior asks");
        std::process::exit(1);
    }
    Diverged { name: name.into(), cause: cause.to_string() }
}
