//! Lengths and strings from a stream of bytes.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;

use super::error::{Fault, require};
use super::format::{new_checksum, prefix};
use super::lzf;

/// The most memory that a buffer keeps between uses.
pub const MAX_IDLE_BUFFER: usize = 1 << 20;

/// It takes no byte from its source beyond those that it is asked for, and memory grows only as bytes arrive.
pub struct Input<'a> {
    source: &'a mut dyn BufRead,
    /// How much of the source's buffer is read. It is consumed and summed in one piece, which is far faster.
    read: usize,
    consumed: u64,
    checksum: Option<Digest>,
    compressed: Vec<u8>,
}

impl<'a> Input<'a> {
    pub fn new(source: &'a mut dyn BufRead, summed: bool) -> Self {
        Self { source, read: 0, consumed: 0, checksum: summed.then(new_checksum), compressed: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.read as u64
    }

    /// Consumes what was read, and returns the checksum of everything so far.
    pub fn settle(&mut self) -> Result<Option<u64>, Fault> {
        if let (Some(checksum), 1..) = (&mut self.checksum, self.read) {
            checksum.update(&self.source.fill_buf()?[..self.read]);
        }
        self.source.consume(self.read);
        self.consumed += std::mem::take(&mut self.read) as u64;
        Ok(self.checksum.as_ref().map(Digest::finalize))
    }

    /// Shows `take` at least one unread byte, and counts as many as it returns as read.
    #[inline]
    fn advance(&mut self, take: impl FnOnce(&[u8]) -> usize) -> Result<(), Fault> {
        loop {
            match self.source.fill_buf() {
                Ok([]) => return Err(Fault::Truncated),
                Ok(buffer) if buffer.len() > self.read => {
                    self.read += take(&buffer[self.read..]);
                    return Ok(());
                }
                Ok(_) => drop(self.settle()?),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Fault> {
        let mut byte = 0;
        self.advance(|unread| {
            byte = unread[0];
            1
        })?;
        Ok(byte)
    }

    /// Reads the next byte only if it is this one.
    pub fn accept(&mut self, wanted: u8) -> Result<bool, Fault> {
        let before = self.offset();
        match self.advance(|unread| usize::from(unread[0] == wanted)) {
            Ok(()) | Err(Fault::Truncated) => Ok(self.offset() > before),
            Err(fault) => Err(fault),
        }
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (mut array, mut filled) = ([0; N], 0);
        while filled < N {
            self.advance(|unread| {
                let count = unread.len().min(N - filled);
                array[filled..filled + count].copy_from_slice(&unread[..count]);
                filled += count;
                count
            })?;
        }
        Ok(array)
    }

    pub fn millis(&mut self) -> Result<i64, Fault> {
        self.array().map(i64::from_le_bytes)
    }

    /// Fills `out` with the next `length` bytes.
    pub fn bytes(&mut self, length: u64, out: &mut Vec<u8>) -> Result<(), Fault> {
        let length = usize::try_from(length).unwrap_or(usize::MAX);
        out.clear();
        while out.len() < length {
            self.advance(|unread| {
                let count = unread.len().min(length - out.len());
                out.extend_from_slice(&unread[..count]);
                count
            })?;
        }
        Ok(())
    }

    /// A length, a count or any other unsigned number.
    pub fn length(&mut self) -> Result<u64, Fault> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64, Fault> {
        match first {
            ..prefix::LENGTH_14 => Ok(first.into()),
            prefix::LENGTH_14..prefix::LENGTH_32 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Fault::Damaged("a length has an unknown encoding")),
        }
    }

    /// Fills `out` with the next string.
    pub fn string(&mut self, out: &mut Vec<u8>) -> Result<(), Fault> {
        let integer: i32 = match self.byte()? {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(out),
            first => return self.length_from(first).and_then(|length| self.bytes(length, out)),
        };
        out.clear();
        out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>, Fault> {
        let mut string = Vec::new();
        self.string(&mut string)?;
        Ok(string)
    }

    fn compressed_string(&mut self, out: &mut Vec<u8>) -> Result<(), Fault> {
        let (stored, length) = (self.length()?, self.length()?);
        let mut compressed = std::mem::take(&mut self.compressed);
        self.bytes(stored, &mut compressed)?;
        let expanded = usize::try_from(length).ok().and_then(|length| lzf::expand(&compressed, length, out));
        if compressed.capacity() <= MAX_IDLE_BUFFER {
            self.compressed = compressed;
        }
        require(expanded.is_some(), "a compressed string is damaged")
    }
}
