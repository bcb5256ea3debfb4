//! The commands that take elements from a list's ends, at once or when there are any.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::List;
use slotwise_store::types::list::End;
use slotwise_store::{Entry, Kind, Millis};

use super::edit::push;
use crate::args::{self, Keyword, Words};
use crate::keyspace::NO_MEMORY;
use crate::spec::{Flags, KeyUse, Keys};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, Wait, command};

pub fn commands() -> [Command; 10] {
    let popper =
        |name, handler: Handler| command(name, -2, handler).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::TAKES);
    let waiter = |name, handler: Handler| {
        command(name, -3, handler).flags(Flags::WRITE | Flags::BLOCKING).keys(Keys::range(1, -2, 1, KeyUse::TAKES))
    };
    let mover = |name, arity, handler: Handler| {
        command(name, arity, handler).flags(Flags::GROWS).key(1, KeyUse::TAKES).key(2, KeyUse::INSERTS)
    };
    [
        popper("lpop", |keyspace, args, reply| pop(keyspace, args, reply, End::Front))
            .docs("key [count]", "Takes elements from the front of a list."),
        popper("rpop", |keyspace, args, reply| pop(keyspace, args, reply, End::Back))
            .docs("key [count]", "Takes elements from the back of a list."),
        waiter("blpop", |keyspace, args, reply| blocking_pop(keyspace, args, reply, End::Front))
            .docs("key [key ...] timeout", "Takes the first element of one of the lists, or waits for one."),
        waiter("brpop", |keyspace, args, reply| blocking_pop(keyspace, args, reply, End::Back))
            .docs("key [key ...] timeout", "Takes the last element of one of the lists, or waits for one."),
        command("lmpop", -4, lmpop).flags(Flags::WRITE).keys(Keys::counted(1, KeyUse::TAKES)).docs(
            "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
            "Takes elements from the first of the lists that has any.",
        ),
        command("blmpop", -5, blmpop).flags(Flags::WRITE | Flags::BLOCKING).keys(Keys::counted(2, KeyUse::TAKES)).docs(
            "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]",
            "Takes elements from the first of the lists that has any, or waits for some.",
        ),
        mover("lmove", 5, lmove)
            .docs("source destination LEFT|RIGHT LEFT|RIGHT", "Moves an element from one list to another."),
        mover("blmove", 6, blmove).flags(Flags::BLOCKING).docs(
            "source destination LEFT|RIGHT LEFT|RIGHT timeout",
            "Moves an element from one list to another, or waits for one.",
        ),
        mover("rpoplpush", 3, rpoplpush)
            .docs("source destination", "Moves the last element of one list to the front of another."),
        mover("brpoplpush", 4, brpoplpush).flags(Flags::BLOCKING).docs(
            "source destination timeout",
            "Moves the last element of one list to the front of another, or waits for one.",
        ),
    ]
}

fn end(word: &[u8]) -> Result<End> {
    match Keyword::of(word).as_str() {
        "left" => Ok(End::Front),
        "right" => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

/// The name of the event, and of the command.
fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// Adds up to `count` elements to the reply, after what `lead` makes of their number, and removes them. Returns that
/// number, or `None` if there is no such list.
#[inline]
fn take(
    keyspace: &mut Keyspace,
    key: &[u8],
    end: End,
    count: usize,
    reply: &mut Reply,
    lead: impl FnOnce(&mut Reply, usize),
) -> Result<Option<usize>> {
    let thresholds = keyspace.thresholds();
    keyspace.ask_to_pop(key, count, List::len, 1)?;
    let taken = keyspace.update(key, |list: &mut List| {
        let count = count.min(list.len());
        lead(reply, count);
        match end {
            _ if count == 1 => reply.bulk_or_null(list.peek(end)),
            End::Front => list.iter().take(count).for_each(|element| reply.bulk(element)),
            End::Back => list.iter().rev().take(count).for_each(|element| reply.bulk(element)),
        }
        if reply.is_lacking() {
            return Err(NO_MEMORY);
        }
        list.discard(end, count, thresholds);
        Ok(count)
    })?;
    let taken = taken.transpose()?;
    keyspace.changed_many(key, Class::List, pop_name(end), taken.unwrap_or(0));
    Ok(taken)
}

fn pop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, end: End) -> Result {
    match args[1..] {
        [key] => {
            if take(keyspace, key, end, 1, reply, |_, _| {})?.is_none() {
                reply.null();
            }
        }
        [key, count] => {
            if take(keyspace, key, end, args::count(count, 0, Error::NOT_POSITIVE)?, reply, Reply::array)?.is_none() {
                reply.null_array();
            }
        }
        _ => return Err(Error::arity(pop_name(end))),
    }
    Ok(())
}

/// A request for elements from the first of several lists that has any.
#[derive(Debug)]
struct FirstOf<'a> {
    keys: &'a Args<'a>,
    end: End,
    /// With a count, the elements come as an array.
    count: Option<usize>,
}

impl<'a> FirstOf<'a> {
    /// Reads `numkeys key [key ...] LEFT|RIGHT [COUNT count]`.
    fn parse(words: &'a Args<'a>) -> Result<Self> {
        let mut words = Words(words);
        let key_count = args::count(words.value()?, 1, "ERR numkeys should be greater than 0")?;
        let (keys, end) = (words.values(key_count)?, end(words.value()?)?);
        let count = if words.accept("count") { words.value()? } else { b"1" };
        let count = Some(args::count(count, 1, "ERR count should be greater than 0")?);
        if words.0.is_empty() { Ok(Self { keys, end, count }) } else { Err(Error::SYNTAX) }
    }

    /// Says whether it found anything.
    fn serve(&self, keyspace: &mut Keyspace, reply: &mut Reply) -> Result<bool> {
        for &key in self.keys {
            let lead = |reply: &mut Reply, count| {
                reply.array(2);
                reply.bulk(key);
                if self.count.is_some() {
                    reply.array(count);
                }
            };
            if let Some(taken) = take(keyspace, key, self.end, self.count.unwrap_or(1), reply, lead)? {
                let mut digits = itoa::Buffer::new();
                let request = [pop_name(self.end).as_bytes(), key, digits.format(taken).as_bytes()];
                keyspace.propagate(&request[..if taken == 1 { 2 } else { 3 }]);
                return Ok(true);
            }
        }
        reply.null_array();
        Ok(false)
    }

    fn serve_or_wait(&self, keyspace: &mut Keyspace, reply: &mut Reply, timeout: &[u8]) -> Result {
        let deadline = args::timeout_seconds(timeout, keyspace.now)?;
        if !self.serve(keyspace, reply)? {
            keyspace.block(Wait::new(self.keys, Kind::List, deadline));
        }
        Ok(())
    }
}

fn blocking_pop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, end: End) -> Result {
    let last = args.len() - 1;
    FirstOf { keys: &args[1..last], end, count: None }.serve_or_wait(keyspace, reply, args[last])
}

fn lmpop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    FirstOf::parse(&args[1..])?.serve(keyspace, reply).map(drop)
}

fn blmpop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    FirstOf::parse(&args[2..])?.serve_or_wait(keyspace, reply, args[1])
}

/// Moves an element from the list `args[1]` to `args[2]`, and returns it.
fn transfer(keyspace: &mut Keyspace, args: &Args, from: End, to: End) -> Result<Option<Vec<u8>>> {
    // The element is copied out, pushed and sent.
    let length = keyspace.glance(args[1]).and_then(Entry::read::<List>).and_then(|list| Some(list.peek(from)?.len()));
    keyspace.ask_for_memory(3 * length.unwrap_or(0))?;
    let (source, destination, thresholds) = (args[1], args[2], keyspace.thresholds());
    let Some(element) = keyspace.read::<List>(source)?.and_then(|list| list.peek(from).map(<[u8]>::to_vec)) else {
        return Ok(None);
    };
    // The push goes first: it may be refused, and a list that is rotated must not be empty in between.
    push(keyspace, destination, to, &[&element])?;
    // The `save` rules count a move as one change.
    keyspace.tally.changes -= 1;
    keyspace.update(source, |list: &mut List| list.discard(from, 1, thresholds))?;
    keyspace.changed(source, Class::List, pop_name(from));
    Ok(Some(element))
}

fn lmove(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    transfer(keyspace, args, end(args[3])?, end(args[4])?).map(|element| reply.bulk_or_null(element))
}

fn rpoplpush(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    transfer(keyspace, args, End::Back, End::Front).map(|element| reply.bulk_or_null(element))
}

fn blmove(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (ends, deadline) = ((end(args[3])?, end(args[4])?), args::timeout_seconds(args[5], keyspace.now)?);
    transfer_or_wait(keyspace, &[b"LMOVE", args[1], args[2], args[3], args[4]], ends, deadline, reply)
}

fn brpoplpush(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let deadline = args::timeout_seconds(args[3], keyspace.now)?;
    transfer_or_wait(keyspace, &[b"RPOPLPUSH", args[1], args[2]], (End::Back, End::Front), deadline, reply)
}

/// `plain` is the same request in the form that does not block.
fn transfer_or_wait(
    keyspace: &mut Keyspace,
    plain: &Args,
    (from, to): (End, End),
    deadline: Option<Millis>,
    reply: &mut Reply,
) -> Result {
    match transfer(keyspace, plain, from, to)? {
        Some(element) => {
            keyspace.propagate(plain);
            reply.bulk(element);
        }
        None if keyspace.may_block => {
            keyspace.block(Wait::new(&plain[1..2], Kind::List, deadline));
            reply.null_array();
        }
        None => reply.null(),
    }
    Ok(())
}
