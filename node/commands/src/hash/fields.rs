//! The `FIELDS numfields field ...` clause, in requests and in the log.

use slotwise_store::Millis;

use crate::{Args, Error, Keyspace, Result, args};

pub const MISCOUNTED: Error =
    Error::fixed("ERR numfields should be greater than 0 and match the provided number of fields");

/// The fields of a clause that must start at the first word.
pub fn listed<'a>(words: &'a Args<'a>, miscounted: Error) -> Result<&'a Args<'a>> {
    match words {
        [first, rest @ ..] if first.eq_ignore_ascii_case(b"fields") => counted(rest, 1)?.ok_or(miscounted),
        _ => Err(Error::SYNTAX),
    }
}

/// Splits words into the options, as `parse` reads them, and the items of `width` words in the clause that follows.
pub fn after_options<'a, O>(
    words: &'a Args<'a>,
    width: usize,
    parse: impl FnOnce(&'a Args<'a>) -> Result<O>,
) -> Result<(O, &'a Args<'a>)> {
    let start = words[..words.len() - 1].iter().position(|word| word.eq_ignore_ascii_case(b"fields"));
    let (options, clause) = words.split_at(start.ok_or(MISCOUNTED)?);
    Ok((parse(options)?, counted(&clause[1..], width)?.ok_or(MISCOUNTED)?))
}

/// The words after a count, if they are that many items and not none.
fn counted<'a>(words: &'a Args<'a>, width: usize) -> Result<Option<&'a Args<'a>>> {
    let (count, items) = words.split_first().ok_or(Error::SYNTAX)?;
    let expected = usize::try_from(args::integer(count)?).ok().and_then(|count| count.checked_mul(width));
    Ok(Some(items).filter(|items| !items.is_empty() && expected == Some(items.len())))
}

pub fn propagate_deadline(keyspace: &mut Keyspace, key: &[u8], names: &Args, deadline: Option<Millis>) {
    let (mut count, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
    let mut request: Vec<&[u8]> = match deadline {
        Some(deadline) => vec![b"HPEXPIREAT", key, time.format(deadline).as_bytes()],
        None => vec![b"HPERSIST", key],
    };
    request.extend([b"FIELDS", count.format(names.len()).as_bytes()]);
    request.extend(names);
    keyspace.propagate(&request);
}
