//! Replaying an AOF.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;

use slotwise_protocol::number::parse_integer;
use slotwise_store::{DbIndex, SharedString};

use super::Folder;
use super::annotation::{Annotation, Writer};
use super::error::{Cause, LoadError, about};
use super::scanner::{Record, Scanner};
use crate::Replacement;
use crate::disk::{Counted, Disk, is_full};
use crate::rdb::{Position, Summary, Version};

const READ_BUFFER: usize = 256 * 1024;
/// A longer transaction is not held in memory. Its `EXEC` is looked for by reading ahead.
const MAX_HELD: u64 = 256 * 1024;

/// Whoever takes an AOF's content.
pub trait Replay {
    /// Reads RDB data to its end, and no further. It comes before any command, or not at all.
    fn snapshot(&mut self, source: &mut dyn BufRead) -> Result<Summary, String>;

    /// Runs a command. It is never `SELECT`, `MULTI` or `EXEC`, nor part of an unfinished transaction.
    fn command(&mut self, db: DbIndex, args: &[&[u8]]) -> Result<(), String>;

    /// The next command's large arguments, which can be kept with no copy.
    fn share(&mut self, _arguments: &[SharedString]) {}
}

#[derive(Debug, Default)]
pub struct Loaded {
    /// Where the data stands, if every command after the last recorded position is known to belong to that history.
    pub position: Option<Position>,
    /// Whether the last thing written was an orderly stop.
    pub stopped_cleanly: bool,
    /// Who wrote the end. Redis, Valkey and version 0.1.0 do not say.
    pub writer: Option<Writer>,
    pub cut: Option<Cut>,
}

/// A torn tail that was removed.
#[derive(Debug)]
pub struct Cut {
    pub file: PathBuf,
    pub offset: u64,
    pub length: u64,
    /// `None` if the disk had no room for a copy.
    pub kept_in: Option<PathBuf>,
}

impl Folder {
    /// Replays every part. With `cut_torn_tail`, an unfinished last command or transaction is moved to a file beside
    /// it.
    pub fn load(
        &self,
        replay: &mut dyn Replay,
        cut_torn_tail: bool,
        bytes_read: &AtomicU64,
    ) -> Result<Loaded, LoadError> {
        let parts = self.lengths()?;
        let (mut state, mut cut) = (State::default(), None);
        for (index, (path, length)) in parts.iter().enumerate() {
            let file = Counted(self.disk.read(path).map_err(about(path))?, bytes_read);
            let lookahead = Lookahead { disk: &*self.disk, path, scanner: None };
            let torn_at = load_part(file, lookahead, index == 0, &mut state, replay).map_err(about(path))?;
            let Some(offset) = torn_at else { continue };
            // A rewrite lists its increment before it switches to it, so the last one written may not be the last.
            if parts[index + 1..].iter().any(|&(_, length)| length > 0) {
                return Err(about(path)(Cause::Damaged { offset, fault: "it ends early, but is not the last".into() }));
            } else if !cut_torn_tail {
                return Err(about(path)(Cause::Torn(offset)));
            }
            let kept_in = self.cut(path, offset).map_err(about(path))?;
            cut = Some(Cut { file: path.clone(), offset, length: length - offset, kept_in });
        }
        let stopped_cleanly = state.stopped && cut.is_none();
        Ok(Loaded { position: state.position.filter(|_| !state.in_doubt), stopped_cleanly, writer: state.writer, cut })
    }

    /// A full disk is a common cause of a torn tail, so the start does not depend on the copy fitting.
    fn cut(&self, path: &Path, offset: u64) -> io::Result<Option<PathBuf>> {
        let kept_in = match self.copy_tail(path, offset) {
            Err(error) if is_full(&error) => None,
            outcome => Some(outcome?),
        };
        let file = self.disk.append(path)?;
        file.truncate(offset)?;
        file.sync()?;
        Ok(kept_in)
    }

    fn copy_tail(&self, path: &Path, offset: u64) -> io::Result<PathBuf> {
        let mut attempt = 1;
        let kept_in = loop {
            let candidate = path.with_added_extension(format!("torn-{attempt}"));
            if self.disk.length(&candidate)?.is_none() {
                break candidate;
            }
            attempt += 1;
        };
        let (mut source, mut copy) = (self.disk.read(path)?, Replacement::begin(&*self.disk, &kept_in)?);
        io::copy(&mut (&mut source).take(offset), &mut io::sink())?;
        io::copy(&mut source, &mut copy)?;
        copy.commit()?;
        Ok(kept_in)
    }
}

/// Returns where a torn tail starts.
fn load_part(
    file: impl Read,
    mut lookahead: Lookahead,
    is_first: bool,
    state: &mut State,
    replay: &mut dyn Replay,
) -> Result<Option<u64>, Cause> {
    let mut source = BufReader::with_capacity(READ_BUFFER, file);
    let mut offset = 0;
    if is_first && Version::is_announced_by(source.fill_buf()?) {
        let summary = replay.snapshot(&mut source).map_err(Cause::Snapshot)?;
        (state.position, offset) = (summary.position(), summary.length);
    }
    state.db = 0;
    let (mut scanner, mut transaction) = (Scanner::new(&mut source, offset), None::<Transaction>);
    loop {
        let offset = scanner.offset();
        let record = scanner.next()?;
        match (&record, &mut transaction) {
            (Record::End | Record::Torn, Some(open)) => return Ok(Some(open.offset)),
            (Record::End, None) => return Ok(None),
            (Record::Torn, None) => return Ok(Some(offset)),
            (Record::Command { args, .. }, None) if is(args, "multi") => {
                transaction.insert(Transaction { offset, records: Vec::new() }).hold(offset, &record);
            }
            (Record::Command { args, .. }, Some(open)) if is(args, "exec") => {
                open.hold(offset, &record);
                open.run(state, replay)?;
                transaction = None;
            }
            (Record::Command { length, .. }, Some(open)) if offset + *length as u64 - open.offset > MAX_HELD => {
                if !lookahead.finds_exec_after(offset + *length as u64)? {
                    return Ok(Some(open.offset));
                }
                open.run(state, replay)?;
                state.take(offset, &record, replay)?;
                transaction = None;
            }
            (_, Some(open)) => open.hold(offset, &record),
            (_, None) => state.take(offset, &record, replay)?,
        }
    }
}

/// A second reader of a part. It only ever moves forward, so the part is read at most twice.
struct Lookahead<'a> {
    disk: &'a dyn Disk,
    path: &'a Path,
    scanner: Option<Scanner<'static>>,
}

impl Lookahead<'_> {
    /// Whether the transaction that is open at this offset has an end.
    fn finds_exec_after(&mut self, from: u64) -> Result<bool, Cause> {
        let scanner = match &mut self.scanner {
            Some(scanner) => scanner,
            unopened => {
                let mut source = BufReader::with_capacity(READ_BUFFER, self.disk.read(self.path)?);
                io::copy(&mut (&mut source).take(from), &mut io::sink())?;
                unopened.insert(Scanner::new(source, from))
            }
        };
        loop {
            let is_within = scanner.offset() >= from;
            match scanner.next()? {
                Record::Command { args, .. } if is_within && is(&args, "exec") => return Ok(true),
                Record::End | Record::Torn => return Ok(false),
                _ => {}
            }
        }
    }
}

fn is(args: &[&[u8]], name: &str) -> bool {
    args[0].eq_ignore_ascii_case(name.as_bytes())
}

/// What the records so far add up to.
#[derive(Default)]
struct State {
    db: DbIndex,
    position: Option<Position>,
    /// See `Annotation::Counted`.
    in_doubt: bool,
    stopped: bool,
    writer: Option<Writer>,
}

impl State {
    fn take(&mut self, offset: u64, record: &Record<'_>, replay: &mut dyn Replay) -> Result<(), Cause> {
        match record {
            Record::Command { args, shared, length } => {
                replay.share(shared);
                self.run(args, replay).map_err(|fault| Cause::Refused { offset, fault })?;
                self.stopped = false;
                if let Some(position) = &mut self.position {
                    position.offset += *length as u64;
                }
            }
            Record::Annotation(line) => match Annotation::parse(line) {
                Some(Annotation::Position(position)) => {
                    (self.position, self.in_doubt, self.stopped) = (Some(position), false, false);
                    self.writer = None;
                }
                Some(Annotation::Writer(writer)) => self.writer = Some(writer),
                Some(Annotation::Counted) => self.in_doubt = false,
                Some(Annotation::Stopped) => self.stopped = true,
                Some(Annotation::Time(_)) | None => {}
            },
            Record::Torn | Record::End => {}
        }
        Ok(())
    }

    fn run(&mut self, args: &[&[u8]], replay: &mut dyn Replay) -> Result<(), String> {
        if is(args, "select") {
            let db = args.get(1).and_then(|db| parse_integer(db)?.try_into().ok());
            (self.db, self.in_doubt) = (db.ok_or("SELECT names no database")?, true);
            self.position.iter_mut().for_each(|position| position.db = self.db);
        } else if !is(args, "multi") && !is(args, "exec") {
            replay.command(self.db, args)?;
        }
        Ok(())
    }
}

/// The records from a `MULTI` on, held back until its `EXEC` is seen.
struct Transaction {
    offset: u64,
    records: Vec<(u64, Held)>,
}

enum Held {
    Command { args: Vec<Vec<u8>>, length: usize },
    Annotation(Vec<u8>),
}

impl Transaction {
    fn hold(&mut self, offset: u64, record: &Record<'_>) {
        let held = match record {
            Record::Command { args, length, .. } => {
                Held::Command { args: args.iter().map(|arg| arg.to_vec()).collect(), length: *length }
            }
            Record::Annotation(line) => Held::Annotation(line.to_vec()),
            Record::Torn | Record::End => return,
        };
        self.records.push((offset, held));
    }

    fn run(&self, state: &mut State, replay: &mut dyn Replay) -> Result<(), Cause> {
        self.records.iter().try_for_each(|(offset, held)| {
            let record = match held {
                Held::Command { args, length } => {
                    Record::Command { args: args.iter().map(Vec::as_slice).collect(), shared: &[], length: *length }
                }
                Held::Annotation(line) => Record::Annotation(line),
            };
            state.take(*offset, &record, replay)
        })
    }
}
