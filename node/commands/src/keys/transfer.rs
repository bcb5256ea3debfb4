//! Giving a value another name or database.

use slotwise_protocol::resp::Reply;
use slotwise_store::DbIndex;

use crate::args::Words;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

pub fn commands() -> Vec<Command> {
    vec![
        command("rename", 3, rename)
            .flags(Flags::WRITE)
            .key(1, KeyUse::TAKES)
            .key(2, KeyUse::REPLACES)
            .docs("key newkey", "Renames a key, in place of any other."),
        command("renamenx", 3, renamenx)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::TAKES)
            .key(2, KeyUse::OW | KeyUse::INSERT)
            .docs("key newkey", "Renames a key if the new name is free."),
        command("copy", -3, copy)
            .flags(Flags::GROWS)
            .key(1, KeyUse::READS)
            .key(2, KeyUse::REPLACES)
            .docs("source destination [DB destination-db] [REPLACE]", "Copies a key."),
        command("move", 3, move_key)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::EXCHANGES)
            .docs("key db", "Moves a key to another database."),
    ]
}

/// Copies a key's entry. Says whether it could: the source must exist, and the target must not unless `replace`.
fn duplicate(keyspace: &mut Keyspace, from: &[u8], (db, to): (DbIndex, &[u8]), replace: bool) -> bool {
    let Some(copy) = keyspace.entry(from).map(|entry| entry.copy(to, entry.deadline())) else { return false };
    keyspace.in_db(db, |keyspace| {
        let free = replace || !keyspace.exists(to);
        if free {
            keyspace.delete(to);
            keyspace.put_used(to, copy);
        }
        free
    })
}

fn rename_key(keyspace: &mut Keyspace, from: &[u8], to: &[u8], replace: bool) -> Result<bool> {
    keyspace.entry(from).ok_or(Error::NO_SUCH_KEY)?;
    let renamed = from != to && duplicate(keyspace, from, (keyspace.db, to), replace);
    if renamed {
        keyspace.delete(from);
        keyspace.changed(from, Class::Generic, "rename_from");
        keyspace.changed(to, Class::Generic, "rename_to");
    }
    Ok(renamed)
}

fn rename(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    rename_key(keyspace, args[1], args[2], true)?;
    reply.ok();
    Ok(())
}

fn renamenx(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.integer(rename_key(keyspace, args[1], args[2], false)?.into());
    Ok(())
}

fn copy(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (from, to, mut db, mut replace) = (args[1], args[2], keyspace.db, false);
    let mut words = Words(&args[3..]);
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "replace" => replace = true,
            "db" => db = keyspace.db_index(words.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if keyspace.settings.cluster && db != 0 {
        return Err("ERR Copying to another database is not allowed in cluster mode".into());
    } else if (db, to) == (keyspace.db, from) {
        return Err(SAME_OBJECT);
    }
    // The two share their chunks at first, but a deletion from either copies them without asking.
    let size = keyspace.sizes(&[from])[0];
    keyspace.ask_for_memory(size)?;
    let copied = duplicate(keyspace, from, (db, to), replace);
    if copied {
        keyspace.in_db(db, |keyspace| keyspace.changed(to, Class::Generic, "copy_to"));
    }
    reply.integer(copied.into());
    Ok(())
}

fn move_key(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    if keyspace.settings.cluster {
        return Err("ERR MOVE is not allowed in cluster mode".into());
    }
    let (key, db) = (args[1], keyspace.db_index(args[2])?);
    if db == keyspace.db {
        return Err(SAME_OBJECT);
    }
    let moved = duplicate(keyspace, key, (db, key), false);
    if moved {
        keyspace.delete(key);
        keyspace.changed(key, Class::Generic, "move_from");
        keyspace.in_db(db, |keyspace| keyspace.changed(key, Class::Generic, "move_to"));
    }
    reply.integer(moved.into());
    Ok(())
}
