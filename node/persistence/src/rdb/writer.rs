//! Writing RDB data, record by record.

use std::io::{self, Write};

use slotwise_store::{DbIndex, DbStats, Entry, Millis, Usage};

use super::encode;
use super::format::{Dialect, Version, opcode};
use super::output::Output;

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub compress: bool,
    pub checksum: bool,
    pub dialect: Dialect,
    /// With this, each key's idle time or frequency of use is saved, as of the given time.
    pub usage: Option<(Usage, Millis)>,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { compress: true, checksum: true, dialect: Dialect::default(), usage: None }
    }
}

/// It buffers, so the sink need not.
pub struct Writer<'a> {
    out: Output<'a>,
    version: Version,
    usage: Option<(Usage, Millis)>,
    db: Option<DbIndex>,
}

impl<'a> Writer<'a> {
    /// `field_deadlines` says whether any hash that follows has them, which decides the version.
    pub fn new(sink: &'a mut dyn Write, field_deadlines: bool, options: &WriteOptions) -> Self {
        let version = Version::holding(field_deadlines, options.dialect);
        let mut out = Output::new(sink, options.compress, options.checksum);
        out.raw(version.header().as_bytes());
        Self { out, version, usage: options.usage, db: None }
    }

    pub fn aux(&mut self, name: &str, value: &[u8]) -> io::Result<()> {
        self.out.aux(name, value)
    }

    /// A function library, as its source text.
    pub fn function(&mut self, source: &[u8]) -> io::Result<()> {
        self.out.byte(opcode::FUNCTION);
        self.out.string(source)
    }

    /// Tells readers how many keys a database will have, so that they can size their tables.
    pub fn sizes(&mut self, db: DbIndex, stats: DbStats) {
        self.select(db);
        self.out.byte(opcode::DB_SIZES);
        self.out.count(stats.keys);
        self.out.count(stats.expiring);
    }

    pub fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        self.select(db);
        if let Some(deadline) = entry.deadline() {
            self.out.byte(opcode::DEADLINE_MILLIS);
            self.out.millis(deadline);
        }
        match self.usage {
            None => {}
            Some((Usage::Recency, now)) => {
                self.out.byte(opcode::IDLE);
                self.out.length(Usage::idle_seconds(entry, now).into());
            }
            Some((usage, now)) => self.out.raw(&[opcode::FREQUENCY, usage.frequency(entry, now)]),
        }
        self.out.byte(encode::kind_of(entry, self.version)?);
        self.out.string(entry.key())?;
        encode::value(&mut self.out, entry, self.version)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.byte(opcode::END);
        self.out.finish()
    }

    fn select(&mut self, db: DbIndex) {
        if self.db.replace(db) != Some(db) {
            self.out.byte(opcode::SELECT);
            self.out.count(db);
        }
    }
}
