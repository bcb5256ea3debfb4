//! Reading RDB data, key by key.

use std::io::BufRead;

use slotwise_protocol::resp::MayGrow;
use slotwise_store::{DbIndex, Entry, Key, Millis, Store, Thresholds, Usage, Value};

use super::decode::Decoder;
use super::error::{Fault, ReadError, require};
use super::format::{Version, opcode};
use super::input::Input;
use super::pieces::{PIECE, ask};
use super::position::Position;

/// The most aux fields that are kept. Valkey writes one for each slot, after those that matter.
const MAX_AUX_FIELDS: usize = 64;
/// How many keys are decoded before the store's locks are taken for them.
const BATCH: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    pub thresholds: Thresholds,
    /// A key in a database beyond these is an error.
    pub databases: usize,
    pub checksum: bool,
    /// How the use of keys is recorded, and the time from which saved idle times count back.
    pub usage: Usage,
    pub now: Millis,
    /// It is asked for each megabyte that is read into memory.
    pub may_grow: MayGrow,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            thresholds: Thresholds::default(),
            databases: 16,
            checksum: true,
            usage: Usage::default(),
            now: 0,
            may_grow: |_| true,
        }
    }
}

/// What the data holds beside its keys.
#[derive(Clone, Debug)]
pub struct Summary {
    pub version: Version,
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    /// The source text of each function library.
    pub functions: Vec<Vec<u8>>,
    pub keys: u64,
    /// Collections with nothing in them, which some old servers saved. They are left out.
    pub empty_keys: u64,
    /// The length of the data in bytes.
    pub length: u64,
}

impl Summary {
    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|(other, _)| other == name.as_bytes()).map(|(_, value)| &value[..])
    }

    pub fn position(&self) -> Option<Position> {
        Position::parse(self.aux("repl-id")?, self.aux("repl-offset")?, self.aux("repl-stream-db")?)
    }
}

/// It is shown a key's large value each time that has grown by about a megabyte, and may [take](Value::take) it.
pub type KeyReceiver<'r> = &'r mut dyn FnMut(DbIndex, &[u8], &mut Value) -> Result<(), Fault>;

/// What the records before a key say about it.
#[derive(Default)]
struct Preface {
    deadline: Option<Millis>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

/// It takes nothing from its source beyond the end of the data, so more may follow there. Expired keys are read like
/// any other: whether they may be dropped depends on the node's role.
pub struct Reader<'a> {
    decoder: Decoder<'a>,
    options: ReadOptions,
    summary: Summary,
    db: u64,
    key: Vec<u8>,
    ended: bool,
    /// The memory of the keys since `may_grow` was last asked.
    unasked: usize,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a mut dyn BufRead, options: &ReadOptions) -> Result<Self, ReadError> {
        let mut input = Input::new(source, options.checksum);
        input.may_grow = options.may_grow;
        let version = read_header(&mut input).map_err(|fault| ReadError { offset: 0, fault })?;
        let summary = Summary { version, aux: Vec::new(), functions: Vec::new(), keys: 0, empty_keys: 0, length: 0 };
        let decoder = Decoder::new(input, version, options.thresholds);
        Ok(Self { decoder, options: *options, summary, db: 0, key: Vec::new(), ended: false, unasked: 0 })
    }

    /// The next key, or `None` once the end is reached and the checksum is right.
    pub fn next_key(&mut self) -> Result<Option<(DbIndex, Entry)>, ReadError> {
        self.next_in_pieces(&mut |_, _, _| Ok(()))
    }

    /// As `next_key`. The entry has what the receiver has left of its value, which is never nothing.
    pub fn next_in_pieces(&mut self, receiver: KeyReceiver) -> Result<Option<(DbIndex, Entry)>, ReadError> {
        self.read_key(receiver).map_err(|fault| self.error(fault))
    }

    /// Whole once `next_key` has returned `None`.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Adds the keys that `keep` accepts to a store, holding its locks only briefly. A key that is there already is an
    /// error. After an error the store holds a part of the data.
    pub fn load(mut self, store: &Store, keep: &mut dyn FnMut(DbIndex, &Entry) -> bool) -> Result<Summary, ReadError> {
        let (mut batch, mut name) = (Vec::with_capacity(BATCH), Vec::new());
        while !self.ended {
            while batch.len() < BATCH
                && let Some((db, entry)) = self.next_key()?
            {
                batch.extend(keep(db, &entry).then_some((db, entry)));
            }
            let mut access = store.access();
            for (db, entry) in batch.drain(..) {
                entry.key().clone_into(&mut name);
                let key = Key::new(&name);
                if access.focus(key.slot).db_or_new(db).insert(key, entry).is_some() {
                    return Err(self.error(Fault::DuplicateKey(name.escape_ascii().to_string())));
                }
            }
        }
        Ok(self.summary)
    }

    fn error(&self, fault: Fault) -> ReadError {
        ReadError { offset: self.decoder.input.offset(), fault }
    }

    fn read_key(&mut self, receiver: KeyReceiver) -> Result<Option<(DbIndex, Entry)>, Fault> {
        let mut preface = Preface::default();
        while !self.ended {
            let input = &mut self.decoder.input;
            match input.byte()? {
                opcode::DEADLINE_MILLIS => preface.deadline = Some(input.millis()?),
                opcode::DEADLINE_SECONDS => {
                    preface.deadline = Some(Millis::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => preface.idle_seconds = Some(input.length()?),
                opcode::FREQUENCY => preface.frequency = Some(input.byte()?),
                opcode @ opcode::VALKEY_SLOT_IMPORT.. => self.read_other_record(opcode)?,
                kind => match self.read_entry(kind, std::mem::take(&mut preface), receiver)? {
                    Some(entry) => return Ok(Some((self.selected()?, entry))),
                    None => self.summary.empty_keys += 1,
                },
            }
        }
        Ok(None)
    }

    fn selected(&self) -> Result<DbIndex, Fault> {
        let db = DbIndex::try_from(self.db).ok().filter(|&db| db < self.options.databases);
        db.ok_or(Fault::Database { found: self.db, last: self.options.databases.saturating_sub(1) })
    }

    fn read_entry(&mut self, kind: u8, preface: Preface, receiver: KeyReceiver) -> Result<Option<Entry>, Fault> {
        self.decoder.input.string(&mut self.key)?;
        let (key, known_db) = (&self.key, self.selected().ok());
        let mut of_key = |value: &mut Value| known_db.map_or(Ok(()), |db| receiver(db, key, value));
        let Some(mut entry) = self.decoder.entry(kind, key, preface.deadline, &mut of_key)? else { return Ok(None) };
        self.unasked += entry.memory();
        if self.unasked >= PIECE {
            self.unasked = 0;
            ask(self.options.may_grow, PIECE)?;
        }
        let ReadOptions { usage, now, .. } = self.options;
        match (usage, preface.idle_seconds, preface.frequency) {
            (Usage::Recency, Some(idle), _) => Usage::set_idle_seconds(&mut entry, idle, now),
            (Usage::Frequency { .. }, _, Some(count)) => Usage::set_frequency(&mut entry, count, now),
            _ => usage.start(&mut entry, now),
        }
        self.summary.keys += 1;
        Ok(Some(entry))
    }

    fn read_other_record(&mut self, opcode: u8) -> Result<(), Fault> {
        let input = &mut self.decoder.input;
        match opcode {
            opcode::SELECT => self.db = input.length()?,
            opcode::AUX => {
                let field = (input.owned_string()?, input.owned_string()?);
                self.summary.aux.extend((self.summary.aux.len() < MAX_AUX_FIELDS).then_some(field));
            }
            opcode::FUNCTION => self.summary.functions.push(input.owned_string()?),
            opcode::DB_SIZES => skip_lengths(input, 2)?,
            opcode::SLOT_SIZES => skip_lengths(input, 3)?,
            opcode::VALKEY_SLOT_IMPORT if self.summary.version == Version::VALKEY_9 => {
                let (_job, ranges) = (input.owned_string()?, input.length()?);
                skip_lengths(input, ranges.saturating_mul(2))?;
            }
            opcode::MODULE_AUX => return Err(Fault::module(input.length()?)),
            opcode::PRERELEASE_FUNCTION => require(false, "it holds functions of a release candidate of Redis 7.0")?,
            opcode::END => self.read_end()?,
            unknown => return Err(Fault::UnknownKind(unknown)),
        }
        Ok(())
    }

    fn read_end(&mut self) -> Result<(), Fault> {
        let input = &mut self.decoder.input;
        let computed = input.settle()?;
        if self.summary.version.has_checksum() {
            let stored = u64::from_le_bytes(input.array()?);
            input.settle()?;
            if stored != 0 && computed.is_some_and(|computed| computed != stored) {
                return Err(Fault::Checksum);
            }
        }
        (self.summary.length, self.ended) = (input.offset(), true);
        Ok(())
    }
}

fn read_header(input: &mut Input<'_>) -> Result<Version, Fault> {
    let version = Version::of_header(&input.array::<{ Version::HEADER_LENGTH }>()?).ok_or(Fault::NotRdb)?;
    if version.is_readable() { Ok(version) } else { Err(Fault::Version(version)) }
}

fn skip_lengths(input: &mut Input<'_>, count: u64) -> Result<(), Fault> {
    (0..count).try_for_each(|_| input.length().map(drop))
}
