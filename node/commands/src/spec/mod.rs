//! What the table says of each command. Routing, ACLs and `COMMAND` all read it.

mod keys;

pub use keys::{Begin, Find, Finder, KeyUse, Keys};

use crate::Args;

bitflags::bitflags! {
    /// The flags of `COMMAND INFO`, under its names, and a few of our own.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// Refused over `maxmemory`.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while data loads.
        const LOADING = 1 << 7;
        /// Allowed on a follower that has lost its primary.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        /// Implies `ASKING`.
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Allowed while a script overruns.
        const ALLOW_BUSY = 1 << 17;

        /// It is no write, but may add to the log, so it waits while writes are paused.
        const MAY_REPLICATE = 1 << 24;
        /// It may reach keys that its arguments do not name.
        const SPANS = 1 << 25;
        /// It runs at once inside `MULTI`.
        const UNQUEUED = 1 << 26;
        /// Allowed on a RESP2 connection that has subscriptions.
        const SUBSCRIBED = 1 << 27;
        /// It runs a script, whose own flags change these.
        const SCRIPTED = 1 << 30;

        /// A write that may need memory.
        const GROWS = Self::WRITE.bits() | Self::DENYOOM.bits();
        /// Needs no data, so it is allowed in any state.
        const ALWAYS = Self::LOADING.bits() | Self::STALE.bits();
    }
}

impl Flags {
    /// The names that `COMMAND INFO` shows.
    pub fn public_names(self) -> impl Iterator<Item = String> {
        let public = self.iter_names().filter(|(_, flag)| flag.bits() < Self::MAY_REPLICATE.bits());
        public.map(|(name, _)| name.to_ascii_lowercase())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Spec {
    /// In lower case, and for a subcommand as `object|encoding`.
    pub name: &'static str,
    pub arity: i32,
    pub flags: Flags,
    pub keys: Vec<Keys>,
    /// Takes the place of `keys` where those cannot tell every key or its use.
    pub finder: Option<Finder>,
    /// The group of `COMMAND DOCS`, such as `sorted-set`.
    pub group: &'static str,
    /// The arguments as a manual writes them: `key [NX|XX] [EX seconds] member [member ...]`.
    pub usage: &'static str,
    pub summary: &'static str,
    /// Hints for cluster clients, such as `request_policy:all_shards`.
    pub tips: &'static [&'static str],
    extra_categories: &'static [&'static str],
}

impl Spec {
    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { words >= needed } else { words == needed }
    }

    /// The ACL categories: those that follow from the group and the flags, and those that the row adds.
    pub fn categories(&self) -> Vec<&'static str> {
        let of_group = match self.group {
            "generic" => Some("keyspace"),
            "sorted-set" => Some("sortedset"),
            "transactions" => Some("transaction"),
            "server" | "cluster" | "pubsub" => None,
            same => Some(same),
        };
        let of_flags = [
            (Flags::WRITE, "write"),
            (Flags::ADMIN, "admin"),
            (Flags::ADMIN, "dangerous"),
            (Flags::PUBSUB, "pubsub"),
            (Flags::BLOCKING, "blocking"),
        ];
        let mut all: Vec<_> = of_group.into_iter().filter(|_| !self.extra_categories.contains(&"-group")).collect();
        all.extend(of_flags.into_iter().filter(|(flag, _)| self.flags.contains(*flag)).map(|(_, name)| name));
        all.extend((self.flags.contains(Flags::READONLY) && self.group != "scripting").then_some("read"));
        all.push(if self.flags.contains(Flags::FAST) { "fast" } else { "slow" });
        all.extend(self.extra_categories.iter().filter(|name| **name != "-group"));
        all
    }

    /// The position of the key, if every call has exactly one and in the same place.
    pub fn lone_key(&self) -> Option<usize> {
        match self.keys[..] {
            [Keys { begin: Begin::Index(at), find: Find::Range { last: 0, .. }, .. }] => Some(at),
            _ => None,
        }
    }

    /// Visits the position and use of each key. Arguments that make no sense have fewer keys, or none.
    #[inline]
    pub fn each_key(&self, args: &Args, mut visit: impl FnMut(usize, KeyUse)) {
        match self.finder {
            Some(find) => find(args, &mut visit),
            None => self.keys.iter().for_each(|keys| keys.positions(args).for_each(|at| visit(at, keys.usage))),
        }
    }
}

/// A row of the table. One that only holds subcommands has no handler.
#[derive(Clone, Debug)]
pub struct Command<H> {
    pub spec: Spec,
    pub handler: Option<H>,
}

impl<H> Command<H> {
    pub fn new(name: &'static str, arity: i32, handler: Option<H>) -> Self {
        Self { spec: Spec { name, arity, ..Spec::default() }, handler }
    }

    /// The row for the first word of subcommands. Its `HELP` is made from their rows.
    pub fn container(name: &'static str, summary: &'static str) -> Self {
        Self::new(name, -2, None).categories(&["-group"]).docs("", summary)
    }

    pub fn flags(mut self, flags: Flags) -> Self {
        self.spec.flags |= flags;
        self
    }

    /// Adds a key at a fixed position.
    pub fn key(self, at: usize, usage: KeyUse) -> Self {
        self.keys(Keys::range(at, 0, 1, usage))
    }

    pub fn keys(mut self, keys: Keys) -> Self {
        self.spec.keys.push(keys);
        self
    }

    pub fn finder(mut self, finder: Finder) -> Self {
        self.spec.finder = Some(finder);
        self
    }

    /// Adds ACL categories. The name `-group` takes away the one that follows from the group.
    pub fn categories(mut self, categories: &'static [&'static str]) -> Self {
        self.spec.extra_categories = categories;
        self
    }

    pub fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }

    pub fn docs(mut self, usage: &'static str, summary: &'static str) -> Self {
        (self.spec.usage, self.spec.summary) = (usage, summary);
        self
    }
}

/// Puts rows in a group of `COMMAND DOCS`.
pub fn group<H>(name: &'static str, rows: impl IntoIterator<Item = Command<H>>) -> Vec<Command<H>> {
    rows.into_iter().map(|row| Command { spec: Spec { group: name, ..row.spec }, ..row }).collect()
}
