//! Lengths and strings from a stream of bytes.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;
use slotwise_protocol::resp::MayGrow;

use super::error::{Fault, require};
use super::format::{new_checksum, prefix};
use super::lzf;
use super::pieces::{PIECE, Pieces, ask};

/// The most memory that a buffer keeps between uses.
pub const MAX_IDLE_BUFFER: usize = 1 << 20;
const DAMAGED: &str = "a compressed string is damaged";

/// It takes no byte from its source beyond those that it is asked for, and memory grows only as bytes arrive.
pub struct Input<'a> {
    source: &'a mut dyn BufRead,
    /// How much of the source's buffer is read. It is consumed and summed in one piece, which is far faster.
    read: usize,
    consumed: u64,
    checksum: Option<Digest>,
    compressed: Vec<u8>,
    pub may_grow: MayGrow,
}

impl<'a> Input<'a> {
    pub fn new(source: &'a mut dyn BufRead, summed: bool) -> Self {
        Self {
            source,
            read: 0,
            consumed: 0,
            checksum: summed.then(new_checksum),
            compressed: Vec::new(),
            may_grow: |_| true,
        }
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
        self.ask_for_element(length)?;
        out.clear();
        self.append(length, out)
    }

    /// A large element of a collection is held here, and then copied into its place.
    #[inline]
    fn ask_for_element(&self, length: usize) -> Result<(), Fault> {
        if length < PIECE { Ok(()) } else { ask(self.may_grow, length.saturating_mul(2)) }
    }

    /// Adds the next bytes to `out`, until that has this length.
    #[inline]
    fn append(&mut self, length: usize, out: &mut Vec<u8>) -> Result<(), Fault> {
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
        self.string_in_pieces(out, None)
    }

    /// As `string`. With `pieces`, `out` holds in the end what their receiver has left.
    #[inline]
    pub fn string_in_pieces(&mut self, out: &mut Vec<u8>, pieces: Option<&mut Pieces>) -> Result<(), Fault> {
        let integer: i32 = match self.byte()? {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => {
                let (stored, length) = (self.length()?, self.length()?);
                return match pieces.filter(|_| length > PIECE as u64) {
                    Some(pieces) => self.long_compressed_string(stored, length, out, pieces),
                    None => self.compressed_string(stored, length, out),
                };
            }
            first => {
                let length = self.length_from(first)?;
                return match pieces.filter(|_| length > PIECE as u64) {
                    Some(pieces) => self.long_string(length, out, pieces),
                    None => self.bytes(length, out),
                };
            }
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

    fn long_string(&mut self, mut left: u64, out: &mut Vec<u8>, pieces: &mut Pieces) -> Result<(), Fault> {
        *out = Vec::new();
        while left > 0 {
            pieces.offer(out)?;
            let step = left.min(PIECE as u64) as usize;
            out.reserve_exact(step);
            self.append(out.len() + step, out)?;
            left -= step as u64;
        }
        Ok(())
    }

    fn long_compressed_string(
        &mut self,
        mut stored: u64,
        mut left: u64,
        out: &mut Vec<u8>,
        pieces: &mut Pieces,
    ) -> Result<(), Fault> {
        /// So much expands to no more than about a piece.
        const STEP: u64 = 8192;
        let (mut input, mut expanded) = (Vec::new(), Vec::new());
        *out = Vec::new();
        while stored > 0 {
            let step = stored.min(STEP);
            stored -= step;
            self.append(input.len() + step as usize, &mut input)?;
            expanded.drain(..expanded.len().saturating_sub(lzf::WINDOW));
            let (mut unread, before) = (&input[..], expanded.len());
            let most = usize::try_from(left).map_or(usize::MAX, |left| left.saturating_add(before));
            let kept = if stored > 0 { lzf::LONGEST_STEP } else { 0 };
            require(lzf::expand_some(&mut unread, kept, most, &mut expanded).is_some(), DAMAGED)?;
            input.drain(..input.len() - unread.len());
            let added = &expanded[before..];
            if out.capacity() - out.len() < added.len() {
                pieces.offer(out)?;
                out.reserve_exact(left.min(PIECE as u64).max(added.len() as u64) as usize);
            }
            out.extend_from_slice(added);
            left -= added.len() as u64;
        }
        require(left == 0, DAMAGED)
    }

    fn compressed_string(&mut self, stored: u64, length: u64, out: &mut Vec<u8>) -> Result<(), Fault> {
        self.ask_for_element(usize::try_from(length).unwrap_or(usize::MAX))?;
        let mut compressed = std::mem::take(&mut self.compressed);
        self.bytes(stored, &mut compressed)?;
        let expanded = usize::try_from(length).ok().and_then(|length| lzf::expand(&compressed, length, out));
        if compressed.capacity() <= MAX_IDLE_BUFFER {
            self.compressed = compressed;
        }
        require(expanded.is_some(), DAMAGED)
    }
}
