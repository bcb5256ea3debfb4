//! Reading a link's replies within the memory budget.
//!
//! Nobody knows how large the replies to a round will be, and a shared link cannot wait for one slow client. So once a
//! parcel's replies have passed a limit, those to its further reads are dropped as they come. The round asks for them
//! again, a few at a time, when its client has taken the earlier ones.

use std::ops::Range;

use bytes::Bytes;

use crate::memory::budget;

/// A reply of this size is kept apart, and is never copied again.
pub const LEAST_APART: usize = 64 << 10;
/// The replies to further reads are dropped once a parcel's are this large.
pub const MAX_BYTES: usize = 2 << 20;

/// Which requests of a parcel are reads that may be sent again later. Only the first 256 can be.
#[derive(Clone, Copy, Default)]
pub struct Repeatable([u64; 4]);

impl Repeatable {
    #[inline]
    pub fn insert(&mut self, request: usize) {
        if let Some(word) = self.0.get_mut(request / 64) {
            *word |= 1 << (request % 64);
        }
    }

    fn contains(&self, request: usize) -> bool {
        self.0.get(request / 64).is_some_and(|word| word & 1 << (request % 64) != 0)
    }
}

pub enum Answer {
    /// In `Answers::bytes`.
    Small(Range<usize>),
    Large(Bytes),
    /// It had this many bytes.
    Dropped(usize),
}

/// The replies to a parcel. If the link broke, there are fewer than requests.
#[derive(Default)]
pub struct Answers {
    pub bytes: Vec<u8>,
    pub list: Vec<Answer>,
    repeatable: Repeatable,
    /// The bytes of those that were kept.
    size: usize,
    has_dropped: bool,
}

impl Answers {
    pub fn new(count: usize, repeatable: Repeatable) -> Self {
        Self { list: Vec::with_capacity(count), repeatable, ..Self::default() }
    }

    /// Whether the next reply is kept, if that takes this much more memory.
    ///
    /// After one is dropped, so is every further one that may be. A later read of the same key would otherwise show an
    /// older value than the one before it.
    #[inline]
    pub fn keeps_next(&self, growth: usize) -> bool {
        if self.size + growth < LEAST_APART && !self.has_dropped {
            true
        } else if self.repeatable.contains(self.list.len()) {
            !self.has_dropped && self.size < MAX_BYTES && budget::has_room(growth)
        } else {
            growth < LEAST_APART || budget::may_force(growth)
        }
    }

    #[inline]
    pub fn add_small(&mut self, reply: &[u8]) {
        self.list.push(Answer::Small(self.bytes.len()..self.bytes.len() + reply.len()));
        self.bytes.extend_from_slice(reply);
        self.size += reply.len();
    }

    pub fn add_large(&mut self, reply: Vec<u8>) {
        self.size += reply.len();
        self.list.push(Answer::Large(reply.into()));
    }

    pub fn add_dropped(&mut self, length: usize) {
        self.has_dropped = true;
        self.list.push(Answer::Dropped(length));
    }
}
