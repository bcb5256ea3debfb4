//! Values, in the plainest encodings. Each reader packs them by its own settings.

use std::io;

use slotwise_store::types::Hash;
use slotwise_store::{Entry, Kind, Millis, Value};

use super::format::{Version, kind};
use super::output::Output;
use super::stream;

pub fn kind_of(entry: &Entry, version: Version) -> io::Result<u8> {
    Ok(match entry.kind() {
        Kind::String => kind::STRING,
        Kind::List => kind::LIST,
        Kind::Set => kind::SET,
        Kind::SortedSet => kind::SORTED_SET,
        Kind::Stream => kind::STREAM_2,
        Kind::Hash if entry.inner_deadline().is_none() => kind::HASH,
        Kind::Hash if version == Version::VALKEY_9 => kind::VALKEY_TIMED_HASH,
        Kind::Hash if version == Version::REDIS_7_4 => kind::TIMED_HASH,
        Kind::Hash => return Err(io::Error::other(format!("RDB version {version} cannot hold field deadlines"))),
    })
}

pub fn value(out: &mut Output<'_>, entry: &Entry, version: Version) -> io::Result<()> {
    if let Some(string) = entry.string() {
        return out.string(string);
    }
    entry.inspect(|value| match value {
        Value::String(string) => out.string(string),
        Value::List(list) => {
            out.count(list.len());
            list.iter().try_for_each(|element| out.string(element))
        }
        Value::Set(set) => {
            out.count(set.len());
            set.iter().try_for_each(|member| out.string(&member))
        }
        Value::SortedSet(set) => {
            out.count(set.len());
            // From the highest down, each member goes to the head of Redis's skip list.
            set.iter().rev().try_for_each(|(name, score)| out.string(name).map(|()| out.raw(&score.to_le_bytes())))
        }
        Value::Hash(hash) => match entry.inner_deadline() {
            None => fields(out, hash, |_, _| (), |_, _| ()),
            Some(_) if version == Version::VALKEY_9 => {
                fields(out, hash, |_, _| (), |out, at| out.millis(at.unwrap_or(-1)))
            }
            Some(earliest) => {
                out.millis(earliest);
                fields(out, hash, |out, at| out.length(at.map_or(0, |at| at.abs_diff(earliest) + 1)), |_, _| ())
            }
        },
        Value::Stream(stream) => stream::write(out, stream),
    })
}

/// Redis puts a field's deadline before it, and Valkey after it.
fn fields(
    out: &mut Output<'_>,
    hash: &Hash,
    before: impl Fn(&mut Output<'_>, Option<Millis>),
    after: impl Fn(&mut Output<'_>, Option<Millis>),
) -> io::Result<()> {
    out.count(hash.len());
    for field in hash.iter() {
        before(out, field.deadline);
        out.string(field.name)?;
        out.string(field.value)?;
        after(out, field.deadline);
    }
    Ok(())
}
