//! `MIGRATE`.
//!
//! The keys stay locked from the moment they are read until the target has answered and they are deleted. A write that
//! arrives meanwhile waits, and then finds the key gone and is sent after it.

mod link;

use std::time::Duration;

use slotwise_commands::args::{self, Words};
use slotwise_commands::spec::{Flags, KeyUse, Keys, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::Slot;
use slotwise_store::Entry;

pub use self::link::Links;
use self::link::{Failure, Link, Target};
use super::dump::payload;
use crate::call::Call;
use crate::client::Origin;
use crate::clock;
use crate::table::{Command, command};

const KEY: usize = 3;
const OPTIONS: usize = 6;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

pub fn commands() -> Vec<Command> {
    let listed = Keys {
        begin: Keys::after("KEYS", -2, KeyUse::TAKES).begin,
        ..Keys::from(0, KeyUse::TAKES | KeyUse::INCOMPLETE)
    };
    let row = command("migrate", -6, migrate)
        .flags(Flags::WRITE)
        .key(KEY, KeyUse::TAKES)
        .keys(listed)
        .finder(|args, visit| key_positions(args).for_each(|at| visit(at, KeyUse::TAKES)))
        .categories(&["dangerous"])
        .tips(&["nondeterministic_output"])
        .docs(
            "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
            "Moves keys to another node.",
        );
    group("generic", [row])
}

struct Options<'a> {
    copy: bool,
    replace: bool,
    /// A password, or a user and a password.
    login: &'a Args<'a>,
    /// How many keys follow `KEYS`.
    listed: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: &'a Args<'a>) -> Result<Self> {
        let mut words = Words(args.get(OPTIONS..).ok_or(Error::SYNTAX)?);
        let mut options = Self { copy: false, replace: false, login: &[], listed: None };
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "copy" => options.copy = true,
                "replace" => options.replace = true,
                "auth" => options.login = words.values(1)?,
                "auth2" => options.login = words.values(2)?,
                "keys" if args[KEY].is_empty() => return Ok(Self { listed: Some(words.0.len()), ..options }),
                "keys" => {
                    return Err(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string".into()
                    );
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn key_positions(args: &Args) -> std::ops::Range<usize> {
    match Options::parse(args).ok().and_then(|options| options.listed) {
        Some(count) => args.len() - count..args.len(),
        None => KEY..args.len().min(KEY + 1),
    }
}

fn migrate(call: &mut Call, args: &Args) -> Result {
    if call.session.origin == Origin::Replay {
        return Err("ERR MIGRATE is never replayed".into());
    }
    let options = Options::parse(args)?;
    let timeout = u64::try_from(args::integer(args[5])?).ok().filter(|&millis| millis > 0);
    let timeout = timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let target = Target::new(args[1], args[2], args::integer(args[4])?, options.login);
    let keys = &args[key_positions(args)];
    let entries: Vec<_> =
        call.keyspace(|keyspace, _| keys.iter().filter_map(|key| keyspace.entry(key).cloned()).collect());
    if entries.is_empty() {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    // Each key in turn is held as a payload, and as a request.
    let largest = entries.iter().map(Entry::memory).max().unwrap_or(0);
    call.keyspace(|keyspace, _| keyspace.ask_for_memory(2 * largest))?;
    let (links, mut taken) = (&call.server.persistence.links, Vec::new());
    // The thread's other connections move to another thread meanwhile.
    let outcome = tokio::task::block_in_place(|| {
        links.with(&target, call.server, timeout, |link| transfer(call, link, &entries, &options, &mut taken))
    });
    if !options.copy {
        remove(call, &taken);
    }
    outcome?;
    call.reply.ok();
    Ok(())
}

/// Adds to `taken` each key that the target has accepted.
fn transfer<'e>(
    call: &Call,
    link: &mut Link,
    entries: &'e [Entry],
    options: &Options,
    taken: &mut Vec<&'e [u8]>,
) -> std::result::Result<(), Failure> {
    let config = &call.live.config;
    let name: &[u8] = if config.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
    for entry in entries {
        // What is left of its life, not its deadline: the two clocks may differ. The clock is read here, since
        // connecting, logging in and sending the keys before it may have taken long.
        let ttl = entry.deadline().map_or(0, |deadline| deadline.saturating_sub(clock::now()).max(1)).to_string();
        let payload = payload(entry, config.rdbcompression).map_err(Failure::Refused)?;
        let words = [name, entry.key(), ttl.as_bytes(), &payload, b"REPLACE"];
        link.send(&words[..4 + usize::from(options.replace)])?;
    }
    let mut refusal = None;
    for entry in entries {
        match link.receive() {
            Ok(()) => taken.push(entry.key()),
            Err(failure @ Failure::Refused(_)) => drop(refusal.get_or_insert(failure)),
            Err(failure) => return Err(failure),
        }
    }
    refusal.map_or(Ok(()), Err)
}

fn remove(call: &mut Call, keys: &[&[u8]]) {
    if call.live.config.cluster_enabled && !keys.is_empty() {
        call.server.announce_deletions(&keys.iter().map(|key| Slot::of_key(key)).collect());
    }
    call.keyspace(|keyspace, _| {
        let mut deletion: Vec<&[u8]> = vec![b"DEL"];
        deletion.extend(keys.iter().filter(|key| keyspace.delete(key)));
        deletion[1..].iter().for_each(|key| keyspace.deleted(key));
        if deletion.len() > 1 {
            keyspace.propagate(&deletion);
        }
    });
}
