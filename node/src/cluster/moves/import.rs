//! The target's end of the data link. It applies the source's commands as a follower would, and logs them as its own.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::FutureExt;
use slotwise_cluster::moves::{Cue, Progress, Terms};
use slotwise_commands::args::shown;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error};
use slotwise_persistence::rdb::dump;
use slotwise_protocol::resp::{Limits, Reply};
use slotwise_protocol::{Slot, SlotSet};
use tokio::runtime::Handle;

use super::libraries::Incoming;
use super::wire::Wire;
use super::{CHECKPOINT, END, LIBRARIES, logged_row};
use crate::call::{Call, Scope};
use crate::client::{Origin, Session, Suspension};
use crate::clock;
use crate::conditions::Conditions;
use crate::intake::Intake;
use crate::net::{Input, Stream};
use crate::persistence::volume::WriteFit;
use crate::table::Row;

/// After this many bytes the import waits for its followers, so that their share of the log stays small.
const CHECKPOINT_BYTES: usize = 32 << 20;
const BREATHER: Duration = Duration::from_millis(1);
/// How long input is still read after a refusal. Closing on unread input would reset the link, and lose the reason.
const LINGER: Duration = Duration::from_secs(2);

/// `CLUSTER IMPORTSLOTS`, which turns the connection into a data link.
pub fn import_slots(call: &mut Call, args: &Args) -> slotwise_commands::Result {
    let server = call.server;
    server.cluster.get().ok_or("ERR This instance has cluster support disabled")?;
    if args.len() > 4 || args.get(3).is_some_and(|option| !option.eq_ignore_ascii_case(LIBRARIES.as_bytes())) {
        return Err(Error::SYNTAX);
    }
    let terms = std::str::from_utf8(args[2]).ok().and_then(Terms::parse).filter(|_| call.may_suspend());
    let terms = terms.ok_or("ERR CLUSTER IMPORTSLOTS is only for the source of a slot migration")?;
    let takeover = move |link: Session, stream: Stream, unread: Vec<u8>| {
        let (id, wire) = (terms.id, Wire::new(server, terms.id, stream, Handle::current()));
        let (session, input) = (Session::internal(server, Origin::Replay), Input::new(unread));
        let libraries = Incoming::new(server);
        let importer =
            Importer { wire, terms, link, intake: Intake::for_move(server), session, input, libraries, unchecked: 0 };
        super::spawn(server, "slot-import", id, || importer.serve());
        std::future::ready(()).boxed()
    };
    call.session.suspension = Some(Suspension::Leaving(Box::new(takeover)));
    Ok(())
}

struct Importer {
    wire: Wire,
    terms: Terms,
    /// The connection as `CLIENT LIST` and `CLIENT KILL` know it.
    link: Session,
    intake: Intake,
    /// It applies the commands. Nothing expires under them: the source says when a key goes.
    session: Session,
    input: Input,
    libraries: Incoming,
    /// The bytes since the last checkpoint.
    unchecked: usize,
}

/// Why a batch of commands has ended.
enum Stop {
    Done,
    MustWait,
    Checkpoint,
    End,
}

impl Importer {
    fn serve(mut self) -> Result<()> {
        let is_accepted =
            self.check_for_strays().and_then(|()| self.wire.report(Progress::Offered(self.terms.clone())));
        let cause = match is_accepted {
            Ok(()) => {
                let Err(cause) = self.run() else { return Ok(()) };
                _ = self.wire.report(Progress::Failed(format!("{cause:#}")));
                cause
            }
            Err(cause) => cause,
        };
        let (mut refusal, began) = (Reply::default(), Instant::now());
        refusal.error(format!("ERR {cause:#}"));
        _ = self.wire.send(refusal.as_bytes());
        while began.elapsed() < LINGER && self.wire.read(&mut Vec::with_capacity(1 << 16)).is_ok() {}
        Ok(())
    }

    /// They may be the only copy of what a move key by key left behind, so they are neither dropped nor mixed in.
    fn check_for_strays(&self) -> Result<()> {
        let (server, mut access) = (self.wire.server, self.wire.server.store.access());
        let unexplained = self.terms.slots.difference(&server.hidden_slots().unwrap_or_default());
        let has_keys = |slot: &Slot| access.focus(*slot).db(0).is_some_and(|db| !db.slot(*slot).is_empty());
        let stray = unexplained.iter().find(has_keys);
        stray.map_or(Ok(()), |slot| bail!("It has keys of slot {slot} already, so that can move only key by key"))
    }

    fn run(&mut self) -> Result<()> {
        let server = self.wire.server;
        self.await_followers()?;
        self.wire.send(b"+OK\r\n")?;
        loop {
            self.check()?;
            if !self.input.parse(Limits::Bulk(usize::MAX), usize::MAX).map_err(|cause| anyhow!("{cause}"))? {
                server.log_grew();
                super::await_room(server, &self.input)?;
                self.wire.read(self.input.room())?;
                continue;
            }
            match self.apply_batch()? {
                Stop::Done if self.unchecked < CHECKPOINT_BYTES => {}
                Stop::Done => self.checkpoint()?,
                Stop::MustWait => std::thread::sleep(BREATHER),
                Stop::Checkpoint => self.checkpoint().and_then(|()| self.wire.send(b"+OK\r\n"))?,
                Stop::End => break,
            }
        }
        self.wire.report(Progress::Received(self.make_durable()?))?;
        self.wire.send(b"+OK\r\n")?;
        while self.wire.cue().is_some() {
            ensure!(self.wire.read(self.input.room())? == 0, "The source goes on after the end");
        }
        Ok(())
    }

    fn check(&self) -> Result<Cue> {
        ensure!(!self.link.client.is_killed(), "The connection was closed on the target");
        self.link.client.status().last_active = clock::now();
        self.wire.check()
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.unchecked = 0;
        self.wire.report(Progress::Checkpoint(self.make_durable()?))?;
        self.await_followers()
    }

    fn await_followers(&mut self) -> Result<()> {
        while self.check()? == Cue::Wait {
            self.wire.await_other_cue(Cue::Wait);
        }
        Ok(())
    }

    /// The source will delete keys that were safe on its disk, so they are synced here whatever `appendfsync` says.
    fn make_durable(&self) -> Result<u64> {
        let (server, end) = (self.wire.server, self.wire.server.log.end());
        server.log_grew();
        server.persistence.aof.sync_now(server).map_err(|cause| anyhow!("Its AOF cannot be written: {cause}"))?;
        Ok(end.0)
    }

    fn apply_batch(&mut self) -> Result<Stop> {
        let Self { wire, terms, intake, session, input, libraries, unchecked, .. } = self;
        let mut reply = Reply::default();
        let large_bytes: usize = input.large_arguments().iter().map(|argument| argument.string.as_ref().len()).sum();
        if !intake.admit(large_bytes)? {
            return Ok(Stop::MustWait);
        }
        session.share_arguments(input.large_arguments());
        let (mut call, mut stop) = (Call::new(session, &mut reply), Ok(Stop::Done));
        input.consume(|waiting| {
            let mut count = 0;
            for (args, sent) in waiting {
                stop = apply(&mut call, wire, &terms.slots, libraries, args);
                if !matches!(stop, Ok(Stop::MustWait)) {
                    (count, *unchecked) = (count + 1, *unchecked + sent.len() + large_bytes);
                }
                if !matches!(stop, Ok(Stop::Done)) {
                    break;
                }
            }
            count
        });
        call.session.shared_arguments.clear();
        call.access.yield_locks();
        stop
    }
}

fn apply(call: &mut Call, wire: &Wire, slots: &SlotSet, libraries: &mut Incoming, args: &Args) -> Result<Stop> {
    match args {
        [word] if *word == CHECKPOINT.as_bytes() => return Ok(Stop::Checkpoint),
        [word] if *word == END.as_bytes() => return end(call, wire, slots, libraries),
        [word, rest @ ..] if *word == LIBRARIES.as_bytes() => return libraries.receive(rest).map(|()| Stop::Done),
        _ => {}
    }
    let name = || shown(args.first().copied().unwrap_or_default());
    let row = logged_row(call.server, !call.live.config.renamed_commands.is_empty(), args);
    let row = row.filter(|row| row.spec.flags.contains(Flags::WRITE) && row.spec.takes(args.len()));
    let row = row.with_context(|| format!("'{}' is no write that it knows", name()))?;
    let scope = Scope::of(row, args);
    let is_inside = !scope.crosses && scope.slot.is_some_and(|slot| slots.contains(slot));
    ensure!(is_inside, "'{}' reaches outside the slots", name());
    let (volume, bytes) = (&call.server.persistence.volume, args.iter().map(|arg| arg.len()).sum());
    let fit = volume.write_fit(call.server, bytes);
    ensure!(fit != WriteFit::Never, "{}", volume.write_refusal(bytes));
    if fit == WriteFit::Later || !lock(call, wire, scope) || call.waits_for_snapshot(row, args) {
        return Ok(Stop::MustWait);
    }
    run_and_log(call, row, args).map_err(|cause| anyhow!("'{}' fails there: {cause}", name()))?;
    Ok(Stop::Done)
}

/// Merges the function libraries. They are logged like the keys, so the followers have them before the slots switch.
fn end(call: &mut Call, wire: &Wire, slots: &SlotSet, libraries: &Incoming) -> Result<Stop> {
    // The slots are paused by now. Where nothing is to change, they need not wait for a script that runs here.
    if libraries.wanted(call.server, slots).is_none() {
        return Ok(Stop::End);
    } else if !lock(call, wire, Scope { spans: true, ..Scope::default() }) {
        return Ok(Stop::MustWait);
    }
    if let Some(wanted) = libraries.wanted(call.server, slots) {
        let payload = dump::of_functions(&Vec::from_iter(wanted.values()));
        let args: &Args = &[b"FUNCTION", b"RESTORE", &payload, b"FLUSH"];
        let row = call.server.table.resolve_original(args).context("It has no FUNCTION RESTORE")?;
        run_and_log(call, row, args).map_err(|cause| anyhow!("The function libraries do not load there: {cause}"))?;
    }
    Ok(Stop::End)
}

/// Takes the locks, and says whether the import may write now.
fn lock(call: &mut Call, wire: &Wire, scope: Scope) -> bool {
    // The cue is read under the lock, so nothing is added once the keys of a failed move are being deleted.
    let obstacles = Conditions::WRITES_PAUSED | Conditions::LOADING | Conditions::FOLLOWER;
    call.lock(scope) && !call.conditions.intersects(obstacles) && wire.cue() == Some(Cue::Stream)
}

fn run_and_log(call: &mut Call, row: &'static Row, args: &Args) -> slotwise_commands::Result {
    call.session.last_command = Some(row);
    let outcome = call.invoke(row, args, None);
    call.reply.truncate(0);
    outcome?;
    if call.server.log.is_active() {
        call.session.record_effect(0, args);
    }
    call.finish();
    Ok(())
}
