//! The question that a user's rules answer.

/// What a command does with a key's value. One that only looks at metadata, such as EXISTS, needs neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub read: bool,
    pub write: bool,
}

impl Access {
    pub const READ: Self = Self { read: true, write: false };
    pub const WRITE: Self = Self { read: false, write: true };
    pub const BOTH: Self = Self { read: true, write: true };

    pub(crate) fn covers(self, needed: Self) -> bool {
        (self.read || !needed.read) && (self.write || !needed.write)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    Key(&'a [u8], Access),
    /// Whatever key a pattern may lead to, as in SORT's BY and GET.
    AnyKey(Access),
    Channel(&'a [u8]),
    /// A PSUBSCRIBE pattern, which a rule must spell in the same way.
    ChannelPattern(&'a [u8]),
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The id in the catalog, or `None` to ask about the targets alone.
    pub command: Option<usize>,
    pub first_argument: Option<&'a [u8]>,
    pub targets: &'a [Target<'a>],
}

/// Ordered by how far the request got, so that the most telling refusal among several selectors is the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// The position of the refused target in the request.
    Target(usize),
}
