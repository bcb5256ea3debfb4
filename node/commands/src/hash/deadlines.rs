//! The commands that set and read the deadlines of fields.

use slotwise_protocol::resp::Reply;
use slotwise_store::Millis;
use slotwise_store::types::Hash;
use slotwise_store::types::hash::Field;

use super::{fields, view};
use crate::args::{self, TimeForm, Words};
use crate::keys::Conditions;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

pub fn commands() -> Vec<Command> {
    let setter = |name, arity, handler: Handler| {
        command(name, arity, handler).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::UPDATES)
    };
    let getter =
        |name, handler: Handler| command(name, -5, handler).flags(Flags::READONLY | Flags::FAST).key(1, KeyUse::READS);
    let listed = "key FIELDS numfields field [field ...]";
    vec![
        setter("hexpire", -6, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::Ex)).docs(
            "key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire after some seconds.",
        ),
        setter("hpexpire", -6, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::Px)).docs(
            "key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire after some milliseconds.",
        ),
        setter("hexpireat", -6, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::ExAt)).docs(
            "key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire at a Unix time.",
        ),
        setter("hpexpireat", -6, |keyspace, args, reply| expire(keyspace, args, reply, TimeForm::PxAt)).docs(
            "key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire at a Unix time in milliseconds.",
        ),
        setter("hpersist", -5, hpersist).docs(listed, "Takes away the deadlines of fields."),
        getter("httl", |keyspace, args, reply| report(keyspace, args, reply, TimeForm::Ex))
            .docs(listed, "Returns the seconds that fields have left."),
        getter("hpttl", |keyspace, args, reply| report(keyspace, args, reply, TimeForm::Px))
            .docs(listed, "Returns the milliseconds that fields have left."),
        getter("hexpiretime", |keyspace, args, reply| report(keyspace, args, reply, TimeForm::ExAt))
            .docs(listed, "Returns the deadlines of fields as Unix times."),
        getter("hpexpiretime", |keyspace, args, reply| report(keyspace, args, reply, TimeForm::PxAt))
            .docs(listed, "Returns the deadlines of fields as Unix times in milliseconds."),
        command("hgetex", -5, hgetex).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::EXCHANGES).docs(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] \
             FIELDS numfields field [field ...]",
            "Returns the values of fields, and changes their deadlines.",
        ),
        command("hsetex", -6, hsetex).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::INSERTS).docs(
            "key [NX|XX] [FNX|FXX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|\
             KEEPTTL] FIELDS numfields field value [field value ...]",
            "Sets fields with a deadline.",
        ),
    ]
}

/// What a command does to a field's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Change {
    Keep,
    Clear,
    Set(Millis),
    /// The new deadline is due, so the field goes.
    Remove,
}

impl Change {
    fn to(keyspace: &Keyspace, form: TimeForm, amount: &[u8], command: &[u8]) -> Result<Self> {
        let amount = Some(args::integer(amount)?).filter(|&amount| amount >= 0);
        let deadline = amount.and_then(|amount| form.deadline(amount, keyspace.now));
        let deadline = deadline.ok_or_else(|| Error::expire_time(command))?;
        Ok(if keyspace.is_due(deadline) { Self::Remove } else { Self::Set(deadline) })
    }

    /// Makes the change to each named field that `choose` accepts, and reports and propagates that.
    fn apply(
        self,
        keyspace: &mut Keyspace,
        key: &[u8],
        names: &Args,
        reply: &mut Reply,
        choose: impl Fn(&mut Reply, Option<Field<'_>>) -> bool,
    ) -> Result {
        let changed: Vec<_> = keyspace.edit_fields(key, names, |hash| {
            reply.array(names.len());
            Ok(names.iter().copied().filter(|name| choose(reply, hash.get(name)) && self.edit(hash, name)).collect())
        })?;
        let (event, deadline) = match self {
            _ if changed.is_empty() => return Ok(()),
            Self::Keep | Self::Clear => ("hpersist", None),
            Self::Set(deadline) => ("hexpire", Some(deadline)),
            Self::Remove => {
                removed(keyspace, key, &changed);
                return Ok(());
            }
        };
        keyspace.changed_many(key, Class::Hash, event, changed.len());
        fields::propagate_deadline(keyspace, key, &changed, deadline);
        Ok(())
    }

    /// Says whether there was anything to change.
    fn edit(self, hash: &mut Hash, name: &[u8]) -> bool {
        match self {
            Self::Keep => false,
            Self::Clear => {
                hash.get(name).is_some_and(|field| field.deadline.is_some()) && hash.set_deadline(name, None)
            }
            Self::Set(deadline) => hash.set_deadline(name, Some(deadline)),
            Self::Remove => hash.remove(name),
        }
    }
}

/// Reports and propagates that fields went because their new deadline was due.
fn removed(keyspace: &mut Keyspace, key: &[u8], names: &Args) {
    keyspace.tally.expired_fields += names.len() as u64;
    keyspace.changed_many(key, Class::Hash, "hexpired", names.len());
    keyspace.propagate_each(b"HDEL", key, names);
}

fn expire(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, form: TimeForm) -> Result {
    keyspace.admit_field_deadlines(args[0])?;
    let (conditions, names) = fields::after_options(&args[3..], 1, Conditions::parse)?;
    let change = Change::to(keyspace, form, args[2], args[0])?;
    let (deadline, done) =
        if let Change::Set(deadline) = change { (deadline, CHANGED) } else { (Millis::MIN, REMOVED) };
    change.apply(keyspace, args[1], names, reply, |reply, field| {
        let outcome =
            field.map_or(NO_FIELD, |field| if conditions.allow(field.deadline, deadline) { done } else { REFUSED });
        reply.integer(outcome);
        outcome == done
    })
}

fn hpersist(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    Change::Clear.apply(keyspace, args[1], fields::listed(&args[2..], fields::MISCOUNTED)?, reply, |reply, field| {
        reply.integer(field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_DEADLINE, |_| CHANGED)));
        true
    })
}

fn report(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, form: TimeForm) -> Result {
    let (names, now) = (fields::listed(&args[2..], Error::SYNTAX)?, keyspace.now);
    view(keyspace, args[1], |hash| {
        reply.array(names.len());
        for field in names.iter().map(|name| hash.get(name)) {
            reply
                .integer(field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_DEADLINE, |at| form.amount(at, now))));
        }
    })
}

/// The options of `HGETEX` and `HSETEX`.
#[derive(Debug, Default)]
struct Options<'a> {
    key_must_exist: Option<bool>,
    fields_must_exist: Option<bool>,
    time: Option<(TimeForm, &'a [u8])>,
    /// `PERSIST` for the one, `KEEPTTL` for the other.
    has_flag: bool,
}

impl<'a> Options<'a> {
    fn parse(words: &'a Args<'a>, sets: bool) -> Result<Self> {
        let (mut words, mut options) = (Words(words), Self::default());
        while let Some(option) = words.keyword() {
            let conflicts = match (option.as_str(), sets) {
                (name @ ("nx" | "xx"), true) => options.key_must_exist.replace(name == "xx") == Some(name != "xx"),
                (name @ ("fnx" | "fxx"), true) => {
                    options.fields_must_exist.replace(name == "fxx") == Some(name != "fxx")
                }
                ("keepttl", true) | ("persist", false) => {
                    options.has_flag = true;
                    false
                }
                (name, _) => {
                    let form = TimeForm::named(name).ok_or(Error::SYNTAX)?;
                    options.time.replace((form, words.value()?)).is_some_and(|(former, _)| former != form)
                }
            };
            if conflicts || options.has_flag && options.time.is_some() {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn change(&self, keyspace: &Keyspace, command: &[u8], with_flag: Change, without: Change) -> Result<Change> {
        match self.time {
            Some((form, amount)) => Change::to(keyspace, form, amount, command),
            None => Ok(if self.has_flag { with_flag } else { without }),
        }
    }
}

fn hgetex(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    keyspace.admit_field_deadlines(args[0])?;
    let (options, names) = fields::after_options(&args[2..], 1, |words| Options::parse(words, false))?;
    view(keyspace, args[1], |_| ())?;
    let change = options.change(keyspace, args[0], Change::Clear, Change::Keep)?;
    change.apply(keyspace, args[1], names, reply, |reply, field| {
        reply.bulk_or_null(field.map(|field| field.value));
        true
    })
}

fn hsetex(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    keyspace.admit_field_deadlines(args[0])?;
    let (options, pairs) = fields::after_options(&args[2..], 2, |words| Options::parse(words, true))?;
    let (key, names) = (args[1], &pairs.iter().copied().step_by(2).collect::<Vec<_>>());
    let (key_passes, fields_pass) = view(keyspace, key, |hash| {
        let all_are = |present| names.iter().all(|name| hash.get(name).is_some() == present);
        (options.key_must_exist != Some(hash.is_empty()), options.fields_must_exist.is_none_or(all_are))
    })?;
    if key_passes {
        let change = options.change(keyspace, args[0], Change::Keep, Change::Clear)?;
        match change {
            _ if !fields_pass => {}
            Change::Remove => set_expired(keyspace, key, names)?,
            _ => set_with(keyspace, key, pairs, names, change)?,
        }
    }
    reply.integer((key_passes && fields_pass).into());
    Ok(())
}

fn set_with(keyspace: &mut Keyspace, key: &[u8], pairs: &Args, names: &Args, change: Change) -> Result {
    let (thresholds, mut timed) = (keyspace.thresholds(), Vec::new());
    keyspace.edit_fields(key, names, |hash| {
        for &[name, value] in pairs.as_chunks().0 {
            let deadline = match change {
                Change::Set(deadline) => Some(deadline),
                Change::Keep => hash.get(name).and_then(|field| field.deadline),
                Change::Clear | Change::Remove => None,
            };
            hash.insert(name, value, deadline, thresholds);
            timed.extend(deadline.map(|deadline| (deadline, name)));
        }
        Ok(())
    })?;
    keyspace.changed_many(key, Class::Hash, "hset", names.len());
    if let Change::Set(_) = change {
        keyspace.notify(key, Class::Hash, "hexpire");
    }
    keyspace.propagate(&[&[b"HSET", key], pairs].concat());
    for run in timed.chunk_by(|a, b| a.0 == b.0) {
        let names: Vec<_> = run.iter().map(|&(_, name)| name).collect();
        fields::propagate_deadline(keyspace, key, &names, Some(run[0].0));
    }
    Ok(())
}

/// Only removes, but tells subscribers of fields that were set and then expired.
fn set_expired(keyspace: &mut Keyspace, key: &[u8], names: &Args) -> Result {
    let existed = keyspace.exists(key);
    let gone: Vec<_> = keyspace
        .edit_fields(key, names, |hash| Ok(names.iter().copied().filter(|name| hash.remove(name)).collect()))?;
    if !existed {
        keyspace.notify(key, Class::New, "new");
    }
    keyspace.notify(key, Class::Hash, "hset");
    keyspace.notify(key, Class::Hash, "hexpire");
    if gone.is_empty() {
        keyspace.notify(key, Class::Hash, "hexpired");
    }
    removed(keyspace, key, &gone);
    if !existed {
        keyspace.notify(key, Class::Generic, "del");
    }
    Ok(())
}
