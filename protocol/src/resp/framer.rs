//! Finding where replies end, without decoding them.

use super::FrameError;
use crate::number::parse_integer;

/// It reads each header once, however the bytes of a reply arrive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Framer {
    /// Where the next header starts, which may be beyond what has come.
    at: usize,
    /// How many more elements the aggregates so far have.
    owed: usize,
    /// Whether the reply ends at `at`.
    is_last: bool,
}

impl Framer {
    /// The length of the reply at the start of `input`. After `Incomplete`, call it again with the same start.
    #[inline]
    pub fn measure(&mut self, input: &[u8]) -> Result<usize, FrameError> {
        loop {
            let rest = input.get(self.at..).ok_or(FrameError::Incomplete)?;
            if self.is_last {
                return Ok(std::mem::take(self).at);
            }
            let end = memchr::memchr(b'\n', rest).ok_or(FrameError::Incomplete)?;
            let [kind, line @ .., b'\r'] = &rest[..end] else { return Err(FrameError::Malformed("bad line end")) };
            let count = || {
                let count = parse_integer(line).and_then(|count| u32::try_from(count).ok());
                count.map(|count| count as usize).ok_or(FrameError::Malformed("bad length"))
            };
            let (body, elements) = match kind {
                b'$' | b'*' if line == b"-1" => (0, 0),
                b'+' | b'-' | b':' | b',' | b'(' | b'#' | b'_' => (0, 0),
                b'$' | b'=' => (count()? + 2, 0),
                b'*' | b'~' | b'>' => (0, count()?),
                b'%' => (0, 2 * count()?),
                _ => return Err(FrameError::Malformed("unknown type")),
            };
            self.at += end + 1 + body;
            match self.owed.saturating_add(elements).checked_sub(1) {
                Some(owed) => self.owed = owed,
                None => self.is_last = true,
            }
        }
    }

    /// How long an incomplete reply is known to be, at least.
    pub fn known_length(&self) -> usize {
        self.at
    }

    /// Of an incomplete reply that is not wanted, says how many of the `available` bytes the caller must now remove.
    pub fn skip(&mut self, available: usize) -> usize {
        let skipped = self.at.min(available);
        self.at -= skipped;
        skipped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_ends_at_its_last_byte_however_it_arrives() {
        let mut framer = Framer::default();
        for reply in
            ["+OK\r\n", "$-1\r\n", "*0\r\n", "$0\r\n\r\n", "%1\r\n+a\r\n*3\r\n:-1\r\n$2\r\n\r\n\r\n~1\r\n_\r\n"]
        {
            for length in 0..reply.len() {
                assert_eq!(framer.measure(&reply.as_bytes()[..length]), Err(FrameError::Incomplete), "{reply:?}");
            }
            assert_eq!(framer.measure(format!("{reply}+next\r\n").as_bytes()), Ok(reply.len()));
        }
        assert_eq!(framer.measure(b"*2\r\n$5\r\nab"), Err(FrameError::Incomplete));
        assert_eq!(framer.skip(10), 10);
        assert_eq!(framer.measure(b"cde\r\n:1\r\n+next\r\n"), Ok(9));
        assert_eq!(framer.measure(b"$-2\r\n"), Err(FrameError::Malformed("bad length")));
    }
}
