//! The large arguments of one request. Each is read into memory of its own, so that it is never copied: `SET` hands
//! that very memory to the store, and the write log shares it.

use slotwise_protocol::resp::growth_step;
use slotwise_store::SharedString;

use crate::memory::budget::Promise;

/// An argument's memory is at most this many times what has come of it, until it reaches `MAX_LEAP`.
const MAX_GROWTH: usize = 32;
const MAX_LEAP: usize = 4 << 20;

#[derive(Clone, Debug)]
pub struct LargeArgument {
    /// Which argument of the request it is.
    pub index: usize,
    /// Where it belongs among the request's other bytes.
    pub at: usize,
    pub string: SharedString,
}

#[derive(Debug, Default)]
pub(super) struct LargeRequest {
    pub arguments: Vec<LargeArgument>,
    pub arriving: Option<Arriving>,
    /// The bytes of `arguments`.
    pub bytes: usize,
    /// There is no memory for it, so its bytes are dropped as they come. It would have needed this many.
    pub refused: Option<usize>,
}

/// The argument that is being read.
#[derive(Debug)]
pub(super) struct Arriving {
    pub index: usize,
    pub at: usize,
    pub bytes: Vec<u8>,
    pub length: usize,
    pub promise: Promise,
}

impl Arriving {
    pub fn is_whole(&self) -> bool {
        self.bytes.len() >= self.length
    }

    /// The buffer to read into. It has room for some of the rest, and for no more than that.
    pub fn room(&mut self) -> &mut Vec<u8> {
        let received = self.bytes.len();
        if received == self.bytes.capacity() {
            let wanted = (received * MAX_GROWTH).min(MAX_LEAP).max(received + growth_step(received)).min(self.length);
            self.bytes.reserve_exact(wanted - received);
            self.promise.redeem(wanted - received);
        }
        &mut self.bytes
    }
}

impl LargeRequest {
    pub fn received(&self) -> usize {
        self.bytes + self.arriving.as_ref().map_or(0, |arriving| arriving.bytes.len())
    }

    /// What it has allocated, and what it has been promised.
    pub fn memory(&self) -> usize {
        self.bytes + self.arriving.as_ref().map_or(0, |arriving| arriving.bytes.capacity() + arriving.promise.bytes())
    }
}
