//! Commands as RESP, with their large arguments held by reference.

use bytes::Bytes;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::growth_step;

#[derive(Debug, Default)]
pub struct Encoded {
    pub(crate) bytes: Vec<u8>,
    /// Each belongs at this place in `bytes`.
    pub(crate) shared: Vec<(usize, Bytes)>,
    shared_length: usize,
}

impl Encoded {
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_length
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        if self.bytes.capacity() - self.bytes.len() < bytes.len() {
            self.bytes.reserve_exact(growth_step(self.bytes.len()).max(bytes.len()));
        }
        self.bytes.extend_from_slice(bytes);
    }

    pub fn share(&mut self, bytes: Bytes) {
        self.shared_length += bytes.len();
        self.shared.push((self.bytes.len(), bytes));
    }

    /// Moves all of `other` to the end.
    pub fn append(&mut self, other: &mut Self) {
        let Self { bytes, shared, shared_length } = std::mem::take(other);
        self.shared.extend(shared.into_iter().map(|(at, value)| (self.bytes.len() + at, value)));
        self.shared_length += shared_length;
        if self.bytes.is_empty() {
            self.bytes = bytes;
        } else {
            self.extend(&bytes);
        }
    }

    /// The words of each command. It must hold whole commands that a parser has accepted.
    pub fn commands(&self) -> impl Iterator<Item = Vec<&[u8]>> {
        let (mut at, mut shared) = (0, self.shared.iter().peekable());
        let header = |at: &mut usize| {
            let line = &self.bytes[*at..];
            let end = line.iter().position(|&byte| byte == b'\r')?;
            *at += end + 2;
            usize::try_from(parse_integer(&line[1..end])?).ok()
        };
        std::iter::from_fn(move || {
            let mut words = Vec::new();
            for _ in 0..header(&mut at)? {
                let length = header(&mut at)?;
                if let Some((_, word)) = shared.next_if(|(place, _)| *place == at) {
                    words.push(&word[..]);
                } else {
                    words.push(&self.bytes[at..at + length]);
                    at += length;
                }
                at += 2;
            }
            Some(words)
        })
    }

    pub(crate) fn add_request(&mut self, args: &[&[u8]], share: impl Fn(&[u8]) -> Option<Bytes>) {
        self.add_header(b'*', args.len());
        for arg in args {
            self.add_header(b'$', arg.len());
            match share(arg) {
                Some(shared) => self.share(shared),
                None => self.extend(arg),
            }
            self.extend(b"\r\n");
        }
    }

    fn add_header(&mut self, kind: u8, length: usize) {
        self.bytes.push(kind);
        self.extend(itoa::Buffer::new().format(length).as_bytes());
        self.extend(b"\r\n");
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.shared.clear();
        self.shared_length = 0;
    }
}
