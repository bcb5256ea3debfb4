//! The subcommands of `DEBUG` that make keys or look into them.

use slotwise_commands::{Args, Error, Result, args};

use crate::call::Call;
use crate::conditions::Conditions;
use crate::memory;
use crate::table::{Command, command};

pub fn subcommands() -> Vec<Command> {
    vec![command("populate", -3, populate).docs("count [prefix [size]]", "Makes string keys, and logs none of them.")]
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
    let most_memory = crate::admin::info::process::machine_bytes();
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
