//! The effects of one command, transaction or script, on their way to the log.

use bytes::Bytes;
use slotwise_protocol::resp::encode_request;

use crate::Encoded;

/// Commands that enter the log together. More than one become a transaction.
#[derive(Debug, Default)]
pub struct Record {
    pub(crate) encoded: Encoded,
    pub(crate) commands: usize,
    /// The databases of the first and the last command.
    pub(crate) dbs: (usize, usize),
}

impl Record {
    #[inline]
    pub fn add(&mut self, db: usize, args: &[&[u8]]) {
        self.begin_command(db);
        encode_request(&mut self.encoded.bytes, args);
    }

    /// As `add`. An argument for which `share` gives its own bytes is not copied.
    pub fn add_sharing(&mut self, db: usize, args: &[&[u8]], share: impl Fn(&[u8]) -> Option<Bytes>) {
        self.begin_command(db);
        self.encoded.add_request(args, share);
    }

    #[inline]
    fn begin_command(&mut self, db: usize) {
        if self.is_empty() {
            self.dbs.0 = db;
        } else if self.dbs.1 != db {
            encode_select(&mut self.encoded.bytes, db);
        }
        self.dbs.1 = db;
        self.commands += 1;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.commands == 0
    }

    /// The bytes of its commands.
    pub fn bytes(&self) -> usize {
        self.encoded.len()
    }

    /// Frees the buffer of an empty record, if it is larger than this.
    #[inline]
    pub fn release_above(&mut self, bytes: usize) {
        if self.encoded.bytes.capacity() > bytes && self.is_empty() {
            self.encoded = Encoded::default();
        }
    }
}

pub(crate) fn encode_select(out: &mut Vec<u8>, db: usize) {
    encode_request(out, &["SELECT", itoa::Buffer::new().format(db)]);
}
