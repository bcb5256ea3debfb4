//! Taking over entries that another consumer has left pending.

use foldhash::HashMap;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_store::Millis;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamEntry, StreamId};

use super::deliver::{Delivery, Recipient};
use super::pending::idle;
use super::{TIMED_OUTPUT, add_entry, id, no_key_or_group};
use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

const DEFAULT_COUNT: usize = 100;
/// The highest count that Redis accepts.
const MAX_COUNT: usize = i64::MAX as usize / 16;
/// `XAUTOCLAIM` looks at no more than this many entries for each that it may claim.
const ATTEMPTS_EACH: usize = 10;

pub fn commands() -> Vec<Command> {
    let row = |name, handler: Handler| command(name, -6, handler).flags(Flags::WRITE | Flags::FAST).tips(TIMED_OUTPUT);
    vec![
        row("xclaim", xclaim).key(1, KeyUse::UPDATES).docs(
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] \
             [FORCE] [JUSTID] [LASTID lastid]",
            "Gives pending entries to a consumer.",
        ),
        row("xautoclaim", xautoclaim).key(1, KeyUse::DELETES).docs(
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds entries that have been pending too long, and gives them to a consumer.",
        ),
    ]
}

fn number(word: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_integer(word).ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

fn recipient<'a>(keyspace: &mut Keyspace, args: &Args<'a>) -> Result<Recipient<'a>> {
    let recipient = Recipient { key: args[1], group: args[2], consumer: args[3] };
    let exists = keyspace.read::<Stream>(args[1])?.is_some_and(|stream| stream.group(args[2]).is_some());
    exists.then_some(recipient).ok_or_else(|| no_key_or_group(args[1], args[2], ""))
}

#[derive(Debug, Default)]
struct Claim {
    now: Millis,
    min_idle: Millis,
    /// The reply has only ids, and the claim does not count as a delivery.
    just_id: bool,
    time: Option<Millis>,
    deliveries: Option<u64>,
    /// Entries that are not pending are claimed too.
    force: bool,
    last_id: StreamId,
}

impl Claim {
    fn take_options(&mut self, mut words: Words) -> Result {
        while let Some(option) = words.keyword() {
            match (option.as_str(), words.0.is_empty()) {
                ("force", _) => self.force = true,
                ("justid", _) => self.just_id = true,
                ("idle", false) => self.time = self.now.checked_sub(number(words.value()?, "IDLE option", "XCLAIM")?),
                ("time", false) => self.time = Some(number(words.value()?, "TIME option", "XCLAIM")?),
                ("retrycount", false) => {
                    self.deliveries = number(words.value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
                }
                ("lastid", false) => self.last_id = id::exact(words.value()?)?,
                _ => return Err(format!("ERR Unrecognized XCLAIM option '{}'", args::shown(option.word)).into()),
            }
        }
        self.time = self.time.filter(|time| (0..=self.now).contains(time));
        Ok(())
    }

    fn deliveries_after(&self, before: u64) -> u64 {
        self.deliveries.unwrap_or(if self.just_id { before } else { before.saturating_add(1) })
    }

    fn add_claimed(&self, reply: &mut Reply, entries: Vec<StreamEntry>) {
        reply.array(entries.len());
        for entry in entries {
            if self.just_id { id::add(reply, entry.id) } else { add_entry(reply, entry) }
        }
    }

    fn by_ids(&self, stream: &Stream, group: &Group, ids: &[StreamId], reply: &mut Reply) -> Delivery {
        let mut delivery = Delivery { time: self.time, is_activity: true, ..Delivery::default() };
        delivery.position = (self.last_id > group.last_delivered).then_some((self.last_id, group.entries_read));
        // An id that is named again meets the idle time and the count which its first claim left.
        let (mut entries, mut claimed) = (Vec::new(), HashMap::default());
        for &id in ids {
            let pending = group.pending(id).map(|pending| (idle(pending, self.now), pending.deliveries));
            let Some(entry) = stream.get(id) else {
                delivery.dropped.extend(pending.map(|_| id));
                continue;
            };
            let before = match claimed.get(&id).copied().or(pending) {
                Some((idle, deliveries)) if idle >= self.min_idle => deliveries,
                None if self.force => 1,
                _ => continue,
            };
            let deliveries = self.deliveries_after(before);
            claimed.insert(id, (self.now - self.time.unwrap_or(self.now), deliveries));
            delivery.assigned.push((id, deliveries));
            entries.push(entry);
        }
        self.add_claimed(reply, entries);
        delivery
    }

    fn by_scan(&self, stream: &Stream, group: &Group, start: StreamId, count: usize, reply: &mut Reply) -> Delivery {
        let mut delivery = Delivery { is_activity: true, ..Delivery::default() };
        let (mut entries, mut unseen) = (Vec::new(), group.pending_from(start));
        for pending in unseen.by_ref().take(count * ATTEMPTS_EACH) {
            match stream.get(pending.id) {
                None => delivery.dropped.push(pending.id),
                Some(entry) if idle(pending, self.now) >= self.min_idle => {
                    delivery.assigned.push((entry.id, self.deliveries_after(pending.deliveries)));
                    entries.push(entry);
                }
                Some(_) => {}
            }
            if entries.len() + delivery.dropped.len() == count {
                break;
            }
        }
        reply.array(3);
        id::add(reply, unseen.next().map_or(StreamId::ZERO, |pending| pending.id));
        self.add_claimed(reply, entries);
        reply.bulks(delivery.dropped.iter().map(|&id| id::text(id)));
        delivery
    }
}

fn xclaim(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let recipient = recipient(keyspace, args)?;
    let min_idle = number(args[4], "min-idle-time", "XCLAIM")?;
    let ids: Vec<_> = args[5..].iter().map_while(|word| id::exact(word).ok()).collect();
    let mut claim = Claim { now: keyspace.now, min_idle, ..Claim::default() };
    claim.take_options(Words(&args[5 + ids.len()..]))?;
    recipient.deliver(keyspace, |stream, group| claim.by_ids(stream, group, &ids, reply))
}

fn xautoclaim(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let min_idle = number(args[4], "min-idle-time", "XAUTOCLAIM")?;
    let mut claim = Claim { now: keyspace.now, min_idle, ..Claim::default() };
    let (start, mut words, mut count) = (id::start(args[5])?, Words(&args[6..]), DEFAULT_COUNT);
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "count" => {
                let given = parse_integer(words.value()?).and_then(|count| count.try_into().ok());
                count = given.filter(|count| (1..=MAX_COUNT).contains(count)).ok_or("ERR COUNT must be > 0")?;
            }
            "justid" => claim.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    recipient(keyspace, args)?.deliver(keyspace, |stream, group| claim.by_scan(stream, group, start, count, reply))
}
