//! The node's data files: loading them, saving the RDB file, keeping the AOF, and refusing writes while the disk fails.
//!
//! What replication needs is here too. [`load`] says where the files end, replication is asked for the position
//! whenever one is written, and [`image::capture`] and [`read_snapshot`] serve a full sync. The AOF must be told of a
//! new replication id ([`Aof::mark`]) and of replaced data ([`Aof::restart`]), and while it is on the log must stay
//! active.

mod aof;
mod commands;
pub mod debug;
mod dump;
pub mod image;
mod info;
mod lifecycle;
mod load;
mod migrate;
mod runs;
mod save;
pub mod volume;

use std::path::PathBuf;
use std::sync::Arc;

use slotwise_commands::Error;
use slotwise_commands::spec::Flags;
use slotwise_config::Config;
use slotwise_persistence::disk::Disk;
use slotwise_persistence::rdb::Summary;
use slotwise_protocol::resp::{Frame, Reply};
use slotwise_replication::Durability;
use slotwise_scripting::Restore;
use slotwise_store::{Access, Store};

pub use self::aof::{Aof, Progress};
pub use self::commands::commands;
pub use self::info::{info, stats};
pub use self::lifecycle::{Restored, load, reload, start, stop};
pub use self::load::{check_replayable, read_snapshot};
use crate::call::Call;
use crate::conditions::Conditions;
use crate::server::Server;

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const VOLUME_FULL: Error =
    Error::fixed("MISCONF No space left on the volume. Commands that add no data, such as DEL, still run");

pub struct Persistence {
    pub aof: Aof,
    pub links: migrate::Links,
    pub loading: load::Progress,
    pub volume: volume::Watch,
    saver: save::Saver,
    disk: Arc<dyn Disk>,
}

impl Default for Persistence {
    fn default() -> Self {
        let volume = volume::Watch::default();
        Self {
            aof: Aof::default(),
            links: migrate::Links::default(),
            loading: load::Progress::default(),
            saver: save::Saver::default(),
            disk: Arc::new(volume.files.clone()),
            volume,
        }
    }
}

impl Persistence {
    pub fn configure(&self, server: &Server, config: &Config) {
        self.volume.configure(config);
        self.aof.configure(server, config);
        self.saver.configure(server, config);
    }

    /// The data has been replaced, so no file holds it. The caller holds every part of the store.
    pub fn note_replacement(&self, server: &Server) {
        self.aof.restart(server);
        self.saver.note_replacement();
    }

    /// The state of the AOF, and of the RDB file too.
    pub fn durability(&self) -> Durability {
        Durability { has_stale_snapshot: self.saver.is_stale(), ..self.aof.durability() }
    }

    /// Refuses a write with these flags, while the disk fails or the volume is full, unless it is the way out.
    ///
    /// On a full volume, what Redis runs when its memory is full still runs: the commands that add no data. Their
    /// records go into the reserve. Once that is used up the AOF fails, and only a flush can still be made durable.
    #[cold]
    pub fn check_write(&self, call: &Call, flags: Flags) -> Result<(), Error> {
        let holds = |condition| call.conditions.contains(condition);
        let row = call.session.last_command;
        // A command that is queued in a transaction counts as adding to memory, but not to the volume.
        let queued = row.filter(|row| call.session.transaction.is_some() && !crate::transaction::is_exec(row));
        let adds_data = queued.map_or(flags, |row| row.spec.flags).contains(Flags::DENYOOM);
        let is_flush = row.is_some_and(|row| matches!(row.spec.name, "flushall" | "flushdb"));
        if holds(Conditions::AOF_FAILING) && !(is_flush && self.aof.state.lock().lacks_room()) {
            Err(self.refusal(Conditions::AOF_FAILING))
        } else if holds(Conditions::SAVE_FAILING) && (adds_data || !self.saver.outlook(call.server).lacks_room) {
            Err(self.refusal(Conditions::SAVE_FAILING))
        } else if holds(Conditions::VOLUME_FULL) && adds_data {
            Err(VOLUME_FULL)
        } else {
            Ok(())
        }
    }

    fn refusal(&self, conditions: Conditions) -> Error {
        let recovered = || "it is being tried again".into();
        if conditions.contains(Conditions::AOF_FAILING) {
            let cause = self.aof.state.lock().failure.clone().unwrap_or_else(recovered);
            return format!("MISCONF Errors writing to the AOF file: {cause}").into();
        }
        let cause = self.saver.failure().unwrap_or_else(recovered);
        format!("MISCONF The RDB file cannot be saved, so stop-writes-on-bgsave-error refuses writes: {cause}").into()
    }
}

/// Puts what [`read_snapshot`] has read in the place of the node's keys and functions. It leaves `access` holding every
/// part. After an error nothing has changed.
pub fn install(server: &Server, access: &mut Access, store: Store, summary: &Summary) -> Result<(), String> {
    access.lock_all();
    let restored = server.scripting.restore_libraries(&summary.functions, Restore::Flush);
    restored.map_err(|cause| format!("a function library cannot be loaded: {cause}"))?;
    access.replace(store);
    Ok(())
}

fn rdb_path(server: &Server) -> PathBuf {
    let config = &server.live().config;
    config.path(&config.dbfilename)
}

/// `FLUSHALL` reaches the RDB file at once, or a crash could bring the data back long after.
pub fn flushing_all(server: &Server) {
    let saver = &server.persistence.saver;
    if !server.conditions.get().contains(Conditions::LOADING) && !server.live().config.save.is_empty() {
        saver.cancel();
        saver.schedule(save::Reason::Flush);
    }
}

/// Turns each reply from `start` on into the error, because the writes among them have not reached the disk.
#[cold]
pub fn retract(output: &mut Reply, start: usize, error: &Error) {
    output.end_loans_after(start);
    let replies = output.buffer().split_off(start);
    let mut rest = &replies[..];
    while let Ok((frame, length)) = Frame::decode(rest) {
        match frame {
            Frame::Push(_) => output.raw(&rest[..length]),
            _ => output.error(error.text()),
        }
        rest = &rest[length..];
    }
    if !rest.is_empty() {
        output.error(error.text());
    }
}
