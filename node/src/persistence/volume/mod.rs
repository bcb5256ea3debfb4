//! Keeping within the volume. A thread looks at it and applies the [rules](rules), and writers check the outcome.
//!
//! Writers cannot outrun that thread. Each look allows the log to grow up to some offset, and a write that would pass
//! it waits for the next look.

mod rules;
mod watcher;

use std::io::{self, ErrorKind, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::Thread;

use parking_lot::{Mutex, MutexGuard};
use slotwise_commands::Error;
use slotwise_config::{Config, MaxmemoryPolicy};
use slotwise_persistence::volume::{Site, Usage, Volume};
use slotwise_replication::Offset;

use self::rules::{Plan, Sample};
pub(super) use self::watcher::start;
use crate::admin::info::Fields;
use crate::conditions::Conditions;
use crate::server::Server;

pub struct Watch {
    pub files: Volume,
    /// The offset that the log may reach before the next look.
    allowed_until: AtomicU64,
    /// The size of the largest write that has had to wait since the last look.
    waiting: AtomicU64,
    /// With more key bytes than this, [`Watch::data_fit`] has more to check.
    data_ceiling: AtomicU64,
    /// Held while a base or the RDB file is written, so that the two can take turns.
    turn: Mutex<()>,
    /// No other lock is taken under this one.
    known: Mutex<Known>,
    watcher: OnceLock<Thread>,
}

#[derive(Clone, Copy, Default)]
struct Known {
    usage: Usage,
    plan: Plan,
    sample: Sample,
    sampled_at: Offset,
}

/// Whether a write may be logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteFit {
    Fits,
    /// It is to ask again in a moment.
    Later,
    /// It would take the room of the next rewrite, however long it waited.
    Never,
}

/// Whether the volume can rewrite the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataFit {
    Fits,
    /// A snapshot is about to show it.
    Unknown,
    TooLarge,
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            files: Volume::default(),
            allowed_until: u64::MAX.into(),
            waiting: AtomicU64::new(0),
            data_ceiling: u64::MAX.into(),
            turn: Mutex::default(),
            known: Mutex::default(),
            watcher: OnceLock::new(),
        }
    }
}

impl Watch {
    /// Whether [`Self::write_fit`] can say anything but `Fits`.
    #[inline]
    pub fn limits_writes(&self) -> bool {
        self.allowed_until.load(Relaxed) != u64::MAX
    }

    /// For a write of this many bytes that is about to run.
    #[inline]
    pub fn write_fit(&self, server: &Server, bytes: usize) -> WriteFit {
        let is_allowed = server.log.end().0 + bytes as u64 <= self.allowed_until.load(Relaxed);
        if is_allowed { WriteFit::Fits } else { self.ask_for(bytes as u64) }
    }

    /// For the effects of a script, which cannot wait for a rewrite any more. They may pass what is allowed by a part
    /// of the room that the next base does not need.
    pub fn takes_unannounced(&self, server: &Server, bytes: usize) -> bool {
        let is_allowed = server.log.end().0 + bytes as u64 <= self.allowed_until.load(Relaxed);
        is_allowed || {
            let plan = self.plan();
            plan.allowance.is_none() || bytes as u64 <= plan.largest_write / 4
        }
    }

    #[cold]
    fn ask_for(&self, bytes: u64) -> WriteFit {
        self.look_soon();
        let plan = self.plan();
        if plan.allowance.is_some() && bytes > plan.largest_write {
            return WriteFit::Never;
        }
        self.waiting.fetch_max(bytes, Relaxed);
        WriteFit::Later
    }

    #[inline]
    pub fn data_fit(&self, server: &Server) -> DataFit {
        let data = server.store.key_bytes();
        if data <= self.data_ceiling.load(Relaxed) { DataFit::Fits } else { self.judge(data) }
    }

    #[cold]
    fn judge(&self, data: u64) -> DataFit {
        let plan = self.plan();
        if plan.unmeasured_above.is_some_and(|most| data > most) {
            self.look_soon();
            DataFit::Unknown
        } else if plan.max_data.is_some_and(|most| data > most) {
            DataFit::TooLarge
        } else {
            DataFit::Fits
        }
    }

    /// The answer to a write that adds data, if the volume is why there is no room for it.
    #[cold]
    pub fn data_refusal(&self, server: &Server) -> Option<Error> {
        let Known { usage, plan, .. } = *self.known.lock();
        let data = server.store.key_bytes();
        let most = plan.max_data.filter(|&most| data > most)?;
        let text = format!(
            "OOM command not allowed when the data ({data} bytes) is more than the volume can rewrite ({most} bytes). \
             The volume has {} bytes, of which {} are free. Delete keys or grow the volume",
            usage.size, usage.free
        );
        Some(text.into())
    }

    /// The answer to a write of [`WriteFit::Never`].
    #[cold]
    pub fn write_refusal(&self, bytes: usize) -> Error {
        let Known { usage, plan, .. } = *self.known.lock();
        let (size, most) = (usage.size, plan.largest_write);
        format!("OOM command not allowed when it has {bytes} bytes, and the volume of {size} bytes has room for {most}")
            .into()
    }

    /// The most that modest spools may hold together.
    pub fn spool_limit(&self) -> u64 {
        self.plan().spool_limit
    }

    /// Records that `data` bytes of the store, as they were at this offset, took `file` bytes as a snapshot.
    pub fn note_snapshot(&self, data: u64, file: u64, offset: Offset) {
        self.set_sample(Sample { data, file, is_guess: false }, offset);
    }

    fn set_sample(&self, sample: Sample, offset: Offset) {
        let mut known = self.known.lock();
        known.sample = sample;
        known.sampled_at = offset;
        self.look_soon();
    }

    /// Has the volume looked at again.
    pub fn look_soon(&self) {
        if let Some(watcher) = self.watcher.get() {
            watcher.unpark();
        }
    }

    pub(super) fn plan(&self) -> Plan {
        self.known.lock().plan
    }

    /// Where there is no room for a save and a rewrite together, waits until the other has ended.
    pub(super) fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.turn.try_lock().or_else(|| self.plan().is_tight.then(|| self.turn.lock()))
    }

    pub(super) fn would_wait_for_turn(&self) -> bool {
        self.turn.is_locked() && self.plan().is_tight
    }

    /// Wraps the RDB file of a save, so that it cannot take the room that the AOF needs.
    pub(super) fn guard_save<'f>(&self, config: &Config, file: &'f mut dyn Write) -> impl Write + use<'f> {
        let left = if config.appendonly { rules::max_rdb_beside_aof(&self.files.usage()) } else { u64::MAX };
        Capped { file, left }
    }

    pub(super) fn configure(&self, config: &Config) {
        self.files.set_site(Site {
            dir: config.dir.clone(),
            rdb_file: config.dbfilename.clone(),
            aof_folder: config.appenddirname.clone(),
            nodes_file: config.cluster_enabled.then(|| config.path(&config.cluster_config_file)),
            limit: config.volume_size,
        });
        self.look_soon();
    }

    pub(super) fn info(&self, server: &Server, fields: &mut Fields) {
        let Known { usage, plan, .. } = *self.known.lock();
        let evicts = server.live().config.maxmemory_policy != MaxmemoryPolicy::Noeviction;
        let is_outgrown = !evicts && self.data_fit(server) == DataFit::TooLarge;
        let state = if is_outgrown || server.conditions.get().contains(Conditions::VOLUME_FULL) {
            "full"
        } else if plan.is_nearly_full {
            "nearly-full"
        } else {
            "ok"
        };
        fields.add("volume_size_bytes", usage.size);
        fields.add("volume_free_bytes", usage.free);
        let tables = server.store.data_bytes().saturating_sub(server.store.key_bytes());
        fields.add("volume_max_data_bytes", plan.max_data.map_or(0, |bytes| (bytes + tables).max(1)));
        fields.add("volume_state", state);
    }
}

struct Capped<'f> {
    file: &'f mut dyn Write,
    left: u64,
}

impl Write for Capped<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() as u64 > self.left {
            return Err(io::Error::new(ErrorKind::StorageFull, "it would leave the volume no room to rewrite the AOF"));
        }
        let count = self.file.write(bytes)?;
        self.left -= count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
