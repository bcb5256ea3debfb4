//! `XGROUP`: making and removing groups and consumers.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId};

use super::{id, no_group, report_quietly};
use crate::args::Words;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
     option to create an empty stream automatically.",
);

pub fn commands() -> Vec<Command> {
    vec![
        Command::container("xgroup", "Manages consumer groups."),
        command("xgroup|create", -5, create)
            .flags(Flags::GROWS)
            .key(2, KeyUse::INSERTS)
            .docs("key group id [MKSTREAM] [ENTRIESREAD entries-read]", "Makes a group that reads after an id."),
        command("xgroup|setid", -5, set_id)
            .flags(Flags::WRITE)
            .key(2, KeyUse::UPDATES)
            .docs("key group id [ENTRIESREAD entries-read]", "Sets the id after which a group reads."),
        command("xgroup|destroy", 4, destroy)
            .flags(Flags::WRITE)
            .key(2, KeyUse::DELETES)
            .docs("key group", "Removes a group."),
        command("xgroup|createconsumer", 5, create_consumer)
            .flags(Flags::GROWS)
            .key(2, KeyUse::INSERTS)
            .docs("key group consumer", "Adds a consumer to a group."),
        command("xgroup|delconsumer", 5, delete_consumer)
            .flags(Flags::WRITE)
            .key(2, KeyUse::DELETES)
            .docs("key group consumer", "Removes a consumer and its pending entries."),
    ]
}

/// Reads the options after the id: the count of entries read, and whether to make the stream.
fn options(args: &Args, may_make: bool) -> Result<(Option<u64>, bool)> {
    let (mut words, mut entries_read, mut makes) = (Words(&args[5..]), None, false);
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "mkstream" if may_make => makes = true,
            "entriesread" if !words.0.is_empty() => match words.integer()? {
                ..-1 => return Err("ERR value for ENTRIESREAD must be positive or -1".into()),
                count => entries_read = count.try_into().ok(),
            },
            _ => return Err(Error::subcommand_syntax(args)),
        }
    }
    Ok((entries_read, makes))
}

fn create(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, (entries_read, makes)) = (args[2], options(args, true)?);
    let is_new = !keyspace.exists(key);
    if is_new && !makes {
        return Err(NO_KEY);
    }
    keyspace.try_upsert(key, |stream: &mut Stream| {
        if args.len() > 8 {
            return Err(Error::subcommand_syntax(args));
        }
        let after = if args[4] == b"$" { stream.history().last_id } else { id::exact(args[4])? };
        let is_added = stream.add_group(args[3], Group::new(after, entries_read));
        if is_added { Ok(()) } else { Err("BUSYGROUP Consumer Group name already exists".into()) }
    })?;
    match is_new {
        true => keyspace.changed(key, Class::Stream, "xgroup-create"),
        false => report_quietly(keyspace, key, "xgroup-create"),
    }
    reply.ok();
    Ok(())
}

/// Edits the group that the request names. The edit gets the stream's last id too.
fn edit_group<R>(keyspace: &mut Keyspace, args: &Args, edit: impl FnOnce(&mut Group, StreamId) -> R) -> Result<R> {
    let edited = keyspace.update(args[2], |stream: &mut Stream| {
        let last_id = stream.history().last_id;
        stream.group_mut(args[3]).map(|mut group| edit(&mut group, last_id))
    })?;
    edited.ok_or(NO_KEY)?.ok_or_else(|| no_group(args[2], args[3]))
}

fn set_id(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (entries_read, _) = options(args, false)?;
    edit_group(keyspace, args, |group, last_id| {
        if args.len() > 7 {
            return Err(Error::subcommand_syntax(args));
        }
        group.last_delivered = if args[4] == b"$" { last_id } else { id::or_extreme(args[4], 0)? };
        group.entries_read = entries_read;
        Ok(())
    })??;
    report_quietly(keyspace, args[2], "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let existed = keyspace.update(args[2], |stream: &mut Stream| stream.remove_group(args[3]))?.ok_or(NO_KEY)?;
    if existed {
        keyspace.count_changes(1);
        keyspace.notify(args[2], Class::Stream, "xgroup-destroy");
        // The group's blocked readers must find it gone.
        keyspace.observer.wake(keyspace.db, args[2]);
    }
    reply.count(existed.into());
    Ok(())
}

fn create_consumer(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let now = keyspace.now;
    let is_new = edit_group(keyspace, args, |group, _| group.add_consumer(args[4], now, None))?;
    if is_new {
        report_quietly(keyspace, args[2], "xgroup-createconsumer");
    }
    reply.count(is_new.into());
    Ok(())
}

fn delete_consumer(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let pending = edit_group(keyspace, args, |group, _| group.remove_consumer(args[4]))?;
    if pending.is_some() {
        report_quietly(keyspace, args[2], "xgroup-delconsumer");
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}
