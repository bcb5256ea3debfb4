//! The settings whose values have parts.

use slotwise_protocol::number::parse_double;

use crate::kind::{Kind, Words, bytes, choose, integer, text};

const MAX_BIND_ADDRESSES: usize = 16;

/// A kind whose reading and showing are given as functions.
pub struct Compound<T> {
    accepts: &'static str,
    many_words: bool,
    parse: fn(&Words, &mut T) -> Result<(), String>,
    show: fn(&T) -> String,
}

impl<T> Kind<T> for Compound<T> {
    fn parse(&self, words: &Words, value: &mut T) -> Result<(), String> {
        (self.parse)(words, value)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        (self.show)(value).into()
    }

    fn accepts(&self) -> String {
        self.accepts.into()
    }

    fn many_words(&self) -> bool {
        self.many_words
    }
}

fn spaced(parts: impl Iterator<Item = impl ToString>) -> String {
    parts.map(|part| part.to_string()).collect::<Vec<_>>().join(" ")
}

fn fitting<T: TryFrom<i128>>(number: Option<i128>) -> Option<T> {
    number?.try_into().ok()
}

/// Save once this many seconds have passed with at least this many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

pub const SAVE_RULES: Compound<Vec<SaveRule>> = Compound {
    accepts: "pairs of seconds and changes",
    many_words: true,
    parse: |words, rules| {
        let rule = |pair: &Words| {
            let seconds = fitting(integer(&pair[0])).filter(|seconds| *seconds > 0)?;
            Some(SaveRule { seconds, changes: fitting(integer(pair.get(1)?))? })
        };
        *rules = words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    },
    show: |rules| spaced(rules.iter().flat_map(|rule| [rule.seconds, rule.changes])),
};

/// Zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferLimits {
    pub normal: BufferLimit,
    pub replica: BufferLimit,
    pub pubsub: BufferLimit,
}

/// Classes that the value does not name keep their limits.
pub const BUFFER_LIMITS: Compound<BufferLimits> = Compound {
    accepts: "class, hard bytes, soft bytes, soft seconds",
    many_words: true,
    parse: |words, limits| {
        let (groups @ [_, ..], []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard), Some(soft), Some(soft_seconds)) =
                (fitting(bytes(hard)), fitting(bytes(soft)), fitting(integer(seconds)))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = BufferLimit { hard, soft, soft_seconds };
        }
        Ok(())
    },
    show: |limits| {
        let classes = [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)];
        spaced(
            classes
                .iter()
                .map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds)),
        )
    },
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

pub const PRIMARY: Compound<Option<Address>> = Compound {
    accepts: "host and port",
    many_words: true,
    parse: |words, primary| {
        *primary = match words {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                Some(Address { host: text(host)?.into(), port: fitting(integer(port)).ok_or("Invalid master port")? })
            }
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    },
    show: |primary| primary.as_ref().map_or(String::new(), |primary| format!("{} {}", primary.host, primary.port)),
};

pub const BIND: Compound<Vec<String>> = Compound {
    accepts: "up to 16 addresses",
    many_words: true,
    parse: |words, addresses| {
        if words.len() > MAX_BIND_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        if words.iter().any(|word| word.starts_with(b"#")) {
            return Err("not an address".into());
        }
        *addresses = words.iter().map(|word| text(word).map(str::to_owned)).collect::<Result<_, _>>()?;
        Ok(())
    },
    show: |addresses| addresses.join(" "),
};

pub const PERCENTILES: Compound<Vec<f64>> = Compound {
    accepts: "numbers from 0 to 100",
    many_words: true,
    parse: |words, percentiles| {
        let percentile = |word: &Vec<u8>| match parse_double(word) {
            Some(number) if (0.0..=100.0).contains(&number) => Ok(number),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *percentiles = words.iter().map(percentile).collect::<Result<_, _>>()?;
        Ok(())
    },
    show: |percentiles| spaced(percentiles.iter()),
};

pub const OOM_SCORES: Compound<[i16; 3]> = Compound {
    accepts: "three integers",
    many_words: true,
    parse: |words, scores| {
        if words.len() != scores.len() {
            return Err("wrong number of arguments".into());
        }
        for (score, word) in scores.iter_mut().zip(words) {
            *score = fitting(integer(word).filter(|score| (-2000..=2000).contains(score)))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?;
        }
        Ok(())
    },
    show: |scores| spaced(scores.iter()),
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientMemory {
    #[default]
    Unlimited,
    Bytes(u64),
    PercentOfMaxmemory(u8),
}

pub const CLIENT_MEMORY: Compound<ClientMemory> = Compound {
    accepts: "bytes, or a percentage",
    many_words: false,
    parse: |words, limit| {
        const INVALID: &str = "argument must be a memory or percent value";
        *limit = match words[0].strip_suffix(b"%") {
            Some(percent) => match fitting::<u64>(integer(percent)).ok_or(INVALID)? {
                0 => ClientMemory::Unlimited,
                percent @ 1..=100 => ClientMemory::PercentOfMaxmemory(percent as u8),
                _ => return Err("percentage argument must be less or equal to 100".into()),
            },
            None => match fitting(bytes(&words[0])).ok_or(INVALID)? {
                0 => ClientMemory::Unlimited,
                bytes => ClientMemory::Bytes(bytes),
            },
        };
        Ok(())
    },
    show: |limit| match limit {
        ClientMemory::Unlimited => "0".into(),
        ClientMemory::Bytes(bytes) => bytes.to_string(),
        ClientMemory::PercentOfMaxmemory(percent) => format!("{percent}%"),
    },
};

bitflags::bitflags! {
    /// The options of SHUTDOWN that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u16 {
        const KEYSPACE = 1;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW = 1 << 13;
        /// The classes that `A` stands for: from `GENERIC` to `MODULE`.
        const ALL = 0b1111_1111_1100;
    }
}

const SHUTDOWN_WORDS: [(&str, ShutdownFlags); 5] = [
    ("default", ShutdownFlags::empty()),
    ("save", ShutdownFlags::SAVE),
    ("nosave", ShutdownFlags::NOSAVE),
    ("now", ShutdownFlags::NOW),
    ("force", ShutdownFlags::FORCE),
];

pub const SHUTDOWN: Compound<ShutdownFlags> = Compound {
    accepts: "default, or any of save, nosave, now, force",
    many_words: true,
    parse: |words, flags| {
        let chosen = words.iter().map(|word| choose(word, &SHUTDOWN_WORDS, |choice| choice.0).map(|choice| choice.1));
        *flags = chosen.collect::<Result<_, _>>()?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(())
    },
    show: |flags| {
        let named = SHUTDOWN_WORDS.iter().filter(|(_, flag)| flags.intersects(*flag) || flag == flags);
        spaced(named.map(|(name, _)| name))
    },
};

/// In the order in which Redis shows them.
const EVENT_LETTERS: [(u8, KeyspaceEvents); 15] = [
    (b'A', KeyspaceEvents::ALL),
    (b'g', KeyspaceEvents::GENERIC),
    (b'$', KeyspaceEvents::STRING),
    (b'l', KeyspaceEvents::LIST),
    (b's', KeyspaceEvents::SET),
    (b'h', KeyspaceEvents::HASH),
    (b'z', KeyspaceEvents::ZSET),
    (b'x', KeyspaceEvents::EXPIRED),
    (b'e', KeyspaceEvents::EVICTED),
    (b't', KeyspaceEvents::STREAM),
    (b'd', KeyspaceEvents::MODULE),
    (b'n', KeyspaceEvents::NEW),
    (b'K', KeyspaceEvents::KEYSPACE),
    (b'E', KeyspaceEvents::KEYEVENT),
    (b'm', KeyspaceEvents::KEY_MISS),
];

pub const EVENTS: Compound<KeyspaceEvents> = Compound {
    accepts: "letters of `KEAg$lshzxetdmn`",
    many_words: false,
    parse: |words, events| {
        let class = |letter: &u8| EVENT_LETTERS.iter().find(|known| known.0 == *letter).map(|known| known.1);
        let classes: Option<_> = words[0].iter().map(class).collect();
        *events = classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    },
    show: |events| {
        let (mut left, mut letters) = (*events, String::new());
        for (letter, class) in EVENT_LETTERS {
            if left.contains(class) {
                left.remove(class);
                letters.push(letter.into());
            }
        }
        letters
    },
};
