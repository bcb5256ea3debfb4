//! The subcommands of `DEBUG` that concern files. `RELOAD` and `LOADAOF` hold the whole store from start to end.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::args::{self, Words};
use slotwise_commands::{Args, Error, Result};
use slotwise_persistence::aof::Folder;
use slotwise_persistence::disk::SYNCS_FAIL;
use slotwise_persistence::rdb::Writer;
use slotwise_store::{Access, Key, Store};

use super::aof::layout;
use super::load::{read_rdb_file, replay_aof};
use super::{image, install, rdb_path};
use crate::call::Call;
use crate::client::Origin;
use crate::conditions::Conditions;
use crate::server::Server;
use crate::table::{Command, command};

pub fn subcommands() -> Vec<Command> {
    vec![
        command("reload", -2, reload).docs("[NOSAVE] [NOFLUSH] [MERGE]", "Saves the RDB file and loads it."),
        command("loadaof", 2, load_aof).docs("", "Replaces the data with that of the AOF."),
        command("fail-syncs", 3, fail_syncs).docs("<0|1>", "Makes each sync of a file fail, or work again."),
    ]
}

fn fail_syncs(call: &mut Call, args: &Args) -> Result {
    SYNCS_FAIL.store(args::integer(args[2])? != 0, Relaxed);
    call.reply.ok();
    Ok(())
}

fn reload(call: &mut Call, args: &Args) -> Result {
    refuse_while_loading(call)?;
    let (mut saves, mut flushes, mut merges) = (true, true, false);
    let (server, mut words) = (call.server, Words(&args[2..]));
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "nosave" => saves = false,
            "noflush" => flushes = false,
            "merge" => merges = true,
            _ => return Err("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.".into()),
        }
    }
    if !call.nested {
        call.access.release();
        server.persistence.saver.await_idle();
    }
    call.access.lock_all();
    if saves {
        server.persistence.saver.save_with(server, |file| write_held(server, &mut call.access, file))?;
    }
    let failed = |cause: String| Error::from(format!("ERR Error trying to load the RDB dump: {cause}"));
    let loaded = read_rdb_file(server, &rdb_path(server)).map_err(|cause| failed(format!("{cause:#}")))?;
    let (store, summary) = loaded.ok_or_else(|| failed("there is none".into()))?;
    if !flushes {
        keep_present_keys(&mut call.access, &store, merges).map_err(failed)?;
    }
    install(server, &mut call.access, store, &summary).map_err(failed)?;
    if !saves {
        server.persistence.aof.restart(server);
    }
    call.reply.ok();
    Ok(())
}

/// A snapshot would wait for the locks that the caller holds, so this reads the store directly.
fn write_held(server: &Server, access: &mut Access, file: &mut dyn Write) -> io::Result<()> {
    let mut field_deadlines = false;
    access.each_part(|part| field_deadlines |= part.dbs().any(|(_, db)| db.stats().with_inner_deadlines > 0));
    let mut writer = Writer::new(file, field_deadlines, &image::write_options(server));
    server.scripting.library_sources().iter().try_for_each(|source| writer.function(source))?;
    for part in 0..server.store.part_count() {
        for (index, db) in access.part_at(part).dbs() {
            db.iter().try_for_each(|entry| writer.entry(index, entry))?;
        }
    }
    writer.finish()
}

/// Copies the present keys into what was loaded. Where both have a key, the loaded one wins if `merges` allows that.
fn keep_present_keys(present: &mut Access, loaded: &Store, merges: bool) -> std::result::Result<(), String> {
    let mut loaded = loaded.access();
    for part in 0..present.store().part_count() {
        for (index, db) in present.part_at(part).dbs() {
            let target = loaded.focus_part(part).db_or_new(index);
            for entry in db.iter() {
                let key = Key::new(entry.key());
                match target.get(key) {
                    None => drop(target.insert(key, entry.clone())),
                    Some(_) if merges => {}
                    Some(_) => return Err(format!("the key '{}' exists already", key.bytes.escape_ascii())),
                }
            }
        }
    }
    Ok(())
}

fn refuse_while_loading(call: &Call) -> Result {
    if call.conditions.contains(Conditions::LOADING) { Err(super::LOADING) } else { Ok(()) }
}

fn load_aof(call: &mut Call, _: &Args) -> Result {
    refuse_while_loading(call)?;
    let (server, aof) = (call.server, &call.server.persistence.aof);
    let failed = |cause: String| Error::from(format!("ERR Error trying to load the AOF: {cause}"));
    if call.nested {
        return Err("ERR DEBUG LOADAOF cannot run inside a transaction".into());
    }
    call.access.release();
    aof.await_base().map_err(failed)?;
    let _no_rewrite = aof.folder.lock();
    call.access.lock_all();
    aof.write(server);
    if let Some(cause) = aof.state.lock().failure.clone() {
        return Err(failed(cause));
    }
    let folder = Folder::open(server.persistence.disk.clone(), layout(&call.live.config));
    let folder = folder.map_err(|cause| failed(cause.to_string()))?.ok_or_else(|| failed("there is none".into()))?;
    call.access.flush(None);
    let (origin, db) = (std::mem::replace(&mut call.session.origin, Origin::Replay), call.session.db);
    let outcome = call.nest(|call| replay_aof(call, &folder, false));
    (call.session.origin, call.session.db) = (origin, db);
    outcome.map_err(|cause| failed(format!("{cause:#}")))?;
    call.reply.ok();
    Ok(())
}
