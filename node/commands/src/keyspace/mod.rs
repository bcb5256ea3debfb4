//! What a handler works through: one database at one instant, with expiry and the record of what changed.

mod effects;
mod fields;
mod memory;
mod reading;
mod writing;

use slotwise_protocol::resp::Reply;
use slotwise_store::{Access, DbIndex, Key, Kind, Millis, Thresholds, Usage};

pub use self::effects::{Class, Observer};
pub(crate) use self::memory::NO_MEMORY;
use crate::spec::{Flags, Spec};
use crate::{Args, Handler, Result};

/// The settings that handlers read.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub thresholds: Thresholds,
    pub usage: Usage,
    /// `proto-max-bulk-len`.
    pub max_string: usize,
    pub databases: usize,
    pub cluster: bool,
    /// Not while there are followers that could not replay them.
    pub field_deadlines: bool,
}

/// What becomes of a key that is past its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// It is removed, and that is logged: the way of a primary.
    Drop,
    /// It stays, but reads do not see it: on a follower, and while writes are paused.
    Hide,
    /// It is like any other: when replaying a log, which says itself when a key went.
    Ignore,
}

/// What the commands run so far have done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub hits: u64,
    pub misses: u64,
    pub changes: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
}

/// What a blocking command waits for. When a key gets a value of the kind, the command runs again.
#[derive(Clone, Debug)]
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    pub kind: Kind,
    /// When to give up.
    pub deadline: Option<Millis>,
    /// It also runs again when a key goes or changes its kind, to report that.
    pub needs_key: bool,
    /// The request to run again, where it is not the same, as when `$` has been resolved.
    pub retry: Option<Vec<Vec<u8>>>,
}

impl Wait {
    pub fn new(keys: &Args, kind: Kind, deadline: Option<Millis>) -> Self {
        Self { keys: keys.iter().map(|key| key.to_vec()).collect(), kind, deadline, needs_key: false, retry: None }
    }
}

/// The caller has locked the parts of the command's keys, or spans.
pub struct Keyspace<'k, 's> {
    pub access: &'k mut Access<'s>,
    pub observer: &'k mut dyn Observer,
    pub settings: &'k Settings,
    pub db: DbIndex,
    /// It stands still during a command, a transaction or a script.
    pub now: Millis,
    pub expiry: Expiry,
    /// Whether a lookup counts as a use of the key.
    pub touches: bool,
    /// It may not in a transaction or a script.
    pub may_block: bool,
    /// Whether a transaction or a script is running.
    pub nested: bool,
    /// Whether the user may read keys that the command does not name, as `SORT` does with a pattern.
    pub may_read_any_key: bool,
    /// A key whose slot and hash are known already.
    pub hint: Option<Key<'k>>,
    pub tally: Tally,
    /// Set by a command that would block. The reply that it has added is the one for giving up.
    pub wait: Option<Box<Wait>>,
    writing: bool,
    propagated: bool,
    /// Whether an edit has left a key empty, and so removed it.
    emptied: bool,
}

impl<'k, 's> Keyspace<'k, 's> {
    #[inline]
    pub fn new(
        access: &'k mut Access<'s>,
        observer: &'k mut dyn Observer,
        settings: &'k Settings,
        db: DbIndex,
        now: Millis,
        expiry: Expiry,
    ) -> Self {
        Self {
            access,
            observer,
            settings,
            db,
            now,
            expiry,
            touches: true,
            may_block: false,
            nested: false,
            may_read_any_key: true,
            hint: None,
            tally: Tally::default(),
            wait: None,
            writing: false,
            propagated: false,
            emptied: false,
        }
    }

    /// Runs a command. If it changed anything and did not say what to propagate, its request is propagated.
    #[inline]
    pub fn run(&mut self, spec: &Spec, handler: Handler, args: &Args, reply: &mut Reply) -> Result {
        let changes = self.tally.changes;
        (self.writing, self.propagated, self.emptied) = (spec.flags.contains(Flags::WRITE), false, false);
        let outcome = handler(self, args, reply);
        if self.tally.changes != changes && !self.propagated {
            self.observer.propagate(self.db, args);
        }
        outcome
    }

    #[inline]
    pub fn thresholds(&self) -> &'k Thresholds {
        &self.settings.thresholds
    }

    /// Asks to wait, where that is allowed. Either way, the handler adds the reply for having got nothing.
    pub fn block(&mut self, wait: Wait) {
        self.wait = self.may_block.then(|| Box::new(wait));
    }

    /// Works in another database for a moment.
    pub fn in_db<R>(&mut self, db: DbIndex, work: impl FnOnce(&mut Self) -> R) -> R {
        let own = std::mem::replace(&mut self.db, db);
        let result = work(self);
        self.db = own;
        result
    }

    /// The database that a word names.
    pub fn db_index(&self, word: &[u8]) -> Result<DbIndex> {
        let number = crate::args::integer_in(word, i32::MIN.into()..=i32::MAX.into())?;
        let index = usize::try_from(number).ok().filter(|&index| index < self.settings.databases);
        index.ok_or("ERR DB index is out of range".into())
    }

    #[inline(always)]
    fn key<'b>(&self, bytes: &'b [u8]) -> Key<'b> {
        self.hint.and_then(|hint| hint.rebind(bytes)).unwrap_or_else(|| Key::new(bytes))
    }
}
