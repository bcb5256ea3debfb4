//! Where a command's keys are among its arguments: Redis's key specifications.

use slotwise_protocol::number::parse_integer;

use crate::Args;

/// Visits the position and use of each key.
pub type Finder = fn(&Args, &mut dyn FnMut(usize, KeyUse));

bitflags::bitflags! {
    /// What a command does with a key, under the names of `COMMAND INFO`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyUse: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed as a key is.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;

        const READS = Self::RO.bits() | Self::ACCESS.bits();
        const INSERTS = Self::RW.bits() | Self::INSERT.bits();
        const UPDATES = Self::RW.bits() | Self::UPDATE.bits();
        const DELETES = Self::RW.bits() | Self::DELETE.bits();
        const REPLACES = Self::OW.bits() | Self::UPDATE.bits();
        /// Returns data and changes it.
        const EXCHANGES = Self::UPDATES.bits() | Self::ACCESS.bits();
        /// Returns data and removes it.
        const TAKES = Self::DELETES.bits() | Self::ACCESS.bits();
    }
}

/// Where the search for keys starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After this word, sought from a position on. A negative position counts from the end and seeks backwards.
    Keyword(&'static str, isize),
    /// Only the command's finder knows.
    Unknown,
}

/// Which arguments from there on are keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// Up to `last`, counted from the start or, if negative, from the end. With a `limit` of 2, only half of them.
    Range { last: isize, step: usize, limit: usize },
    /// A number, then that many keys.
    Counted { step: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keys {
    pub begin: Begin,
    pub find: Find,
    pub usage: KeyUse,
}

impl Keys {
    /// `last` is as in [`Find::Range`]: −1 is the final argument.
    pub fn range(first: usize, last: isize, step: usize, usage: KeyUse) -> Self {
        Self { begin: Begin::Index(first), find: Find::Range { last, step, limit: 0 }, usage }
    }

    /// Every argument from `first` on.
    pub fn from(first: usize, usage: KeyUse) -> Self {
        Self::range(first, -1, 1, usage)
    }

    /// The number of keys at `at`, then the keys.
    pub fn counted(at: usize, usage: KeyUse) -> Self {
        Self { begin: Begin::Index(at), find: Find::Counted { step: 1 }, usage }
    }

    /// One key after a word.
    pub fn after(keyword: &'static str, from: isize, usage: KeyUse) -> Self {
        Self { begin: Begin::Keyword(keyword, from), ..Self::range(0, 0, 1, usage) }
    }

    pub fn unknown(usage: KeyUse) -> Self {
        Self { begin: Begin::Unknown, ..Self::range(0, 0, 1, usage) }
    }

    #[inline]
    pub fn positions(&self, args: &Args) -> impl Iterator<Item = usize> + use<> {
        let (first, end, step) = self.span(args).filter(|&(_, end, _)| end <= args.len()).unwrap_or((0, 0, 1));
        (first..end).step_by(step)
    }

    #[inline]
    fn span(&self, args: &Args) -> Option<(usize, usize, usize)> {
        let first = match self.begin {
            Begin::Index(at) => at,
            Begin::Keyword(keyword, from) => {
                let is_keyword = |at: &usize| args[*at].eq_ignore_ascii_case(keyword.as_bytes());
                1 + match usize::try_from(from) {
                    Ok(from) => (from..args.len()).find(is_keyword)?,
                    Err(_) => (1..=args.len().checked_add_signed(from)?).rfind(is_keyword)?,
                }
            }
            Begin::Unknown => return None,
        };
        match self.find {
            Find::Range { last: last @ 0.., step, .. } => Some((first, first + last as usize + 1, step)),
            Find::Range { last, step, limit } => {
                let share = args.len().checked_sub(first)? / limit.max(1);
                Some((first, (first + share).checked_add_signed(last + 1)?, step))
            }
            Find::Counted { step } => {
                let count = usize::try_from(parse_integer(args.get(first)?)?).ok()?;
                Some((first + 1, count.checked_mul(step)?.checked_add(first + 1)?, step))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(keys: Keys, line: &str) -> Vec<usize> {
        keys.positions(&line.split(' ').map(str::as_bytes).collect::<Vec<_>>()).collect()
    }

    #[test]
    fn keys_are_found_in_each_way() {
        let usage = KeyUse::READS;
        let halves = Find::Range { last: -1, step: 1, limit: 2 };
        assert_eq!(found(Keys::range(1, -1, 2, usage), "mset a 1 b 2"), [1, 3]);
        assert_eq!(found(Keys::range(1, -2, 1, usage), "blpop a b 0"), [1, 2]);
        assert_eq!(found(Keys::counted(2, usage), "eval s 2 a b c"), [3, 4]);
        assert_eq!(found(Keys { find: halves, ..Keys::after("STREAMS", 1, usage) }, "xread streams a b 0 0"), [2, 3]);
        assert_eq!(found(Keys::after("KEYS", -2, usage), "migrate keys x keys a"), [4]);
    }

    #[test]
    fn nonsense_has_no_keys() {
        for line in ["eval s 3 a", "eval s -1 a", "eval s x a", "eval s 9223372036854775807 a", "eval s"] {
            assert_eq!(found(Keys::counted(2, KeyUse::READS), line), []);
        }
        assert_eq!(found(Keys::after("STORE", 1, KeyUse::READS), "sort a store"), []);
    }
}
