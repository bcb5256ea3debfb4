//! Reading the data files.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use slotwise_commands::args::shown;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error};
use slotwise_config::PropagationErrorBehavior;
use slotwise_persistence::aof::{Folder, Loaded, Replay};
use slotwise_persistence::disk::Counted;
use slotwise_persistence::rdb::Summary;
use slotwise_store::{DbIndex, SharedString, Store};
use tracing::warn;

use super::image;
use crate::call::{Call, Scope};
use crate::server::Server;
use crate::table::Row;
use crate::{clock, intake};

const READ_BUFFER: usize = 256 * 1024;
/// The replication stream holds these beside the writes. They change no data.
const NOT_REPLAYED: [&str; 5] = ["ping", "replconf", "publish", "spublish", "cluster"];
/// How many failed commands of one AOF are logged.
const MAX_LOGGED_FAILURES: u64 = 10;

/// How far the latest load has come.
#[derive(Debug, Default)]
pub struct Progress {
    pub started_at: AtomicI64,
    pub total_bytes: AtomicU64,
    pub loaded_bytes: AtomicU64,
    pub loaded_keys: AtomicU64,
    pub expired_keys: AtomicU64,
}

impl Progress {
    pub fn begin(&self, total_bytes: u64) {
        self.started_at.store(clock::now(), Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        [&self.loaded_bytes, &self.loaded_keys, &self.expired_keys].iter().for_each(|count| count.store(0, Relaxed));
    }
}

/// Reads RDB data into a store of its own, which can then take the place of the node's data.
pub fn read_snapshot(server: &Server, source: &mut dyn BufRead) -> Result<(Store, Summary), String> {
    let (store, summary) = intake::load(server, source)?;
    server.persistence.loading.loaded_keys.store(summary.keys, Relaxed);
    if summary.empty_keys > 0 {
        warn!("{} keys of the RDB data are empty collections, and were left out", summary.empty_keys);
    }
    Ok((store, summary))
}

/// `None` if there is no such file.
pub fn read_rdb_file(server: &Server, path: &Path) -> anyhow::Result<Option<(Store, Summary)>> {
    let (disk, progress) = (&server.persistence.disk, &server.persistence.loading);
    let read = || {
        let Some(length) = disk.length(path)? else { return anyhow::Ok(None) };
        progress.begin(length);
        let mut source = BufReader::with_capacity(READ_BUFFER, Counted(disk.read(path)?, &progress.loaded_bytes));
        read_snapshot(server, &mut source).map(Some).map_err(anyhow::Error::msg)
    };
    read().with_context(|| path.display().to_string())
}

/// Replays an AOF into an empty store, through a call whose origin is `Replay`. A nested one holds every part already.
/// Returns also how many of its commands failed.
pub fn replay_aof(call: &mut Call, folder: &Folder, cut_torn_tail: bool) -> anyhow::Result<(Loaded, u64)> {
    let progress = &call.server.persistence.loading;
    progress.begin(folder.lengths()?.iter().map(|(_, length)| length).sum());
    let mut replayer = Replayer { reply_start: call.reply.len(), call, last_row: None, failures: 0 };
    let loaded = folder.load(&mut replayer, cut_torn_tail, &progress.loaded_bytes)?;
    if replayer.failures > 0 {
        warn!("{} commands of the AOF failed", replayer.failures);
    }
    Ok((loaded, replayer.failures))
}

/// Refuses a command that steers the node or a connection. A follower's AOF holds its primary's stream byte for byte,
/// so what is refused in the stream must be refused in the AOF too.
#[inline]
pub fn check_replayable(row: &Row) -> Result<(), Error> {
    let flags = row.spec.flags;
    let is_administration = flags.contains(Flags::ADMIN) && !flags.contains(Flags::WRITE);
    if is_administration || flags.intersects(Flags::UNQUEUED | Flags::NO_MULTI) {
        return Err("ERR it has no place in a replication stream".into());
    }
    Ok(())
}

struct Replayer<'r, 'c> {
    call: &'r mut Call<'c>,
    reply_start: usize,
    last_row: Option<&'static Row>,
    failures: u64,
}

impl Replayer<'_, '_> {
    fn row(&mut self, args: &Args) -> Option<&'static Row> {
        let is_same = |row: &&Row| row.spec.name.as_bytes().eq_ignore_ascii_case(args[0]);
        self.last_row = self.last_row.filter(is_same).or_else(|| self.call.server.table.resolve_original(args));
        self.last_row
    }

    fn run(&mut self, row: &'static Row, args: &Args) -> Result<(), Error> {
        check_replayable(row)?;
        let call = &mut *self.call;
        while !call.nested && !call.lock(Scope::of(row, args)) {}
        let outcome = call.invoke(row, args, None);
        call.session.shared_arguments.clear();
        call.reply.truncate(self.reply_start);
        if !call.nested {
            call.finish();
            call.access.release();
        }
        outcome
    }
}

impl Replay for Replayer<'_, '_> {
    fn snapshot(&mut self, source: &mut dyn BufRead) -> Result<Summary, String> {
        let (store, summary) = read_snapshot(self.call.server, source)?;
        super::install(self.call.server, &mut self.call.access, store, &summary)?;
        if !self.call.nested {
            self.call.access.release();
        }
        Ok(summary)
    }

    fn share(&mut self, arguments: &[SharedString]) {
        arguments.clone_into(&mut self.call.session.shared_arguments);
    }

    fn command(&mut self, db: DbIndex, args: &Args) -> Result<(), String> {
        if NOT_REPLAYED.iter().any(|name| args[0].eq_ignore_ascii_case(name.as_bytes())) {
            return Ok(());
        }
        let row = self.row(args).ok_or_else(|| format!("unknown command '{}'", shown(args[0])))?;
        let config = &self.call.live.config;
        if !row.spec.takes(args.len()) {
            return Err(Error::arity(row.spec.name).to_string());
        } else if db > 0 && config.cluster_enabled {
            return Err(format!("it writes to database {db}, but a cluster has only database 0"));
        } else if db >= config.databases {
            return Err(format!("it writes to database {db}, but the setting databases is {}", config.databases));
        }
        intake::check_replayed()?;
        image::pause(config.key_load_delay, || true);
        let is_strict = config.propagation_error_behavior == PropagationErrorBehavior::Panic;
        self.call.session.db = db;
        let Err(error) = self.run(row, args) else { return Ok(()) };
        self.failures += 1;
        if self.failures <= MAX_LOGGED_FAILURES {
            warn!("The command '{}' of the AOF failed: {error}", row.spec.name);
        }
        if is_strict { Err(error.to_string()) } else { Ok(()) }
    }
}
