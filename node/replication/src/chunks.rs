//! The bytes of the write log that are in memory.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use crate::Encoded;

const CHUNK: usize = 16 * 1024;
/// A buffer of this size becomes a chunk itself, so that it is never held twice.
const LEAST_TAKEN_OVER: usize = 256 * 1024;

#[derive(Debug, Default)]
pub(crate) struct Chunks {
    /// Each with the offset at which it ends.
    list: VecDeque<(u64, Chunk)>,
    start: u64,
    end: u64,
    own_bytes: u64,
}

#[derive(Debug)]
enum Chunk {
    /// It is filled to `CHUNK` bytes, unless a chunk of another kind follows.
    Copied(Vec<u8>),
    TakenOver(Bytes),
    /// A large argument, which the store may hold too.
    Shared(Bytes),
}

impl Chunk {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Copied(bytes) => bytes,
            Self::TakenOver(bytes) | Self::Shared(bytes) => bytes,
        }
    }

    fn own_bytes(&self) -> u64 {
        match self {
            Self::Copied(_) => CHUNK as u64,
            Self::TakenOver(bytes) => bytes.len() as u64,
            Self::Shared(_) => 0,
        }
    }
}

impl Chunks {
    pub fn starting_at(offset: u64) -> Self {
        Self { start: offset, end: offset, ..Self::default() }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn own_bytes(&self) -> u64 {
        self.own_bytes
    }

    #[inline]
    pub fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.list.back_mut() {
                Some((end, Chunk::Copied(chunk))) if chunk.len() < CHUNK => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK - chunk.len()));
                    chunk.extend_from_slice(fitting);
                    self.end += fitting.len() as u64;
                    *end = self.end;
                    bytes = rest;
                }
                _ => self.push(Chunk::Copied(Vec::with_capacity(CHUNK))),
            }
        }
    }

    /// Moves the commands in, and leaves `encoded` empty.
    #[inline]
    pub fn take(&mut self, encoded: &mut Encoded) {
        if encoded.shared.is_empty() && encoded.bytes.len() < LEAST_TAKEN_OVER {
            self.extend(&encoded.bytes);
            encoded.clear();
        } else {
            self.take_large(std::mem::take(encoded));
        }
    }

    #[cold]
    fn take_large(&mut self, mut encoded: Encoded) {
        encoded.bytes.shrink_to_fit();
        let (bytes, mut from) = (Bytes::from(encoded.bytes), 0);
        for (at, shared) in encoded.shared {
            self.take_over(bytes.slice(from..at));
            self.push(Chunk::Shared(shared));
            from = at;
        }
        self.take_over(bytes.slice(from..));
    }

    fn take_over(&mut self, bytes: Bytes) {
        if bytes.len() < LEAST_TAKEN_OVER { self.extend(&bytes) } else { self.push(Chunk::TakenOver(bytes)) }
    }

    fn push(&mut self, chunk: Chunk) {
        self.end += chunk.bytes().len() as u64;
        self.own_bytes += chunk.own_bytes();
        self.list.push_back((self.end, chunk));
    }

    /// The last chunk stays while it is being filled.
    #[inline]
    pub fn can_drop_before(&self, offset: u64) -> bool {
        let is_open = |chunk: &Chunk| self.list.len() == 1 && matches!(chunk, Chunk::Copied(_));
        self.list.front().is_some_and(|(end, chunk)| *end <= offset && !is_open(chunk))
    }

    pub fn drop_before(&mut self, offset: u64) {
        while self.can_drop_before(offset)
            && let Some((end, chunk)) = self.list.pop_front()
        {
            self.own_bytes -= chunk.own_bytes();
            self.start = end;
        }
    }

    /// Adds to `out` as much of the range as there is, and returns where that ends.
    pub fn copy(&self, range: Range<u64>, out: &mut Vec<u8>) -> u64 {
        let (mut at, until) = (range.start, range.end.min(self.end));
        let first = self.list.partition_point(|(end, _)| *end <= at);
        for (end, chunk) in self.list.range(first..) {
            if at >= until {
                break;
            }
            let rest = &chunk.bytes()[chunk.bytes().len() - (end - at) as usize..];
            let wanted = &rest[..(until - at).min(rest.len() as u64) as usize];
            out.extend_from_slice(wanted);
            at += wanted.len() as u64;
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copied_and_shared_bytes_read_back_as_one_stream() {
        let (mut chunks, mut stream, mut rng) = (Chunks::default(), Vec::new(), fastrand::Rng::with_seed(1));
        for _ in 0..200 {
            let mut encoded = Encoded::default();
            for _ in 0..rng.usize(..4) {
                let piece = vec![rng.u8(..); rng.choice([1, 100, CHUNK, LEAST_TAKEN_OVER]).unwrap()];
                stream.extend(&piece);
                if rng.bool() { encoded.extend(&piece) } else { encoded.share(piece.into()) }
            }
            chunks.take(&mut encoded);
            assert!(encoded.is_empty());
            chunks.drop_before(chunks.end().saturating_sub(1 << 20));
            let from = rng.u64(chunks.start()..=chunks.end());
            let (until, mut out) = (rng.u64(from..=chunks.end()), Vec::new());
            assert_eq!(chunks.copy(from..until, &mut out), until);
            assert!(out == stream[from as usize..until as usize]);
        }
        assert!(chunks.end() - chunks.start() < 2 << 20);
    }
}
