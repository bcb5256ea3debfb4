//! Reading entries, alone or in a group, and waiting for new ones.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId};
use slotwise_store::{Kind, Millis};
use smallvec::SmallVec;

use super::deliver::{Delivery, Recipient};
use super::pending::pending_of;
use super::{add_array, add_entry, id, limit, no_key_or_group};
use crate::args::{self, Keyword, Words};
use crate::spec::{Find, Flags, KeyUse, Keys};
use crate::{Args, Command, Error, Handler, Keyspace, Result, Wait, command};

pub fn commands() -> Vec<Command> {
    let ranger = |name, handler: Handler| command(name, -4, handler).flags(Flags::READONLY).key(1, KeyUse::READS);
    let halves = Find::Range { last: -1, step: 1, limit: 2 };
    vec![
        command("xlen", 2, xlen)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::RO)
            .docs("key", "Returns the number of entries."),
        ranger("xrange", |keyspace, args, reply| range(keyspace, args, reply, false))
            .docs("key start end [COUNT count]", "Returns the entries between two ids."),
        ranger("xrevrange", |keyspace, args, reply| range(keyspace, args, reply, true))
            .docs("key end start [COUNT count]", "Returns the entries between two ids, newest first."),
        command("xread", -4, |keyspace, args, reply| read(keyspace, args, reply, false))
            .flags(Flags::READONLY | Flags::BLOCKING)
            .keys(Keys { find: halves, ..Keys::after("STREAMS", 1, KeyUse::READS) })
            .finder(find_keys)
            .docs(
                "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
                "Returns the entries after some ids, or waits for them.",
            ),
        command("xreadgroup", -7, |keyspace, args, reply| read(keyspace, args, reply, true))
            .flags(Flags::WRITE | Flags::BLOCKING)
            .keys(Keys { find: halves, ..Keys::after("STREAMS", 4, KeyUse::READS) })
            .finder(find_keys)
            .docs(
                "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
                "Hands a consumer new entries, or waits for them; or returns its pending ones.",
            ),
    ]
}

/// It steps over the values of options, because a group or a consumer can be called `streams` too.
fn find_keys(args: &Args, visit: &mut dyn FnMut(usize, KeyUse)) {
    let mut at = 1;
    while let Some(option) = args.get(at) {
        at += match Keyword::of(option).as_str() {
            "noack" => 1,
            "block" | "count" => 2,
            "group" => 3,
            "streams" => return (at + 1..).take((args.len() - at - 1) / 2).for_each(|at| visit(at, KeyUse::READS)),
            _ => return,
        };
    }
}

fn xlen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(keyspace.read::<Stream>(args[1])?.map_or(0, |stream| stream.len()));
    Ok(())
}

fn range(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, backwards: bool) -> Result {
    let (start, end) = if backwards { (args[3], args[2]) } else { (args[2], args[3]) };
    let (start, end, mut words, mut count) = (id::start(start)?, id::end(end)?, Words(&args[4..]), usize::MAX);
    while words.accept("count") {
        count = words.integer()?.try_into().unwrap_or(0);
    }
    if !words.0.is_empty() {
        return Err(Error::SYNTAX);
    }
    match keyspace.read::<Stream>(args[1])? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) if backwards => add_array(reply, stream.range_backwards(start, end).take(count), add_entry),
        Some(stream) => add_array(reply, stream.range(start, end).take(count), add_entry),
    }
    Ok(())
}

/// The arguments of `XREAD` and `XREADGROUP`.
#[derive(Debug, Default)]
struct Request<'a> {
    count: usize,
    /// Whether to wait, and until when.
    block: Option<Option<Millis>>,
    /// The names of the group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: &'a Args<'a>,
    ids: &'a Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: &'a Args<'a>, in_group: bool, now: Millis) -> Result<Self> {
        let (mut request, mut words) = (Self { count: usize::MAX, ..Self::default() }, Words(&args[1..]));
        let for_groups =
            |name| format!("ERR The {name} option is only supported by XREADGROUP. You called XREAD instead.");
        loop {
            match words.keyword().ok_or(Error::SYNTAX)?.as_str() {
                "block" => request.block = Some(args::timeout_millis(words.value()?, now)?),
                "count" => request.count = limit(words.integer()?),
                "group" if in_group => request.member = Some((words.value()?, words.value()?)),
                "group" if words.0.len() >= 2 => return Err(for_groups("GROUP").into()),
                "noack" if in_group => request.no_ack = true,
                "noack" => return Err(for_groups("NOACK").into()),
                "streams" if !words.0.is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !words.0.len().is_multiple_of(2) {
            let (name, symbol) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            let advice = format!("for each stream key an ID or '{symbol}' must be specified.");
            return Err(format!("ERR Unbalanced '{name}' list of streams: {advice}").into());
        }
        if in_group && request.member.is_none() {
            return Err("ERR Missing GROUP option for XREADGROUP".into());
        }
        (request.keys, request.ids) = words.0.split_at(words.0.len() / 2);
        Ok(request)
    }

    /// The id after which to read a key. For a group, the highest id stands for what nobody has been given yet.
    fn position(&self, keyspace: &mut Keyspace, key: &[u8], word: &[u8]) -> Result<StreamId> {
        let stream = keyspace.read::<Stream>(key)?;
        if let Some((group, _)) = self.member
            && stream.as_ref().is_none_or(|stream| stream.group(group).is_none())
        {
            return Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option"));
        }
        let last = stream.map_or(StreamId::ZERO, |stream| stream.history().last_id);
        match (word, self.member) {
            (b"$", None) => Ok(last),
            (b"+", None) => Ok(last.previous().unwrap_or_default()),
            (b">", Some(_)) => Ok(StreamId::MAX),
            (b">", None) => Err("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                                 <consumer> option."
                .into()),
            (&[symbol @ (b'$' | b'+')], Some(_)) => Err(format!(
                "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just \
                 return an empty result set.",
                char::from(symbol)
            )
            .into()),
            _ => id::exact(word),
        }
    }

    /// Adds the key and its entries, if it has any to give, and says whether it did.
    fn serve(&self, keyspace: &mut Keyspace, key: &[u8], after: StreamId, reply: &mut Reply) -> Result<bool> {
        let length = reply.len();
        let Some((group, consumer)) = self.member else {
            if let Some(stream) = keyspace.read::<Stream>(key)?
                && let Some(start) = first_unread(&stream, after)
            {
                add_key(reply, key);
                add_array(reply, stream.range(start, StreamId::MAX).take(self.count), add_entry);
            }
            return Ok(reply.len() > length);
        };
        Recipient { key, group, consumer }.deliver(keyspace, |stream, group| match after.next() {
            Some(start) => {
                add_key(reply, key);
                self.redeliver(stream, group, consumer, start, reply)
            }
            None => first_unread(stream, group.last_delivered).map_or_else(Delivery::default, |start| {
                add_key(reply, key);
                self.deliver_new(stream, group, start, reply)
            }),
        })?;
        Ok(reply.len() > length)
    }

    fn deliver_new(&self, stream: &Stream, group: &Group, start: StreamId, reply: &mut Reply) -> Delivery {
        let (mut last, mut read, mut assigned) = (group.last_delivered, group.entries_read, Vec::new());
        add_array(reply, stream.range(start, StreamId::MAX).take(self.count), |reply, entry| {
            add_entry(reply, entry);
            read = match read {
                Some(read) if last >= stream.first_id() && !stream.has_gap_from(last) => Some(read.saturating_add(1)),
                _ => stream.entries_added_up_to(entry.id),
            };
            last = entry.id;
            assigned.extend((!self.no_ack).then_some((entry.id, 1)));
        });
        Delivery { assigned, is_activity: true, position: Some((last, read)), ..Delivery::default() }
    }

    /// Gives a consumer its pending entries again. One that has been deleted comes without fields.
    fn redeliver(
        &self,
        stream: &Stream,
        group: &Group,
        consumer: &[u8],
        start: StreamId,
        reply: &mut Reply,
    ) -> Delivery {
        let mut assigned = Vec::new();
        add_array(reply, pending_of(group, consumer, start).take(self.count), |reply, pending| {
            match stream.get(pending.id) {
                Some(entry) => {
                    add_entry(reply, entry);
                    assigned.push((entry.id, pending.deliveries.saturating_add(1)));
                }
                None => {
                    reply.array(2);
                    id::add(reply, pending.id);
                    reply.null_array();
                }
            }
        });
        Delivery { assigned, ..Delivery::default() }
    }

    /// When the request runs again, `$` must still mean the last id as it was at first.
    fn wait(&self, args: &Args, positions: &[StreamId], deadline: Option<Millis>) -> Wait {
        let retry = self.ids.contains(&&b"$"[..]).then(|| {
            let head = args[..args.len() - self.ids.len()].iter().map(|word| word.to_vec());
            let pin = |(word, &at): (&&[u8], _)| if word == b"$" { id::text(at).to_vec() } else { word.to_vec() };
            head.chain(self.ids.iter().zip(positions).map(pin)).collect()
        });
        Wait { needs_key: self.member.is_some(), retry, ..Wait::new(self.keys, Kind::Stream, deadline) }
    }
}

/// The id from which to read, if any entry comes after this one.
fn first_unread(stream: &Stream, after: StreamId) -> Option<StreamId> {
    after.next().filter(|_| stream.last_entry_id() > Some(after))
}

fn add_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn read(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, in_group: bool) -> Result {
    let request = Request::parse(args, in_group, keyspace.now)?;
    let positions = request.keys.iter().zip(request.ids).map(|(key, word)| request.position(keyspace, key, word));
    let positions = positions.collect::<Result<SmallVec<[_; 4]>>>()?;
    let (streams, mut served) = (reply.defer(), 0);
    for (key, &after) in request.keys.iter().zip(&positions) {
        served += usize::from(request.serve(keyspace, key, after, reply)?);
    }
    match served {
        0 => {
            if let Some(deadline) = request.block {
                keyspace.block(request.wait(args, &positions, deadline));
            }
            reply.null_array();
        }
        _ if reply.is_resp3() => reply.finish_map(streams, served),
        _ => reply.finish_array(streams, served),
    }
    Ok(())
}
