//! The base of an AOF: the data of one instant, as RDB or as the commands that rebuild it.

use std::io::{self, Write};

use itoa::Buffer as Digits;
use slotwise_protocol::number::format_double;
use slotwise_protocol::resp::encode_request;
use slotwise_store::{Entry, Value};

use crate::rdb::{Image, WriteOptions, dump};

/// A command of the base takes no further element beyond these.
const MAX_WORDS: usize = 128;
const MAX_BYTES: usize = 1 << 20;
const CHUNK: usize = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

impl BaseFormat {
    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Rdb => "rdb",
            Self::Commands => "aof",
        }
    }

    /// As `Image::write`, in this format.
    pub fn write(
        self,
        mut image: Image,
        sink: &mut dyn Write,
        options: &WriteOptions,
        after_key: &mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        if self == Self::Rdb {
            return image.write(sink, options, after_key);
        }
        let (mut out, mut selected) = (Commands::new(sink), None);
        image.functions.iter().try_for_each(|source| out.put(&[b"FUNCTION", b"LOAD", source]))?;
        image.each_entry(|db, entry| {
            if selected.replace(db) != Some(db) {
                out.put(&[b"SELECT", Digits::new().format(db).as_bytes()])?;
            }
            out.entry(entry, options).and_then(|()| after_key())
        })?;
        out.flush()
    }
}

/// Writes commands, and keys as the commands that rebuild them.
pub struct Commands<'a> {
    sink: &'a mut dyn Write,
    buffer: Vec<u8>,
}

impl<'a> Commands<'a> {
    pub fn new(sink: &'a mut dyn Write) -> Self {
        Self { sink, buffer: Vec::new() }
    }

    pub fn put(&mut self, args: &[&[u8]]) -> io::Result<()> {
        encode_request(&mut self.buffer, args);
        if self.buffer.len() >= CHUNK { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Adds a collection's elements, each of `N` words, in as many commands as it takes.
    fn elements<const N: usize>(
        &mut self,
        head: [&[u8]; 2],
        elements: impl Iterator<Item = [impl AsRef<[u8]>; N]>,
    ) -> io::Result<()> {
        let (mut elements, mut batch, mut bytes) = (elements.peekable(), Vec::new(), 0);
        while let Some(element) = elements.next() {
            bytes += element.iter().map(|word| word.as_ref().len()).sum::<usize>();
            batch.extend(element);
            if batch.len() >= MAX_WORDS || bytes >= MAX_BYTES || elements.peek().is_none() {
                self.put(&Vec::from_iter(head.into_iter().chain(batch.iter().map(AsRef::as_ref))))?;
                batch.clear();
                bytes = 0;
            }
        }
        Ok(())
    }

    pub fn entry(&mut self, entry: &Entry, options: &WriteOptions) -> io::Result<()> {
        let key = entry.key();
        entry.inspect(|value| match value {
            Value::String(string) => self.put(&[b"SET", key, string]),
            Value::List(list) => self.elements([b"RPUSH", key], list.iter().map(|element| [element])),
            Value::Set(set) => self.elements([b"SADD", key], set.iter().map(|member| [member])),
            Value::SortedSet(set) => self
                .elements([b"ZADD", key], set.iter().map(|(name, score)| [format_double(score).into(), name.to_vec()])),
            Value::Hash(hash) => {
                self.elements([b"HMSET", key], hash.iter().map(|field| [field.name, field.value]))?;
                hash.iter().filter_map(|field| Some((field.name, field.deadline?))).try_for_each(|(name, deadline)| {
                    self.put(&[b"HPEXPIREAT", key, Digits::new().format(deadline).as_bytes(), b"FIELDS", b"1", name])
                })
            }
            // No series of stream commands brings back everything, such as a pending entry that was deleted.
            Value::Stream(_) => {
                self.put(&[b"RESTORE", key, b"0", &dump::of_entry(entry, options.compress, options.dialect)?])
            }
        })?;
        entry.deadline().map_or(Ok(()), |at| self.put(&[b"PEXPIREAT", key, Digits::new().format(at).as_bytes()]))
    }
}
