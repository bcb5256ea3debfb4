//! The effects of one command, transaction or script, on their way to the log.

use slotwise_protocol::resp::encode_request;

/// A buffer that has grown past this size is not kept for the next command.
const MAX_KEPT: usize = 64 * 1024;

/// Commands that enter the log together. More than one become a transaction.
#[derive(Debug, Default)]
pub struct Record {
    pub(crate) bytes: Vec<u8>,
    pub(crate) commands: usize,
    /// The databases of the first and the last command.
    pub(crate) dbs: (usize, usize),
}

impl Record {
    #[inline]
    pub fn add(&mut self, db: usize, args: &[&[u8]]) {
        if self.is_empty() {
            self.dbs.0 = db;
        } else if self.dbs.1 != db {
            encode_select(&mut self.bytes, db);
        }
        encode_request(&mut self.bytes, args);
        self.dbs.1 = db;
        self.commands += 1;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.commands == 0
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.commands = 0;
        self.bytes.clear();
        self.bytes.shrink_to(MAX_KEPT);
    }
}

pub(crate) fn encode_select(out: &mut Vec<u8>, db: usize) {
    encode_request(out, &["SELECT", itoa::Buffer::new().format(db)]);
}
