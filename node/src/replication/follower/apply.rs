//! Applying the primary's commands, and adding them to our own log byte for byte.
//!
//! A batch runs and enters the log under the spanning lock, and a transaction only once all of it has come. So whenever
//! a snapshot starts or the role changes, the data is exactly that of the log's end.
//!
//! A command that fails here is neither logged nor passed over: the link ends, and a full sync follows.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::{Args, Error};
use slotwise_config::PropagationErrorBehavior;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_replication::{Offset, parse_deletion_notice};
use slotwise_store::Forecast;
use smallvec::SmallVec;
use tracing::error;

use super::Following;
use crate::call::{Call, Request, Scope};
use crate::client::Session;
use crate::conditions::Conditions;
use crate::eviction;
use crate::net::{Input, MAX_BATCH};
use crate::persistence::volume::WriteFit;
use crate::persistence::{check_replayable, image};
use crate::replication::{new_id, role};
use crate::table::Row;

/// A larger buffer is not kept for the next batch.
const MAX_KEPT: usize = 256 * 1024;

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
}

#[derive(Default)]
struct Batch {
    /// The bytes that are not in the log yet. Those before `applied` have run.
    bytes: Vec<u8>,
    applied: usize,
    /// The commands since `MULTI`.
    transaction: Option<Vec<Vec<Vec<u8>>>>,
}

impl<'r> Applier<'r> {
    pub fn new(following: Following<'r>, session: Session) -> Self {
        Self { session, is_asked: false, following, reply: Reply::default(), batch: Batch::default() }
    }

    /// Applies the requests that are parsed, unless they have to wait. Says whether it did.
    pub fn apply_batch(&mut self, input: &mut Input) -> anyhow::Result<bool> {
        let mut outcome = Ok(false);
        input.consume(|waiting| {
            let mut call = Call::new(&mut self.session, &mut self.reply);
            let (requests, sent): (SmallVec<[_; MAX_BATCH]>, SmallVec<[_; MAX_BATCH]>) =
                waiting.map(|(args, sent)| (request(&call, args), sent)).unzip();
            if call.live.config.maxmemory > 0 && !call.live.config.replica_ignore_maxmemory {
                eviction::make_room(&mut call);
            }
            let bytes = sent.iter().map(|sent| sent.len()).sum();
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
                gate.foresee(call.server, self.batch.bytes.len() + logged.map(|(_, sent)| sent.len()).sum::<usize>());
            }
            outcome = call.nest(|call| {
                call.prefetch(&requests);
                for (index, &next) in requests.iter().enumerate() {
                    self.batch.take(call, next, sent[index], &mut self.is_asked)?;
                }
                Ok(true)
            });
            self.batch.commit(&call);
            gate.foresee(call.server, 0);
            if outcome.as_ref().is_err_and(anyhow::Error::is::<Diverged>) {
                role::change(call.server, &mut call.access, |replicator, _| replicator.diverge(new_id()));
            }
            requests.len()
        });
        outcome
    }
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
            for words in self.transaction.iter().flatten() {
                let args: Vec<_> = words.iter().map(Vec::as_slice).collect();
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
                    let end = call.server.log.end().0 + (self.bytes.len() + sent.len()) as u64;
                    call.server.replication.note_deletions(call.server, &slots, Offset(end));
                }
            }
            ("multi", None) => self.transaction = Some(Vec::new()),
            ("exec", Some(_)) => {
                for words in self.transaction.take().unwrap_or_default() {
                    let args: Vec<_> = words.iter().map(Vec::as_slice).collect();
                    run(call, request(call, &args))?;
                }
            }
            (_, Some(queue)) => {
                // A command that is unknown here is found before any of its transaction has run.
                check(next).map_err(|cause| diverged(call, next, &cause))?;
                queue.push(next.args.iter().map(|arg| arg.to_vec()).collect());
            }
            (_, None) => run(call, next)?,
        }
        self.bytes.extend_from_slice(sent);
        if self.transaction.is_none() {
            self.applied = self.bytes.len();
            call.finish();
        }
        Ok(())
    }

    fn commit(&mut self, call: &Call) {
        if self.applied > 0 {
            call.server.log.append_followed(&self.bytes[..self.applied], call.session.db);
            self.bytes.drain(..std::mem::take(&mut self.applied));
            self.bytes.shrink_to(MAX_KEPT);
        }
    }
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
