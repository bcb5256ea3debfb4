//! One generated request, and what its words say about how it may be sent.

use std::fmt;

use slotwise_protocol::number::{parse_double, parse_integer};

use super::vocabulary::{FIRST_DEADLINE, LEAST_TTL};

#[derive(Clone)]
pub struct Request(pub Vec<Vec<u8>>);

impl Request {
    pub fn of(line: &str) -> Self {
        Self(line.split(' ').map(|word| word.as_bytes().to_vec()).collect())
    }

    pub fn with(mut self, word: impl AsRef<[u8]>) -> Self {
        self.0.push(word.as_ref().to_vec());
        self
    }

    /// In lower case, and for a subcommand as `object|encoding`.
    pub fn name(&self) -> String {
        let word = |at| String::from_utf8_lossy(self.word(at)).to_lowercase();
        match word(0) {
            first if ["object", "xgroup", "xinfo"].contains(&first.as_str()) => format!("{first}|{}", word(1)),
            first => first,
        }
    }

    pub fn word(&self, at: usize) -> &[u8] {
        self.0.get(at).map_or(&[], Vec::as_slice)
    }

    pub fn has(&self, word: &str) -> bool {
        self.0[1..].iter().any(|other| other == word.as_bytes())
    }

    fn numbers_after(&self, option: &str) -> impl Iterator<Item = i64> {
        self.0.windows(2).filter(move |pair| pair[0] == option.as_bytes()).filter_map(|pair| parse_integer(&pair[1]))
    }

    /// Whether it could wait for long, outside a transaction.
    pub fn may_hang(&self) -> bool {
        let is_long = |word| parse_double(word).is_some_and(|seconds| !(0.001..0.01).contains(&seconds));
        match self.name().as_str() {
            "blmpop" | "bzmpop" => is_long(self.word(1)),
            "blpop" | "brpop" | "blmove" | "brpoplpush" | "bzpopmin" | "bzpopmax" => {
                is_long(self.word(self.0.len() - 1))
            }
            _ => self.numbers_after("BLOCK").any(|millis| !(1..10).contains(&millis)),
        }
    }

    /// Whether it could grow a string and have all its writes refused, which breaks no `WATCH` in Valkey.
    pub fn may_grow_unseen(&self) -> bool {
        self.name() == "bitfield" && self.has("FAIL")
    }

    /// Whether chance or the clock decides what it writes.
    pub fn writes_freely(&self) -> bool {
        self.name() == "spop" || self.name() == "xadd" && self.has("*")
    }

    /// Whether two correct servers could be left with different data, or Valkey would not finish.
    pub fn is_unfit(&self) -> bool {
        let number = |at| parse_integer(self.word(at));
        let is_soon = |ttl: i64| (1..LEAST_TTL).contains(&ttl);
        let is_near = |at: i64| (1_000_000_000..FIRST_DEADLINE).contains(&at);
        let by_name = match self.name().as_str() {
            "expire" | "pexpire" | "setex" | "psetex" | "hexpire" | "hpexpire" => number(2).is_some_and(is_soon),
            // Valkey lets the deadline overflow.
            "restore" | "restore-asking" => {
                number(2).is_some_and(|ttl| is_soon(ttl) || ttl > i64::MAX / 2) && !self.has("ABSTTL")
            }
            "srandmember" | "hrandfield" | "zrandmember" => {
                number(2).is_some_and(|n| (-i64::MAX..-50_000).contains(&n))
            }
            // Valkey cuts this index to 32 bits.
            "lset" => number(2).is_some_and(|index| i32::try_from(index).is_err()),
            // Valkey stores these keys though they have expired, and removes them when it gets to it.
            "msetex" => self.numbers_after("EXAT").chain(self.numbers_after("PXAT")).any(|at| at < FIRST_DEADLINE),
            // Valkey takes a key that is spelled like an option for that option.
            "hsetex" | "hgetex" => self.word(1).iter().all(u8::is_ascii_uppercase),
            // Valkey 9.1.0 takes any word for FIELDS here.
            "httl" | "hpttl" | "hexpiretime" | "hpexpiretime" | "hpersist" | "hgetdel" => {
                self.0.len() > 4 && !self.word(2).eq_ignore_ascii_case(b"FIELDS")
            }
            // Valkey's check for overflow itself overflows on these, and it saturates at the wrong end.
            "bitfield" => self.has("SAT") && self.0.iter().any(|word| word.starts_with(b"-92233")),
            // Redis finds nothing at a negative offset. Valkey does the same only in a packed set.
            name if name.starts_with('z') && self.numbers_after("LIMIT").any(|offset| offset < 0) => true,
            "xadd" | "xtrim" if self.has("~") => !self.word(1).starts_with(b"ring"),
            name if name.starts_with("geo") => {
                !self.word(if name == "geosearchstore" { 2 } else { 1 }).starts_with(b"map")
            }
            "xclaim" | "xautoclaim" => number(4).is_some_and(is_soon),
            "xpending" => self.numbers_after("IDLE").any(is_soon),
            "sort" | "sort_ro" => self.has("STORE") && self.has_open_ties() || self.may_weigh_empty_strings(),
            _ if self.word(1).starts_with(b"numbers") || self.word(1).starts_with(b"weight") => self.has(""),
            "zadd" if self.word(1).starts_with(b"level") => self.0[2..].iter().step_by(2).any(|score| score != b"0"),
            name if name.contains("lex") || self.has("BYLEX") => {
                !self.word(if name == "zrangestore" { 2 } else { 1 }).starts_with(b"level")
            }
            name => name.contains("store") && self.word(1).starts_with(b"level"),
        };
        // Valkey's counts overflow, where ours stop.
        let counts = ["ENTRIESREAD", "ENTRIESADDED", "RETRYCOUNT"].map(|option| self.numbers_after(option));
        by_name
            || counts.into_iter().flatten().any(|count| count > i64::MAX / 2)
            || self.numbers_after("EX").chain(self.numbers_after("PX")).any(is_soon)
            || self.numbers_after("EXAT").any(is_near)
    }

    fn may_weigh_empty_strings(&self) -> bool {
        let follows = |option: &str, start: &str| {
            self.0.windows(2).any(|pair| pair[0] == option.as_bytes() && pair[1].starts_with(start.as_bytes()))
        };
        let is_open = !self.word(1).starts_with(b"numbers") || follows("BY", "string") || follows("BY", "hash");
        let is_alpha = self.has("ALPHA") && !["BY", "GET", "STORE"].iter().any(|option| follows(option, "ALPHA"));
        is_open && !is_alpha || follows("STORE", "numbers")
    }

    /// Whether a `SORT` leaves the order of some elements open.
    pub fn has_open_ties(&self) -> bool {
        self.has("BY") && self.has("ALPHA")
    }
}

impl fmt::Display for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for word in self.0.iter().take(40) {
            write!(out, "\"{}\" ", word[..word.len().min(70)].escape_ascii())?;
        }
        Ok(())
    }
}
