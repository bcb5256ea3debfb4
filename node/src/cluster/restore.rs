//! `CLUSTER IMPORTRDB`: a running primary takes its share of an RDB file.
//!
//! A file can have keys outside the slots that its server owned: a follower that missed a slot move keeps the moved
//! keys. Those are old copies, which would collide with the owner's or bring deleted keys back. So the caller names the
//! slots that the file is for, and all other keys are left out.
//!
//! The keys go in as commands of the caller, so they reach the AOF and the followers. A small key is one `RESTORE`. A
//! large one comes in the pieces that a slot move sends, so that it is never held twice.

use std::io::{self, BufReader, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::FutureExt;
use slotwise_cluster::Route;
use slotwise_commands::{Args, Error, args};
use slotwise_persistence::aof::Commands;
use slotwise_persistence::rdb::{Dialect, Reader, dump};
use slotwise_protocol::resp::{Limits, Reply};
use slotwise_protocol::{Slot, SlotRange, SlotSet};
use slotwise_store::{Entry, Value, types};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;

use super::moves::pieces;
use crate::call::{Call, Request};
use crate::client::{Session, Suspension};
use crate::intake::{self, Intake};
use crate::memory::budget;
use crate::net::{Input, Stream};
use crate::persistence::image;

/// How long the sender may be silent.
const PATIENCE: Duration = Duration::from_secs(120);
const READ_SIZE: usize = 64 << 10;
/// After this many bytes, the log is passed on to its readers.
const BYTES_A_STEP: usize = 256 << 10;
/// A key that takes more memory is added in pieces.
const LARGE: usize = 1 << 20;

pub fn import_rdb(call: &mut Call, args: &Args) -> slotwise_commands::Result {
    call.server.cluster.get().ok_or("ERR This instance has cluster support disabled")?;
    let length = args::integer_in(args[2], 0..=i64::MAX)? as u64;
    let slots = parse_slots(&args[3..])?;
    let takeover = move |session, stream, _| {
        let work = move || serve(session, Socket { stream, runtime: Handle::current() }, length, &slots);
        tokio::task::spawn_blocking(work).map(drop).boxed()
    };
    call.session.suspension = Some(Suspension::Leaving(Box::new(takeover)));
    call.reply.ok();
    Ok(())
}

/// Reads `[SLOTSRANGE start end [start end ...]]`. Without it, a file is for every slot.
fn parse_slots(words: &Args) -> slotwise_commands::Result<SlotSet> {
    let Some((option, numbers)) = words.split_first() else { return Ok(SlotSet::full()) };
    let (ranges, rest) = numbers.as_chunks();
    if !option.eq_ignore_ascii_case(b"slotsrange") || ranges.is_empty() || !rest.is_empty() {
        return Err(Error::SYNTAX);
    }
    let slot = |word| args::integer(word).ok().and_then(Slot::new).ok_or("ERR Invalid or out of range slot");
    let mut slots = SlotSet::new();
    for &[first, last] in ranges {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(format!("ERR start slot number {first} is greater than end slot number {last}").into());
        }
        slots.insert_range(SlotRange { first, last });
    }
    Ok(slots)
}

/// Answers with the number of keys taken, once the sender has finished and so is reading.
fn serve(mut session: Session, mut socket: Socket, length: u64, slots: &SlotSet) {
    let (mut source, mut reply) = (BufReader::with_capacity(READ_SIZE, (&mut socket).take(length)), Reply::default());
    let outcome = import(&mut session, &mut source, slots);
    let Ok(rest) = io::copy(&mut source, &mut io::sink()) else { return };
    match outcome {
        Ok(keys) if rest == 0 => reply.count(keys),
        Ok(_) => reply.error(format!("ERR {rest} bytes follow the end of the RDB data")),
        Err(cause) => reply.error(format!("ERR {cause:#}")),
    }
    _ = socket.runtime.block_on(async {
        socket.stream.write_all(reply.as_bytes()).await?;
        socket.stream.flush().await
    });
}

fn import(session: &mut Session, source: &mut dyn io::BufRead, slots: &SlotSet) -> Result<usize> {
    let (server, mut keys) = (session.server, 0);
    let view = server.cluster.get().context("there is no cluster")?.view();
    let is_wanted = |key: &[u8]| slots.contains(Slot::of_key(key)) && view.route(Slot::of_key(key)) == Route::Mine;
    let mut reader = Reader::new(source, &image::read_options(server))?;
    let mut restorer = Restorer::new(session);
    loop {
        let mut take_piece = |_, key: &[u8], value: &mut Value| match value {
            _ if !is_wanted(key) => {
                value.take();
                Ok(())
            }
            // Its groups come last, and decide which entries need stand-ins.
            Value::Stream(_) => Ok(()),
            _ => restorer
                .add_piece(Entry::with_value(key, value.take(), None))
                .map_err(|cause| io::Error::other(format!("{cause:#}")).into()),
        };
        let next = reader.next_in_pieces(&mut take_piece).map_err(|error| anyhow!(intake::explain(server, error)));
        let added = next.and_then(|next| match next {
            Some((_, entry)) if is_wanted(entry.key()) => restorer.add_last_piece(entry).map(|()| Some(1)),
            other => Ok(other.map(|_| 0)),
        });
        let Some(count) = added.inspect_err(|_| restorer.drop_unfinished())? else { break };
        keys += count;
    }
    for library in &reader.summary().functions {
        restorer.run(&[b"FUNCTION", b"LOAD", b"REPLACE", library])?;
    }
    settle(restorer.session)?;
    server.persistence.aof.sync_now(server).map_err(|cause| anyhow!("the AOF cannot be written: {cause}"))?;
    Ok(keys)
}

/// Runs the commands that rebuild keys. It also takes them as RESP, through `Write`.
struct Restorer<'s> {
    session: &'s mut Session,
    intake: Intake,
    input: Input,
    /// The large key of which some pieces are in, and their memory.
    unfinished: Option<(Vec<u8>, usize)>,
    /// The bytes of the commands since the log was last passed on.
    unsettled: usize,
}

impl<'s> Restorer<'s> {
    fn new(session: &'s mut Session) -> Self {
        session.is_restoring = true;
        let intake = Intake::for_restore(session.server);
        Self { session, intake, input: Input::default(), unfinished: None, unsettled: 0 }
    }

    fn add_last_piece(&mut self, entry: Entry) -> Result<()> {
        let slot = Slot::of_key(entry.key());
        let added = if self.unfinished.is_some() || entry.memory() > LARGE {
            self.add_piece(entry)
        } else {
            self.add_whole(&entry)
        };
        added.with_context(|| format!("a key of slot {slot} is refused"))?;
        self.unfinished = None;
        Ok(())
    }

    fn add_whole(&mut self, entry: &Entry) -> Result<()> {
        self.intake.note_key(entry.memory());
        let payload = dump::of_entry(entry, false, Dialect::default())?;
        // To RESTORE, 0 means no deadline.
        let deadline = entry.deadline().map_or(0, |deadline| deadline.max(1)).to_string();
        self.admit_and_run(&[b"RESTORE", entry.key(), deadline.as_bytes(), &payload, b"ABSTTL"])
    }

    /// Only the last piece has the key's TTL.
    fn add_piece(&mut self, piece: Entry) -> Result<()> {
        let (key, deadline) = (piece.key().to_vec(), piece.deadline());
        if self.unfinished.is_none() {
            ensure!(self.run(&[b"EXISTS", &key])?.as_bytes() == b":0\r\n", "BUSYKEY Target key name already exists.");
        }
        let (_, bytes) = self.unfinished.get_or_insert_with(|| (key.clone(), 0));
        *bytes += piece.memory();
        self.intake.note_key(*bytes);
        let options = image::write_options(self.session.server);
        let mut out = Commands::new(self);
        if let Some(string) = piece.string() {
            string.chunks(LARGE).try_for_each(|part| out.put(&[b"APPEND", &key, part]))?;
        } else if let Some(stream) = piece.read::<types::Stream>().map(|stream| types::Stream::clone(&stream)) {
            drop(piece);
            pieces::write_stream(&mut out, &key, stream)?;
        } else {
            out.entry(&piece.copy(&key, None), &options)?;
        }
        deadline.map_or(Ok(()), |at| out.put(&[b"PEXPIREAT", &key, at.to_string().as_bytes()]))?;
        Ok(out.flush()?)
    }

    /// After a failure, no key is left with a part of its value.
    fn drop_unfinished(&mut self) {
        if let Some((key, _)) = self.unfinished.take() {
            _ = self.run(&[b"DEL", &key]);
        }
    }

    fn admit_and_run(&mut self, args: &Args) -> Result<()> {
        while !self.intake.admit(0)? {
            std::thread::sleep(budget::RETRY);
        }
        self.run(args)?;
        self.unsettled += args.iter().map(|arg| arg.len()).sum::<usize>();
        if self.unsettled >= BYTES_A_STEP {
            self.unsettled = 0;
            settle(self.session)?;
        }
        Ok(())
    }

    fn run(&mut self, args: &Args) -> Result<Reply> {
        let (session, mut reply) = (&mut *self.session, Reply::default());
        let row = session.server.table.resolve_original(args);
        loop {
            if !session.client.is_killed() {
                Call::new(session, &mut reply).execute(Request::of(row, args));
            }
            ensure!(!session.client.is_killed(), "the connection was closed");
            match (session.suspension.take(), reply.as_bytes()) {
                (Some(Suspension::Postponed(until) | Suspension::Paused(until)), _) => {
                    Handle::current().block_on(until)
                }
                (_, [b'-', error @ ..]) => bail!("{}", String::from_utf8_lossy(error).trim_end()),
                _ => return Ok(reply),
            }
        }
    }
}

impl Write for Restorer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut input, mut outcome) = (std::mem::take(&mut self.input), Ok(()));
        input.room().extend_from_slice(bytes);
        while outcome.is_ok() && input.parse(Limits::Bulk(usize::MAX), 1).map_err(io::Error::other)? {
            input.consume(|requests| requests.map(|(args, _)| outcome = self.admit_and_run(args)).count());
        }
        self.input = input;
        outcome.map(|()| bytes.len()).map_err(|cause| io::Error::other(format!("{cause:#}")))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn settle(session: &Session) -> Result<()> {
    session.client.status().last_active = crate::clock::now();
    Handle::current().block_on(session.server.settled(session.written)).map_err(|error| anyhow!(error))
}

struct Socket {
    stream: Stream,
    runtime: Handle,
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, self.stream.read(buffer)).await? })
    }
}
