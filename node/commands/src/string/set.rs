//! The commands that set or remove a whole string.

use slotwise_protocol::resp::Reply;
use slotwise_store::{Entry, Millis};

use crate::args::{self, TimeForm, Words};
use crate::spec::{Find, Flags, KeyUse, Keys};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let if_absent = KeyUse::OW | KeyUse::INSERT;
    vec![
        command("set", -3, set)
            .flags(Flags::GROWS)
            .key(1, KeyUse::EXCHANGES | KeyUse::VARIABLE_FLAGS)
            .finder(|args, visit| {
                let returns = args[3..].iter().any(|word| word.eq_ignore_ascii_case(b"get"));
                visit(1, if returns { KeyUse::EXCHANGES } else { KeyUse::REPLACES })
            })
            .docs(
                "key value [NX|XX|IFEQ comparison-value] [GET] \
                 [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
                "Makes a key a string, whatever it was.",
            ),
        command("setnx", 3, setnx)
            .flags(Flags::GROWS | Flags::FAST)
            .key(1, if_absent)
            .docs("key value", "Sets a key that does not exist."),
        command("setex", 4, |keyspace, args, reply| set_expiring(keyspace, args, reply, TimeForm::Ex))
            .flags(Flags::GROWS)
            .key(1, KeyUse::REPLACES)
            .docs("key seconds value", "Sets a key that expires after some seconds."),
        command("psetex", 4, |keyspace, args, reply| set_expiring(keyspace, args, reply, TimeForm::Px))
            .flags(Flags::GROWS)
            .key(1, KeyUse::REPLACES)
            .docs("key milliseconds value", "Sets a key that expires after some milliseconds."),
        command("getset", 3, getset)
            .flags(Flags::GROWS | Flags::FAST)
            .key(1, KeyUse::EXCHANGES)
            .docs("key value", "Sets a key and returns its former string."),
        command("getex", -2, getex).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::EXCHANGES).docs(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
            "Returns a string and changes its deadline.",
        ),
        command("getdel", 2, getdel)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::TAKES)
            .docs("key", "Returns a string and deletes its key."),
        command("delifeq", 3, delifeq)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::TAKES)
            .docs("key value", "Deletes a key if it holds this string."),
        command("mset", -3, mset)
            .flags(Flags::GROWS)
            .keys(Keys::range(1, -1, 2, KeyUse::REPLACES))
            .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"])
            .docs("key value [key value ...]", "Sets several keys at once."),
        command("msetnx", -3, msetnx)
            .flags(Flags::GROWS)
            .keys(Keys::range(1, -1, 2, if_absent))
            .docs("key value [key value ...]", "Sets several keys if none of them exists."),
        command("msetex", -4, msetex)
            .flags(Flags::GROWS)
            .keys(Keys { find: Find::Counted { step: 2 }, ..Keys::counted(1, KeyUse::REPLACES) })
            .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"])
            .docs(
                "numkeys key value [key value ...] [NX|XX] \
                 [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
                "Sets several keys with one deadline.",
            ),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lifetime<'a> {
    Keep,
    Persist,
    Until(TimeForm, &'a [u8]),
}

#[derive(Clone, Copy, Debug, Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    lifetime: Option<Lifetime<'a>>,
    get: bool,
}

impl<'a> Options<'a> {
    /// Takes the options in `allowed`, and the four forms of a deadline. An option may repeat, but not meet a rival.
    #[inline]
    fn parse(words: &'a Args<'a>, allowed: &[&str]) -> Result<Self> {
        let (mut words, mut options) = (Words(words), Self::default());
        while let Some(word) = words.keyword() {
            let (before, name) = (options, word.as_str());
            match (TimeForm::named(name), name) {
                (Some(form), _) => options.lifetime = Some(Lifetime::Until(form, words.value()?)),
                _ if !allowed.contains(&name) => return Err(Error::SYNTAX),
                (_, "nx") => options.condition = Some(Condition::Absent),
                (_, "xx") => options.condition = Some(Condition::Present),
                (_, "ifeq") if before.condition.is_none() => options.condition = Some(Condition::Equal(words.value()?)),
                (_, "keepttl") => options.lifetime = Some(Lifetime::Keep),
                (_, "persist") => options.lifetime = Some(Lifetime::Persist),
                (_, "get") => options.get = true,
                _ => return Err(Error::SYNTAX),
            }
            let same_lifetime = match (before.lifetime, options.lifetime) {
                (Some(Lifetime::Until(a, _)), Some(Lifetime::Until(b, _))) => a == b,
                (a, b) => a.is_none() || a == b,
            };
            if !same_lifetime || before.condition.is_some_and(|condition| options.condition != Some(condition)) {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    #[inline]
    fn deadline(&self, command: &[u8], now: Millis) -> Result<Option<Millis>> {
        let Some(Lifetime::Until(form, amount)) = self.lifetime else { return Ok(None) };
        let deadline = Some(args::integer(amount)?).filter(|&amount| amount > 0).and_then(|n| form.deadline(n, now));
        deadline.map(Some).ok_or_else(|| Error::expire_time(command))
    }

    #[inline]
    fn allow(&self, keyspace: &mut Keyspace, key: &[u8]) -> Result<bool> {
        Ok(match self.condition {
            None => true,
            Some(Condition::Absent) => keyspace.entry(key).is_none(),
            Some(Condition::Present) => keyspace.entry(key).is_some(),
            Some(Condition::Equal(expected)) => keyspace.string(key)? == Some(expected),
        })
    }

    /// Sets the key, and propagates that in a form that does not depend on the clock or on what was there.
    #[inline]
    fn apply(&self, keyspace: &mut Keyspace, key: &[u8], value: &[u8], deadline: Option<Millis>) {
        match deadline {
            Some(deadline) if keyspace.is_due(deadline) => {
                if keyspace.exists(key) {
                    keyspace.expire_at(key, deadline);
                }
            }
            Some(deadline) => {
                write(keyspace, key, value, Some(deadline));
                keyspace.notify(key, Class::Generic, "expire");
                keyspace.propagate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
            }
            None if self.lifetime == Some(Lifetime::Keep) => {
                let kept = keyspace.glance(key).and_then(Entry::deadline);
                write(keyspace, key, value, kept);
                keyspace.propagate(&[b"SET", key, value, b"KEEPTTL"]);
            }
            None => write_without_ttl(keyspace, key, value),
        }
    }
}

#[inline]
fn write_without_ttl(keyspace: &mut Keyspace, key: &[u8], value: &[u8]) {
    write(keyspace, key, value, None);
    keyspace.propagate(&[b"SET", key, value]);
}

#[inline]
fn write(keyspace: &mut Keyspace, key: &[u8], value: &[u8], deadline: Option<Millis>) {
    keyspace.set_string(key, value, deadline);
    keyspace.changed(key, Class::String, "set");
}

fn set(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let &[_, key, value] = args else { return set_with_options(keyspace, args, reply) };
    write_without_ttl(keyspace, key, value);
    reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, options) = (args[1], Options::parse(&args[3..], &["nx", "xx", "ifeq", "get", "keepttl"])?);
    let deadline = options.deadline(args[0], keyspace.now)?;
    if options.get {
        super::add_string(keyspace, key, reply)?;
    }
    let allowed = options.allow(keyspace, key)?;
    if allowed {
        options.apply(keyspace, key, args[2], deadline);
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

fn setnx(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let absent = keyspace.entry(args[1]).is_none();
    if absent {
        write(keyspace, args[1], args[2], None);
    }
    reply.integer(absent.into());
    Ok(())
}

fn set_expiring(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, form: TimeForm) -> Result {
    let options = Options { lifetime: Some(Lifetime::Until(form, args[2])), ..Options::default() };
    options.apply(keyspace, args[1], args[3], options.deadline(args[0], keyspace.now)?);
    reply.ok();
    Ok(())
}

fn getset(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    super::add_string(keyspace, args[1], reply)?;
    Options::default().apply(keyspace, args[1], args[2], None);
    Ok(())
}

fn getex(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, options) = (args[1], Options::parse(&args[2..], &["persist"])?);
    let deadline = options.deadline(args[0], keyspace.now)?;
    if super::add_string(keyspace, key, reply)? {
        match deadline {
            Some(deadline) => keyspace.expire_at(key, deadline),
            None if options.lifetime == Some(Lifetime::Persist) => drop(keyspace.persist(key)),
            None => {}
        }
    }
    Ok(())
}

fn getdel(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    super::add_string(keyspace, args[1], reply)?;
    delete(keyspace, args[1]);
    Ok(())
}

fn delifeq(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let equal = keyspace.string(args[1])? == Some(args[2]);
    reply.integer((equal && delete(keyspace, args[1])).into());
    Ok(())
}

fn delete(keyspace: &mut Keyspace, key: &[u8]) -> bool {
    let existed = keyspace.delete(key);
    if existed {
        keyspace.deleted(key);
        keyspace.propagate(&[b"DEL", key]);
    }
    existed
}

fn pairs<'a>(command: &str, words: &'a Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(command)),
    }
}

fn mset(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    pairs("mset", &args[1..])?.iter().for_each(|[key, value]| write(keyspace, key, value, None));
    reply.ok();
    Ok(())
}

fn msetnx(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let pairs = pairs("msetnx", &args[1..])?;
    let all_absent = pairs.iter().all(|[key, _]| keyspace.entry(key).is_none());
    if all_absent {
        pairs.iter().for_each(|[key, value]| write(keyspace, key, value, None));
    }
    reply.integer(all_absent.into());
    Ok(())
}

fn msetex(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let mut words = Words(&args[2..]);
    let count =
        args::integer_in(args[1], 1..=i32::MAX.into()).map_err(|_| "ERR invalid numkeys value or out of range")?;
    let count = count as usize;
    let pairs = pairs("msetex", words.values(count.saturating_mul(2))?)?;
    let options = Options::parse(words.0, &["nx", "xx", "keepttl"])?;
    let deadline = options.deadline(args[0], keyspace.now)?;
    let allowed = pairs.iter().all(|[key, _]| options.allow(keyspace, key) == Ok(true));
    if allowed {
        pairs.iter().for_each(|[key, value]| options.apply(keyspace, key, value, deadline));
    }
    reply.integer(allowed.into());
    Ok(())
}
