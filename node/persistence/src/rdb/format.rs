//! The numbers of the format.

use std::fmt;

use crc_fast::{CrcAlgorithm, Digest};

/// A version of the format. Redis and Valkey share those up to 11.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub(super) u16);

/// Whose format to use for hash fields with deadlines, which fit in no version that both read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Valkey,
    Redis,
}

impl Version {
    /// What Redis 7.0 and everything newer reads.
    pub const COMMON: Self = Self(10);
    pub const REDIS_7_4: Self = Self(12);
    pub const VALKEY_9: Self = Self(80);
    pub(super) const HEADER_LENGTH: usize = 9;

    /// The lowest version that holds the data.
    pub fn holding(field_deadlines: bool, dialect: Dialect) -> Self {
        match (field_deadlines, dialect) {
            (false, _) => Self::COMMON,
            (true, Dialect::Redis) => Self::REDIS_7_4,
            (true, Dialect::Valkey) => Self::VALKEY_9,
        }
    }

    /// Whether these first bytes of a file are those of an RDB file.
    pub fn is_announced_by(start: &[u8]) -> bool {
        start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
    }

    pub(super) fn of_header(header: &[u8]) -> Option<Self> {
        let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"))?;
        str::from_utf8(digits).ok()?.parse().ok().map(Self)
    }

    pub(super) fn header(self) -> String {
        if self == Self::VALKEY_9 { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) }
    }

    pub(super) fn is_readable(self) -> bool {
        matches!(self, Self(1..=12) | Self::VALKEY_9)
    }

    pub(super) fn has_checksum(self) -> bool {
        self.0 >= 5
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

pub(super) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
}

/// The first byte of a record that is not a key.
pub(super) mod opcode {
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DB_SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a key's record: its type and encoding.
pub(super) mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;

    // Hashes with field deadlines. From here on a number's meaning depends on the version.
    pub const VALKEY_TIMED_HASH: u8 = 22;
    pub const PRERELEASE_TIMED_HASH: u8 = 22;
    pub const PRERELEASE_TIMED_HASH_LISTPACK: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
}

/// The first byte of a length, where it is not the length itself, and of a string that has none.
pub(super) mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}
