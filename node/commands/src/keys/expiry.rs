//! Setting and reading a key's deadline.

use slotwise_protocol::resp::Reply;
use slotwise_store::{Entry, Millis};

use crate::args::{self, TimeForm, Words};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let setter = |name, arity, handler: Handler| {
        command(name, arity, handler).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::UPDATES)
    };
    let getter =
        |name, handler: Handler| command(name, 2, handler).flags(Flags::READONLY | Flags::FAST).key(1, KeyUse::READS);
    vec![
        setter("expire", -3, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::Ex))
            .docs("key seconds [NX|XX|GT|LT]", "Has a key expire after some seconds."),
        setter("pexpire", -3, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::Px))
            .docs("key milliseconds [NX|XX|GT|LT]", "Has a key expire after some milliseconds."),
        setter("expireat", -3, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::ExAt))
            .docs("key unix-time-seconds [NX|XX|GT|LT]", "Has a key expire at a Unix time."),
        setter("pexpireat", -3, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::PxAt))
            .docs("key unix-time-milliseconds [NX|XX|GT|LT]", "Has a key expire at a Unix time in milliseconds."),
        setter("persist", 2, persist).docs("key", "Takes away a key's deadline."),
        getter("ttl", |keyspace, args, reply| report(keyspace, args[1], reply, TimeForm::Ex))
            .tips(&["nondeterministic_output"])
            .docs("key", "Returns the seconds that a key has left."),
        getter("pttl", |keyspace, args, reply| report(keyspace, args[1], reply, TimeForm::Px))
            .tips(&["nondeterministic_output"])
            .docs("key", "Returns the milliseconds that a key has left."),
        getter("expiretime", |keyspace, args, reply| report(keyspace, args[1], reply, TimeForm::ExAt))
            .docs("key", "Returns a key's deadline as a Unix time."),
        getter("pexpiretime", |keyspace, args, reply| report(keyspace, args[1], reply, TimeForm::PxAt))
            .docs("key", "Returns a key's deadline as a Unix time in milliseconds."),
    ]
}

#[derive(Debug, Default)]
pub struct Conditions {
    unset: bool,
    set: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    pub fn parse(words: &Args) -> Result<Self> {
        let (mut words, mut only) = (Words(words), Self::default());
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "nx" => only.unset = true,
                "xx" => only.set = true,
                "gt" => only.later = true,
                "lt" => only.sooner = true,
                _ => return Err(format!("ERR Unsupported option {}", args::shown(option.word)).into()),
            }
        }
        if only.unset && (only.set || only.later || only.sooner) {
            Err("ERR NX and XX, GT or LT options at the same time are not compatible".into())
        } else if only.later && only.sooner {
            Err("ERR GT and LT options at the same time are not compatible".into())
        } else {
            Ok(only)
        }
    }

    pub fn allow(&self, current: Option<Millis>, new: Millis) -> bool {
        match current {
            None => !self.set && !self.later,
            Some(current) => !self.unset && (!self.later || new > current) && (!self.sooner || new < current),
        }
    }
}

fn expire(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, form: TimeForm) -> Result {
    let conditions = Conditions::parse(&args[3..])?;
    let deadline = form.deadline(args::integer(args[2])?, keyspace.now).ok_or_else(|| Error::expire_time(args[0]))?;
    let allowed = keyspace.entry(args[1]).is_some_and(|entry| conditions.allow(entry.deadline(), deadline));
    if allowed {
        keyspace.expire_at(args[1], deadline.max(0));
    }
    reply.integer(allowed.into());
    Ok(())
}

fn persist(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.integer(keyspace.persist(args[1]).into());
    Ok(())
}

fn report(keyspace: &mut Keyspace, key: &[u8], reply: &mut Reply, form: TimeForm) -> Result {
    reply.integer(match keyspace.peek(key).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => form.amount(deadline, keyspace.now),
    });
    Ok(())
}
