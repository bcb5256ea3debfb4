//! The subcommands of `DEBUG` that make keys or look into them.

use slotwise_commands::{Args, Error, Result, args};
use slotwise_persistence::rdb::{Dialect, dump};
use slotwise_store::{Key, Usage};

use crate::call::Call;
use crate::conditions::Conditions;
use crate::memory;
use crate::table::{Command, command};

/// What a `DUMP` payload has beside the value: its type, a version and a checksum.
const DUMP_FRAME_BYTES: usize = 11;

pub fn subcommands() -> Vec<Command> {
    vec![
        command("populate", -3, populate).docs("count [prefix [size]]", "Makes string keys, and logs none of them."),
        command("object", 3, object).docs("key", "Describes how a key's value is held."),
    ]
}

fn populate(call: &mut Call, args: &Args) -> Result {
    let (count, prefix, size) = match args[2..] {
        [count] => (count, &b"key"[..], &b"0"[..]),
        [count, prefix] => (count, prefix, &b"0"[..]),
        [count, prefix, size] => (count, prefix, size),
        _ => return Err(Error::SYNTAX),
    };
    let (count, size) = (args::count(count, 0, Error::NOT_POSITIVE)?, args::count(size, 0, Error::NOT_POSITIVE)?);
    if size > call.live.settings.max_string {
        return Err("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into());
    } else if call.conditions.contains(Conditions::LOADING) {
        return Err("LOADING Redis is loading the dataset in memory".into());
    }
    let most_memory = crate::process::machine_bytes();
    call.access.span();
    call.keyspace(|keyspace, reply| {
        for number in 0..count {
            if most_memory > 0 && memory::used() > most_memory {
                return Err("OOM the keys do not fit in the machine's memory".into());
            }
            let key = [prefix, format!(":{number}").as_bytes()].concat();
            if !keyspace.exists(&key) {
                let mut value = format!("value:{number}").into_bytes();
                value.resize(if size == 0 { value.len() } else { size }, 0);
                keyspace.set_string(&key, &value, None);
                keyspace.modified(&key);
            }
        }
        reply.ok();
        Ok(())
    })
}

/// A key that is past its deadline is described until it is removed.
fn object(call: &mut Call, args: &Args) -> Result {
    call.access.span();
    let key = Key::new(args[2]);
    let entry = call.access.part(key.slot).db(call.session.db).and_then(|db| db.get(key)).ok_or(Error::NO_SUCH_KEY)?;
    let payload = dump::of_entry(entry, call.live.config.rdbcompression, Dialect::default());
    let length = payload.map_err(|cause| format!("ERR {cause}"))?.len().saturating_sub(DUMP_FRAME_BYTES);
    let idle = Usage::idle_seconds(entry, call.now);
    let (encoding, last_use) = (entry.encoding(), (call.now / 1000 - i64::from(idle)) & 0xff_ffff);
    call.reply.simple(format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{length} lru:{last_use} lru_seconds_idle:{idle}"
    ));
    Ok(())
}
