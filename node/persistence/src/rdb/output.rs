//! Lengths and strings to a stream of bytes.

use std::io::{self, Write};

use crc_fast::Digest;
use slotwise_protocol::number::parse_integer;

use super::format::{new_checksum, opcode, prefix};
use super::lzf::Compressor;

/// How many bytes are gathered for one write.
const CHUNK: usize = 256 * 1024;
/// Shorter strings are not worth compressing.
const MIN_COMPRESSED: usize = 21;
/// Longer strings are compressed in pieces of this size, which bounds the buffer for the result.
const MAX_COMPRESSED: usize = 512 * 1024;

/// Only `string` and `spill` write to the sink; everything else just adds a few bytes to the buffer.
pub struct Output<'a> {
    sink: &'a mut dyn Write,
    buffer: Vec<u8>,
    checksum: Option<Digest>,
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
}

impl<'a> Output<'a> {
    pub fn new(sink: &'a mut dyn Write, compress: bool, summed: bool) -> Self {
        let (checksum, compressor) = (summed.then(new_checksum), compress.then(Compressor::default));
        Self { sink, buffer: Vec::new(), checksum, compressor, compressed: Vec::new() }
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn millis(&mut self, millis: i64) {
        self.raw(&millis.to_le_bytes());
    }

    fn prefixed(&mut self, prefix: u8, bytes: &[u8]) {
        self.byte(prefix);
        self.raw(bytes);
    }

    /// A length, a count or any other unsigned number.
    #[inline]
    pub fn length(&mut self, length: u64) {
        match length {
            0..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.raw(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]),
            0x4000..0x1_0000_0000 => self.prefixed(prefix::LENGTH_32, &(length as u32).to_be_bytes()),
            _ => self.prefixed(prefix::LENGTH_64, &length.to_be_bytes()),
        }
    }

    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    pub fn string(&mut self, string: &[u8]) -> io::Result<()> {
        if string.len() < MIN_COMPRESSED {
            if let Some(integer) = parse_integer(string).and_then(|integer| i32::try_from(integer).ok()) {
                self.integer(integer);
                return self.spill();
            }
        } else if string.len() > MAX_COMPRESSED {
            if let Some(length) = self.compressed_length(string) {
                return self.compressed_pieces(string, length);
            }
        } else if self.compressor.as_mut().is_some_and(|lzf| lzf.compress(string, &mut self.compressed)) {
            return self.compressed_string(string.len());
        }
        self.count(string.len());
        self.body(string)
    }

    pub fn aux(&mut self, name: &str, value: &[u8]) -> io::Result<()> {
        self.byte(opcode::AUX);
        self.string(name.as_bytes())?;
        self.string(value)
    }

    fn integer(&mut self, integer: i32) {
        match (i8::try_from(integer), i16::try_from(integer)) {
            (Ok(small), _) => self.prefixed(prefix::INTEGER_8, &small.to_le_bytes()),
            (_, Ok(medium)) => self.prefixed(prefix::INTEGER_16, &medium.to_le_bytes()),
            _ => self.prefixed(prefix::INTEGER_32, &integer.to_le_bytes()),
        }
    }

    fn compressed_string(&mut self, length: usize) -> io::Result<()> {
        self.compressed_head(self.compressed.len(), length);
        self.compressed_body()
    }

    /// The length of a long string's compressed pieces, if they are worth their header. It precedes them in the file,
    /// so each piece is compressed twice, and none is kept.
    fn compressed_length(&mut self, string: &[u8]) -> Option<usize> {
        let (compressor, mut length) = (self.compressor.as_mut()?, 0);
        for piece in string.chunks(MAX_COMPRESSED) {
            compressor.compress_piece(piece, &mut self.compressed);
            length += self.compressed.len();
        }
        (length + 8 < string.len()).then_some(length)
    }

    fn compressed_pieces(&mut self, string: &[u8], compressed_length: usize) -> io::Result<()> {
        self.compressed_head(compressed_length, string.len());
        for piece in string.chunks(MAX_COMPRESSED) {
            self.compressor.get_or_insert_default().compress_piece(piece, &mut self.compressed);
            self.compressed_body()?;
        }
        Ok(())
    }

    fn compressed_head(&mut self, compressed_length: usize, length: usize) {
        self.byte(prefix::LZF);
        self.count(compressed_length);
        self.count(length);
    }

    fn compressed_body(&mut self) -> io::Result<()> {
        let compressed = std::mem::take(&mut self.compressed);
        let written = self.body(&compressed);
        self.compressed = compressed;
        written
    }

    fn body(&mut self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(CHUNK) {
            self.raw(piece);
            self.spill()?;
        }
        Ok(())
    }

    /// Writes the buffer if it is full.
    #[inline]
    pub fn spill(&mut self) -> io::Result<()> {
        if self.buffer.len() < CHUNK { Ok(()) } else { self.drain() }
    }

    fn drain(&mut self) -> io::Result<()> {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&self.buffer);
        }
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Ends the data with its checksum, or with the zero that stands for none.
    pub fn finish(mut self) -> io::Result<()> {
        self.drain()?;
        self.sink.write_all(&self.checksum.as_ref().map_or(0, Digest::finalize).to_le_bytes())?;
        self.sink.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::super::input::Input;
    use super::*;

    #[test]
    fn a_long_string_is_compressed_in_a_small_buffer_and_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(3 * MAX_COMPRESSED).collect();
        let mixed = [&noise[..], &[7; MAX_COMPRESSED + 5]].concat();
        for (string, shrinks) in [(mixed, true), (noise, false)] {
            let (mut file, mut read) = (Vec::new(), Vec::new());
            let mut output = Output::new(&mut file, true, false);
            output.string(&string).unwrap();
            assert!(output.compressed.capacity() <= 2 * MAX_COMPRESSED);
            output.finish().unwrap();
            assert_eq!(file.len() < string.len(), shrinks);
            Input::new(&mut &file[..], false).string(&mut read).unwrap();
            assert!(read == string);
        }
    }
}
