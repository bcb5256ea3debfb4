//! The names and version numbers of a cluster.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The name of a node, or of a shard: 40 lower-case letters and digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId([u8; NodeId::LEN]);

/// The order of their text. Ids are the keys of many maps, and a word at a time is quicker than a call of `memcmp`.
impl Ord for NodeId {
    #[inline]
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let word = |bytes: &[u8; 8]| u64::from_be_bytes(*bytes);
        self.0.as_chunks().0.iter().map(word).cmp(other.0.as_chunks().0.iter().map(word))
    }
}

impl PartialOrd for NodeId {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl NodeId {
    pub const LEN: usize = 40;

    /// The id that `text` spells, if it spells one.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let bytes: [u8; Self::LEN] = text.try_into().ok()?;
        bytes.iter().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit()).then_some(Self(bytes))
    }

    /// The id that spells these bytes in hexadecimal.
    pub fn from_entropy(entropy: [u8; Self::LEN / 2]) -> Self {
        Self(std::array::from_fn(|at| {
            let shift = if at % 2 == 0 { 4 } else { 0 };
            b"0123456789abcdef"[usize::from(entropy[at / 2] >> shift & 0xf)]
        }))
    }

    pub fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).expect("an id is ASCII")
    }
}

impl FromStr for NodeId {
    type Err = InvalidNodeId;

    fn from_str(text: &str) -> Result<Self, InvalidNodeId> {
        Self::parse(text.as_bytes()).ok_or(InvalidNodeId)
    }
}

impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InvalidNodeId;

impl fmt::Display for InvalidNodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a node id is 40 lower-case letters and digits")
    }
}

impl std::error::Error for InvalidNodeId {}

/// The cluster's logical clock. Of two claims to a slot, the one with the greater epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    pub const ZERO: Self = Self(0);

    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entropy_is_spelled_in_hexadecimal() {
        let id = NodeId::from_entropy([0xa7; 20]);
        assert_eq!(id.to_string(), "a7".repeat(20));
        assert_eq!(id.as_str().parse(), Ok(id));
    }

    #[test]
    fn other_lengths_and_characters_are_no_ids() {
        for text in ["a".repeat(39), "a".repeat(41), "A".repeat(40), "\0".repeat(40), " ".repeat(40)] {
            assert_eq!(NodeId::parse(text.as_bytes()), None);
        }
    }
}
