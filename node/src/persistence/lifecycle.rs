//! What happens to the data files when the node starts and when it stops.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::Builder;
use std::time::Instant;

use anyhow::Context;
use slotwise_cluster::{AofEnd, Files, Version};
use slotwise_config::ShutdownFlags;
use slotwise_persistence::Replacement;
use slotwise_persistence::aof::{Cut, Folder};
use slotwise_persistence::rdb::Position;
use slotwise_protocol::resp::Reply;
use slotwise_scripting::Restore;
use tracing::{info, warn};

use super::aof::layout;
use super::load::{read_rdb_file, replay_aof};
use super::{install, rdb_path};
use crate::call::Call;
use crate::client::{Origin, Session};
use crate::conditions::Conditions;
use crate::server::Server;
use crate::{expiry, replication};

/// What the data files say of the data that was loaded from them.
#[derive(Debug, Default)]
pub struct Restored {
    /// The replication id and offset at which it ends. The history may have gone further before the node stopped.
    pub position: Option<Position>,
    folder: Option<Folder>,
    aof_end: Option<AofEnd>,
}

impl Restored {
    /// The log has been put at their position by now.
    pub fn files(&self, server: &Server) -> Files {
        let status = server.replication.status(server, None);
        let version = Version { generation: status.generation, offset: status.offset };
        Files { version, aof: self.aof_end, this_run: server.persistence.aof.run }
    }
}

/// Loads the AOF if it is on and exists, and otherwise the RDB file.
pub fn load(server: &'static Server) -> anyhow::Result<Restored> {
    Replacement::remove_leftovers(&*server.persistence.disk, &rdb_path(server));
    read_files(server)
}

/// Loads the files again, in a running node that has given its data up. Clients are being told that it is loading.
pub fn reload(server: &'static Server) -> anyhow::Result<Option<Position>> {
    let _no_rewrite = server.persistence.aof.folder.lock();
    server.scripting.restore_libraries(&[], Restore::Flush).map_err(anyhow::Error::msg)?;
    Ok(read_files(server)?.position)
}

fn read_files(server: &'static Server) -> anyhow::Result<Restored> {
    let (config, disk, started) = (&server.live().config, &server.persistence.disk, Instant::now());
    let folder = config.appendonly.then(|| Folder::open(disk.clone(), layout(config))).transpose()?.flatten();
    let (restored, source) = match folder {
        Some(folder) => (Some(load_aof(server, folder)?), "append only file"),
        None => (load_rdb(server)?, "disk"),
    };
    if restored.is_some() {
        info!("DB loaded from {source}: {:.3} seconds", started.elapsed().as_secs_f64());
    }
    server.persistence.saver.note_loaded(server);
    Ok(restored.unwrap_or_default())
}

fn load_aof(server: &'static Server, folder: Folder) -> anyhow::Result<Restored> {
    let (mut session, mut unused) = (Session::internal(server, Origin::Replay), Reply::default());
    let (mut loaded, failures) =
        replay_aof(&mut Call::new(&mut session, &mut unused), &folder, server.live().config.aof_load_truncated)?;
    if let Some(Cut { file, offset, length, kept_in }) = &loaded.cut {
        let fate = match kept_in {
            Some(copy) => format!("are kept in {}", copy.display()),
            None => "are dropped, since the disk has no room for a copy".into(),
        };
        warn!("{} ends inside a command. It was cut at offset {offset}, and {length} bytes {fate}", file.display());
    }
    if loaded.position.is_some() && !loaded.stopped_cleanly {
        warn!("The node did not stop in good order last time");
    }
    let aof_end = (loaded.position.is_some() && failures == 0).then(|| AofEnd {
        run: loaded.writer.map(|writer| writer.run),
        has_stopped: loaded.stopped_cleanly,
        syncs_every_write: loaded.writer.is_none_or(|writer| writer.syncs_every_write),
    });
    if failures > 0 {
        // The data is not what its replication id names, so no primary may let this node resume under that id.
        loaded.position = loaded.position.map(replication::under_unknown_id);
    }
    Ok(Restored { position: loaded.position, folder: Some(folder), aof_end })
}

fn load_rdb(server: &Server) -> anyhow::Result<Option<Restored>> {
    let path = rdb_path(server);
    let Some((store, summary)) = read_rdb_file(server, &path)? else { return Ok(None) };
    let installed = install(server, &mut server.store.access(), store, &summary);
    installed.map_err(anyhow::Error::msg).with_context(|| path.display().to_string())?;
    Ok(Some(Restored { position: summary.position(), ..Restored::default() }))
}

/// Opens the AOF, drops expired keys and starts the threads. The node's role, replication id and offset are set by now.
pub fn start(server: &'static Server, restored: Restored) -> anyhow::Result<()> {
    let persistence = &server.persistence;
    if server.live().config.appendonly {
        persistence.aof.open(server, restored.folder).context("cannot write the AOF")?;
    }
    super::volume::start(server)?;
    let expired = expiry::sweep_loaded(server);
    persistence.loading.expired_keys.store(expired, Relaxed);
    _ = persistence.loading.loaded_keys.fetch_update(Relaxed, Relaxed, |keys| Some(keys.saturating_sub(expired)));
    Builder::new().name("rdb-save".into()).spawn(move || persistence.saver.run(server))?;
    Builder::new().name("aof-sync".into()).spawn(move || persistence.aof.run_syncer(server))?;
    Builder::new().name("aof-rewrite".into()).spawn(move || persistence.aof.run_rewriter(server))?;
    Ok(())
}

/// Brings the files up to date and calls `exit`, or returns why data would be lost. Writes are paused by now.
pub fn stop(server: &Server, flags: ShutdownFlags, exit: fn(&Server) -> !) -> String {
    let (persistence, conditions) = (&server.persistence, server.conditions.get());
    // A script that overruns may never let go of its locks, and data that is half loaded must not be saved.
    let is_stuck = conditions.intersects(Conditions::BUSY | Conditions::LOADING);
    let outcome = match is_stuck {
        false => complete_files(server, flags),
        true if conditions.contains(Conditions::BUSY) && wants_save(server, flags) => Err("a script is running".into()),
        true => Ok(()),
    };
    if let Err(cause) = outcome {
        if !flags.contains(ShutdownFlags::FORCE) {
            return cause;
        }
        warn!("Exiting anyway, though {cause}");
    }
    let mut access = server.store.access();
    if !is_stuck {
        access.lock_all();
    }
    let _closed = persistence.aof.close(server);
    Replacement::remove_leftovers(&*persistence.disk, &rdb_path(server));
    exit(server)
}

fn wants_save(server: &Server, flags: ShutdownFlags) -> bool {
    let has_rules = !server.live().config.save.is_empty();
    flags.contains(ShutdownFlags::SAVE) || (has_rules && !flags.contains(ShutdownFlags::NOSAVE))
}

fn complete_files(server: &Server, flags: ShutdownFlags) -> Result<(), String> {
    if wants_save(server, flags) {
        info!("Saving the final RDB snapshot before exiting");
        server.persistence.saver.save_now(server).map_err(|error| format!("the RDB file cannot be saved: {error}"))?;
    }
    if !flags.contains(ShutdownFlags::FORCE) {
        server.persistence.aof.await_base().map_err(|cause| format!("the AOF cannot be written: {cause}"))?;
    }
    Ok(())
}
