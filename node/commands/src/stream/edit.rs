//! Adding and removing entries.

use slotwise_protocol::resp::Reply;
use slotwise_store::Millis;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{History, StreamId, Trim};
use smallvec::SmallVec;

use super::{TIMED_OUTPUT, id, report_quietly};
use crate::args::Words;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Expiry, Keyspace, Result, command};

/// Unless told otherwise, inexact trimming removes at most this many chunks and this many entries in one command.
const MAX_TRIMMED_CHUNKS: usize = 100;
const MAX_TRIMMED_ENTRIES: usize = 1_000_000;

pub fn commands() -> Vec<Command> {
    vec![
        command("xadd", -5, xadd).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::UPDATES).tips(TIMED_OUTPUT).docs(
            "key [NOMKSTREAM] [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] id field value [field value ...]",
            "Appends an entry.",
        ),
        command("xtrim", -4, xtrim)
            .flags(Flags::WRITE)
            .key(1, KeyUse::DELETES)
            .tips(TIMED_OUTPUT)
            .docs("key MAXLEN|MINID [=|~] threshold [LIMIT count]", "Removes the oldest entries."),
        command("xdel", -3, xdel)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::DELETES)
            .docs("key id [id ...]", "Removes entries by their ids."),
        command("xsetid", -3, xsetid).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::UPDATES).docs(
            "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
            "Sets what a stream remembers of its past.",
        ),
    ]
}

/// The options that `XADD` and `XTRIM` share.
#[derive(Clone, Copy, Debug, Default)]
struct Trimming {
    goal: Option<Trim>,
    is_rough: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Returns false if this is none of its options.
    fn take(&mut self, option: &str, words: &mut Words) -> Result<bool> {
        let natural = |number: i64, error: &'static str| usize::try_from(number).map_err(|_| error);
        match option {
            _ if words.0.is_empty() => return Ok(false),
            "maxlen" | "minid" if self.goal.is_some() => {
                return Err("ERR syntax error, MAXLEN and MINID options at the same time are not compatible".into());
            }
            "maxlen" | "minid" => {
                if let [sign @ (b"~" | b"="), _, ..] = words.0 {
                    self.is_rough = sign == b"~";
                    words.value()?;
                }
                self.goal = Some(match option {
                    "maxlen" => Trim::MaxLen(natural(words.integer()?, "ERR The MAXLEN argument must be >= 0.")?),
                    _ => Trim::MinId(id::exact(words.value()?)?),
                });
            }
            "limit" => self.limit = Some(natural(words.integer()?, "ERR The LIMIT argument must be >= 0.")?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Checks the options together, and settles the limit.
    fn finish(&mut self, keyspace: &Keyspace, needs_goal: bool) -> Result {
        if self.goal.is_none() && self.limit > Some(0) {
            return Err("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy".into());
        }
        if self.goal.is_none() && needs_goal {
            return Err("ERR syntax error, XTRIM must be called with a trimming strategy".into());
        }
        // A Redis primary turns `~` into `=` and leaves the limit in.
        if self.limit.is_some() && !self.is_rough && keyspace.expiry != Expiry::Ignore {
            return Err("ERR syntax error, LIMIT cannot be used without the special ~ option".into());
        }
        let chunk = Some(keyspace.thresholds().stream_node_max_entries).filter(|&entries| entries > 0).unwrap_or(100);
        self.limit = self.limit.or(Some(chunk.saturating_mul(MAX_TRIMMED_CHUNKS).min(MAX_TRIMMED_ENTRIES)));
        self.limit.take_if(|limit| *limit == 0);
        Ok(())
    }

    /// Returns how many entries went, and how many are left. Followers get the latter, since their chunks may differ.
    fn apply(self, stream: &mut Stream) -> (usize, usize) {
        let removed = match self.goal {
            Some(goal) if self.is_rough => stream.trim_roughly(goal, self.limit.unwrap_or(usize::MAX)),
            Some(goal) => stream.trim(goal),
            None => 0,
        };
        (removed, stream.len())
    }
}

/// How much of a new entry's id the client chose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NewId {
    Any,
    At(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(word: &[u8]) -> Result<Self> {
        match word {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] => id::number(ms).map(Self::At),
            _ => id::exact(word).map(Self::Exactly),
        }
    }

    /// The id, which may yet be too low.
    fn resolve(self, last: StreamId, now: Millis) -> Result<StreamId> {
        let next = last.next().ok_or("ERR The stream has exhausted the last possible ID, unable to add more items")?;
        Ok(match self {
            Self::Any => next.max(StreamId { ms: now.try_into().unwrap_or(0), seq: 0 }),
            Self::At(ms) => {
                if ms == next.ms {
                    next
                } else {
                    StreamId { ms, seq: 0 }
                }
            }
            Self::Exactly(id) => id,
        })
    }
}

fn xadd(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, mut words, mut trimming, mut creates) = (args[1], Words(&args[2..]), Trimming::default(), true);
    let mut new_id = NewId::Any;
    while let Some(option) = words.keyword() {
        if option.as_str() == "nomkstream" {
            creates = false;
        } else if !trimming.take(option.as_str(), &mut words)? {
            new_id = NewId::parse(option.word)?;
            break;
        }
    }
    trimming.finish(keyspace, false)?;
    let (fields, now, thresholds) = (words.0, keyspace.now, keyspace.thresholds());
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::arity("xadd"));
    }
    if new_id == NewId::Exactly(StreamId::ZERO) {
        return Err("ERR The ID specified in XADD must be greater than 0-0".into());
    }
    if !creates && !keyspace.exists(key) {
        reply.null();
        return Ok(());
    }
    let (id, (removed, left)) = keyspace.try_upsert(key, |stream: &mut Stream| {
        let id = new_id.resolve(stream.history().last_id, now)?;
        if !stream.append(id, fields, thresholds) {
            return Err("ERR The ID specified in XADD is equal or smaller than the target stream top item".into());
        }
        Ok((id::text(id), trimming.apply(stream)))
    })?;
    keyspace.changed(key, Class::Stream, "xadd");
    let (mut digits, mut effect) = (itoa::Buffer::new(), SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]));
    if removed > 0 {
        keyspace.notify(key, Class::Stream, "xtrim");
        effect.extend([b"MAXLEN", digits.format(left).as_bytes()]);
    }
    effect.push(&id);
    effect.extend_from_slice(fields);
    keyspace.propagate(&effect);
    reply.bulk(&id);
    Ok(())
}

fn xtrim(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, mut words, mut trimming) = (args[1], Words(&args[2..]), Trimming::default());
    while let Some(option) = words.keyword() {
        if !trimming.take(option.as_str(), &mut words)? {
            return Err(Error::SYNTAX);
        }
    }
    trimming.finish(keyspace, true)?;
    let (removed, left) = keyspace.update(key, |stream| trimming.apply(stream))?.unwrap_or_default();
    keyspace.changed_many(key, Class::Stream, "xtrim", removed);
    reply.count(removed);
    if removed > 0 {
        keyspace.propagate(&[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(left).as_bytes()]);
    }
    Ok(())
}

fn xdel(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let removed = keyspace.update(args[1], |stream: &mut Stream| {
        id::all_exact(&args[2..]).map(|ids| ids.into_iter().filter(|&id| stream.remove(id)).count())
    })?;
    let removed = removed.unwrap_or(Ok(0))?;
    keyspace.changed_many(args[1], Class::Stream, "xdel", removed);
    reply.count(removed);
    Ok(())
}

fn xsetid(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (last_id, mut words, mut entries_added, mut max_deleted_id) =
        (id::exact(args[2])?, Words(&args[3..]), None, None);
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "entriesadded" => {
                entries_added =
                    Some(u64::try_from(words.integer()?).map_err(|_| "ERR entries_added must be positive")?);
            }
            "maxdeletedid" => max_deleted_id = Some(id::exact(words.value()?)?).filter(|&id| id != StreamId::ZERO),
            _ => return Err(Error::SYNTAX),
        }
        if max_deleted_id > Some(last_id) {
            return Err("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id".into());
        }
    }
    let outcome = keyspace.update(args[1], |stream: &mut Stream| {
        let former = stream.history();
        let history = History {
            last_id,
            max_deleted_id: max_deleted_id.unwrap_or(former.max_deleted_id),
            entries_added: entries_added.unwrap_or(former.entries_added),
        };
        if last_id < former.max_deleted_id {
            Err("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id")
        } else if stream.last_entry_id() <= Some(last_id) && entries_added.is_some_and(|n| n < stream.len() as u64) {
            Err("ERR The entries_added specified in XSETID is smaller than the target stream length")
        } else if stream.set_history(history) {
            Ok(())
        } else {
            Err("ERR The ID specified in XSETID is smaller than the target stream top item")
        }
    })?;
    outcome.ok_or(Error::NO_SUCH_KEY)??;
    report_quietly(keyspace, args[1], "xsetid");
    reply.ok();
    Ok(())
}
