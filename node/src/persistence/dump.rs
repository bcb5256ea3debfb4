//! `DUMP` and `RESTORE`.

use slotwise_commands::args::{self, Words};
use slotwise_commands::spec::{Flags, KeyUse, group};
use slotwise_commands::{Args, Class, Error, Keyspace, Result};
use slotwise_persistence::rdb::{Dialect, dump};
use slotwise_protocol::resp::Reply;
use slotwise_store::{Entry, Usage};

use crate::call::Call;
use crate::memory::budget;
use crate::table::{Command, command};
use slotwise_commands::Expiry;
use slotwise_persistence::rdb::Fault;
use slotwise_persistence::rdb::dump::PayloadError;
use slotwise_protocol::resp::MayGrow;

pub fn commands() -> Vec<Command> {
    let restore = |name, summary| {
        command(name, -4, |call, args| call.keyspace(|keyspace, reply| restore(keyspace, args, reply)))
            .flags(Flags::GROWS)
            .key(1, KeyUse::REPLACES)
            .categories(&["dangerous"])
            .docs("key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", summary)
    };
    group(
        "generic",
        [
            command("dump", 2, dump)
                .flags(Flags::READONLY)
                .key(1, KeyUse::READS)
                .tips(&["nondeterministic_output"])
                .docs("key", "Returns a key's value in the form that RESTORE takes."),
            restore("restore", "Makes a key from what DUMP returned."),
            restore("restore-asking", "As RESTORE, also in a slot that is being imported.").flags(Flags::ASKING),
        ],
    )
}

pub(super) fn payload(entry: &Entry, compress: bool) -> Result<Vec<u8>> {
    dump::of_entry(entry, compress, Dialect::default()).map_err(|cause| format!("ERR {cause}").into())
}

fn dump(call: &mut Call, args: &Args) -> Result {
    let compress = call.live.config.rdbcompression;
    call.keyspace(|keyspace, reply| {
        let size = keyspace.sizes(&args[1..2])[0];
        keyspace.ask_for_memory(size)?;
        match keyspace.entry(args[1]) {
            Some(entry) => reply.lend(payload(entry, compress)?.into()),
            None => reply.null(),
        }
        Ok(())
    })
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn parse(mut words: Words) -> Result<Self> {
        let mut options = Self::default();
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "replace" => options.replace = true,
                "absttl" => options.is_absolute = true,
                "idletime" if options.frequency.is_none() => {
                    let seconds = words.integer()?.try_into();
                    options.idle_seconds = Some(seconds.or(Err("ERR Invalid IDLETIME value, must be >= 0"))?);
                }
                "freq" if options.idle_seconds.is_none() => {
                    let count = words.integer()?.try_into();
                    options.frequency = Some(count.or(Err("ERR Invalid FREQ value, must be >= 0 and <= 255"))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn restore(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, options, now) = (args[1], Options::parse(Words(&args[4..]))?, keyspace.now);
    if !options.replace && keyspace.exists(key) {
        return Err("BUSYKEY Target key name already exists.".into());
    }
    let deadline = match args::integer(args[2])? {
        ..0 => return Err("ERR Invalid TTL value, must be >= 0".into()),
        0 => None,
        deadline if options.is_absolute => Some(deadline),
        ttl => Some(ttl.checked_add(now).ok_or_else(|| Error::expire_time(b"restore"))?),
    };
    let may_grow: MayGrow = if keyspace.expiry == Expiry::Ignore { |_| true } else { budget::has_room };
    let mut entry =
        dump::to_entry(args[3], key, deadline, keyspace.thresholds(), may_grow).map_err(|error| match error {
            PayloadError::Body(Fault::NoMemory) => "OOM the value does not fit the memory limit".into(),
            error => error.to_string(),
        })?;
    if entry.inner_deadline().is_some() {
        keyspace.admit_field_deadlines(args[0])?;
    }
    if deadline.is_some_and(|deadline| keyspace.is_due(deadline)) {
        if keyspace.delete(key) {
            keyspace.deleted(key);
            keyspace.propagate(&[b"DEL", key]);
        }
        reply.ok();
        return Ok(());
    }
    match (keyspace.settings.usage, options.idle_seconds, options.frequency) {
        (Usage::Recency, Some(idle), _) => Usage::set_idle_seconds(&mut entry, idle, now),
        (Usage::Frequency { .. }, _, Some(count)) => Usage::set_frequency(&mut entry, count, now),
        (usage, ..) => usage.start(&mut entry, now),
    }
    // A Redis 7.0 follower would refuse a newer server's payload, and go on without the key.
    let older = (!dump::is_common(args[3])).then(|| payload(&entry, true)).transpose()?;
    keyspace.delete(key);
    keyspace.put_used(key, entry);
    keyspace.changed(key, Class::Generic, "restore");
    let time = deadline.unwrap_or(0).to_string();
    let head = [b"RESTORE", key, time.as_bytes(), older.as_deref().unwrap_or(args[3])];
    let absolute = (deadline.is_some() && !options.is_absolute).then_some(&b"ABSTTL"[..]);
    keyspace.propagate(&[&head, &args[4..], absolute.as_slice()].concat());
    reply.ok();
    Ok(())
}
