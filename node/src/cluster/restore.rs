//! `CLUSTER IMPORTRDB`: a running primary takes its share of an RDB file.
//!
//! A file can have keys outside the slots that its server owned: a follower that missed a slot move keeps the moved
//! keys. Those are old copies, which would collide with the owner's or bring deleted keys back. So the caller names the
//! slots that the file is for, and all other keys are left out.
//!
//! The keys go in as `RESTORE`s of the caller, so they reach the AOF and the followers, and `maxmemory` holds.

use std::io::{self, BufReader, Read};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::FutureExt;
use slotwise_cluster::Route;
use slotwise_commands::{Args, Error, args};
use slotwise_persistence::rdb::{Dialect, Reader, dump};
use slotwise_protocol::resp::Reply;
use slotwise_protocol::{Slot, SlotRange, SlotSet};
use slotwise_store::Entry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;

use crate::call::{Call, Request};
use crate::client::{Session, Suspension};
use crate::net::Stream;
use crate::persistence::image;
use crate::table::Row;

/// How long the sender may be silent.
const PATIENCE: Duration = Duration::from_secs(120);
const READ_SIZE: usize = 64 << 10;
/// After this many keys, the log is passed on to its readers.
const KEYS_A_STEP: usize = 256;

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
    let row = |words: &Args| server.table.resolve_original(words);
    let (restore, load) = (row(&[b"RESTORE"]), row(&[b"FUNCTION", b"LOAD"]));
    let mut reader = Reader::new(source, &image::read_options(server))?;
    while let Some((_, entry)) = reader.next_key()? {
        let slot = Slot::of_key(entry.key());
        if slots.contains(slot) && view.route(slot) == Route::Mine {
            add(session, restore, &entry)?;
            keys += 1;
            if keys % KEYS_A_STEP == 0 {
                settle(session)?;
            }
        }
    }
    for library in &reader.summary().functions {
        run(session, load, &[b"FUNCTION", b"LOAD", b"REPLACE", library])?;
    }
    settle(session)?;
    server.persistence.aof.sync_now(server).map_err(|cause| anyhow!("the AOF cannot be written: {cause}"))?;
    Ok(keys)
}

fn add(session: &mut Session, restore: Option<&'static Row>, entry: &Entry) -> Result<()> {
    let payload = dump::of_entry(entry, false, Dialect::default())?;
    // To RESTORE, 0 means no deadline.
    let deadline = entry.deadline().map_or(0, |deadline| deadline.max(1)).to_string();
    run(session, restore, &[b"RESTORE", entry.key(), deadline.as_bytes(), &payload, b"ABSTTL"])
        .with_context(|| format!("a key of slot {} is refused", Slot::of_key(entry.key())))
}

fn run(session: &mut Session, row: Option<&'static Row>, args: &Args) -> Result<()> {
    let mut reply = Reply::default();
    loop {
        if !session.client.is_killed() {
            Call::new(session, &mut reply).execute(Request::of(row, args));
        }
        ensure!(!session.client.is_killed(), "the connection was closed");
        match (session.suspension.take(), reply.as_bytes()) {
            (Some(Suspension::Postponed(until) | Suspension::Paused(until)), _) => Handle::current().block_on(until),
            (_, [b'-', error @ ..]) => bail!("{}", String::from_utf8_lossy(error).trim_end()),
            _ => return Ok(()),
        }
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
