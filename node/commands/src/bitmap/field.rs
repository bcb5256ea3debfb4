//! `BITFIELD`: integers of any width at any bit.

use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;

use super::{grow, offset};
use crate::args::{self, Keyword, Words};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

const BAD_TYPE: &str =
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";

pub fn commands() -> Vec<Command> {
    vec![
        command("bitfield", -2, |keyspace, args, reply| bitfield(keyspace, args, reply, true))
            .flags(Flags::GROWS)
            .key(1, KeyUse::EXCHANGES | KeyUse::VARIABLE_FLAGS)
            .finder(find_key)
            .docs(
                "key [GET encoding offset] [OVERFLOW <WRAP|SAT|FAIL>] [SET encoding offset value] [INCRBY encoding offset increment]",
                "Reads and changes integers inside a string.",
            ),
        command("bitfield_ro", -2, |keyspace, args, reply| bitfield(keyspace, args, reply, false))
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::READS)
            .docs("key [GET encoding offset [GET encoding offset ...]]", "Reads integers inside a string."),
    ]
}

/// A request with nothing but `GET` needs only the right to read.
fn find_key(args: &Args, visit: &mut dyn FnMut(usize, KeyUse)) {
    let mut words = Words(args.get(2..).unwrap_or_default());
    while let Some(option) = words.keyword() {
        let reads = match option.as_str() {
            "get" => words.values(2).is_ok(),
            "overflow" => words.value().is_ok(),
            _ => false,
        };
        if !reads {
            return visit(1, KeyUse::EXCHANGES);
        }
    }
    visit(1, KeyUse::READS);
}

#[derive(Clone, Copy, Debug)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, Debug)]
struct Field {
    signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(keyspace: &Keyspace, encoding: &[u8], place: &[u8]) -> Result<Self> {
        let (signed, width) = match encoding.split_first().map(|(sign, digits)| (sign, parse_integer(digits))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => return Err(BAD_TYPE.into()),
        };
        let (place, step) = place.strip_prefix(b"#").map_or((place, 1), |index| (index, width));
        Ok(Self { signed, width, offset: offset(keyspace, place, step)? })
    }

    /// The value that has the same low bits as this number.
    fn wrap(self, number: i128) -> i64 {
        let unused = 128 - self.width;
        (if self.signed { number << unused >> unused } else { number & ((1 << self.width) - 1) }) as i64
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let limit = 1i128 << (self.width - usize::from(self.signed));
        let clamped = number.clamp(if self.signed { -limit } else { 0 }, limit - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(clamped as i64),
            Overflow::Fail => (clamped == number).then_some(clamped as i64),
        }
    }

    /// The 16 bytes from the field's first on, and how many of their bits lie after the field.
    fn window(self, string: &[u8]) -> (i128, usize) {
        let mut window = [0; 16];
        window.iter_mut().zip(string.iter().skip(self.offset / 8)).for_each(|(to, from)| *to = *from);
        (i128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    fn get(self, string: &[u8]) -> i64 {
        let (window, after) = self.window(string);
        self.wrap(window >> after)
    }

    /// The string must reach to the field's end.
    fn set(self, string: &mut [u8], value: i64) {
        let (window, after) = self.window(string);
        let mask = ((1 << self.width) - 1) << after;
        let window = window & !mask | i128::from(value) << after & mask;
        string[self.offset / 8..].iter_mut().zip(window.to_be_bytes()).for_each(|(to, from)| *to = from);
    }
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

fn parse(keyspace: &Keyspace, words: &Args) -> Result<Vec<(Field, Action)>> {
    let (mut words, mut overflow, mut steps) = (Words(words), Overflow::Wrap, Vec::new());
    while let Some(option) = words.keyword() {
        let write: Option<fn(i64, Overflow) -> Action> = match option.as_str() {
            "get" => None,
            "set" => Some(Action::Set),
            "incrby" => Some(Action::Add),
            "overflow" => {
                overflow = match Keyword::of(words.value()?).as_str() {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err("ERR Invalid OVERFLOW type specified".into()),
                };
                continue;
            }
            _ => return Err(Error::SYNTAX),
        };
        let values = words.values(2 + usize::from(write.is_some()))?;
        let field = Field::parse(keyspace, values[0], values[1])?;
        steps.push((
            field,
            write.map_or(Ok(Action::Get), |write| args::integer(values[2]).map(|n| write(n, overflow)))?,
        ));
    }
    Ok(steps)
}

/// Returns the answer, or `None` for a refused overflow, and whether the string changed.
fn apply(string: &mut [u8], field: Field, action: Action) -> (Option<i64>, bool) {
    let former = field.get(string);
    let value = match action {
        Action::Get => return (Some(former), false),
        Action::Set(value, overflow) if field.signed => field.fit(value.into(), overflow),
        // As in Redis, a negative number is too large for an unsigned field, not too small.
        Action::Set(value, overflow) => field.fit(value.cast_unsigned().into(), overflow),
        Action::Add(step, overflow) => field.fit(i128::from(former) + i128::from(step), overflow),
    };
    let Some(value) = value else { return (None, false) };
    field.set(string, value);
    (Some(if matches!(action, Action::Set(..)) { former } else { value }), value != former)
}

fn bitfield(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, may_write: bool) -> Result {
    let steps = parse(keyspace, &args[2..])?;
    let written = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let Some(end) = written.map(|(field, _)| field.offset + field.width).max() else {
        let string = keyspace.string(args[1])?.unwrap_or_default();
        reply.array(steps.len());
        steps.iter().for_each(|(field, _)| reply.integer(field.get(string)));
        return Ok(());
    };
    if !may_write {
        return Err("ERR BITFIELD_RO only supports the GET subcommand".into());
    }
    keyspace.ask_to_edit_string(args[1], end.div_ceil(8))?;
    let (grew, changes) = keyspace.upsert(args[1], |string: &mut Vec<u8>| {
        let (grew, mut changes) = (grow(string, end), 0);
        reply.array(steps.len());
        for &(field, action) in &steps {
            let (answer, changed) = apply(string, field, action);
            reply.integer_or_null(answer);
            changes += usize::from(changed || grew && answer.is_some() && !matches!(action, Action::Get));
        }
        (grew, changes)
    })?;
    keyspace.changed_many(args[1], Class::String, "setbit", changes);
    // Every write was refused, so there is no event, but followers must grow their string too.
    if grew && changes == 0 {
        keyspace.modified(args[1]);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::bit;
    use super::*;

    #[test]
    fn a_field_covers_exactly_its_bits() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let field = Field { signed: true, width: rng.usize(1..=64), offset: rng.usize(..32) };
            let (before, value) = ([0; 12].map(|_| rng.u8(..)), field.wrap(rng.i128(..)));
            let mut after = before;
            field.set(&mut after, value);
            assert_eq!(field.get(&after), value);
            let end = field.offset + field.width;
            for at in 0..96 {
                let inside = (field.offset..end).contains(&at).then(|| value >> (end - 1 - at) & 1 == 1);
                assert_eq!(bit(&after, at), inside.unwrap_or(bit(&before, at)));
            }
        }
    }
}
