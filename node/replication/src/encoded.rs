//! Commands as RESP, with their large arguments held by reference.

use bytes::Bytes;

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
