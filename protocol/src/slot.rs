//! Hash slots, and the rule that maps a key to one.

use std::fmt;
use std::sync::LazyLock;

/// One of the 16,384 parts into which a cluster divides its keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16384;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// The slot of a key: the CRC16 of its hash tag, or of the whole key where it has none.
    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        Self(checksum(hash_tag(key).unwrap_or(key)) % Self::COUNT as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator + Clone {
        (0..Self::COUNT as u16).map(Self)
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// CRC16, eight bytes at a step: it is computed for every command, and a byte at a time each step waits for the last.
#[inline]
fn checksum(bytes: &[u8]) -> u16 {
    /// What each byte adds, by how many bytes follow it in its step.
    static SHARES: LazyLock<[[u16; 256]; 8]> = LazyLock::new(|| {
        let share =
            |byte, zeros| crc16::State::<crc16::XMODEM>::calculate(&[byte as u8, 0, 0, 0, 0, 0, 0, 0][..=zeros]);
        std::array::from_fn(|zeros| std::array::from_fn(|byte| share(byte, zeros)))
    });
    let (shares, (steps, rest)) = (&*SHARES, bytes.as_chunks::<8>());
    let crc = steps.iter().fold(0, |crc, step| {
        let step = (u64::from_be_bytes(*step) ^ u64::from(crc) << 48).to_le_bytes();
        step.iter().zip(shares).fold(0, |sum, (&byte, share)| sum ^ share[usize::from(byte)])
    });
    rest.iter().fold(crc, |crc: u16, &byte| crc << 8 ^ shares[0][usize::from((crc >> 8) as u8 ^ byte)])
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc16_at_every_length() {
        let bytes: Vec<u8> = (0..100u8).map(|n| n.wrapping_mul(167)).collect();
        for part in (0..bytes.len()).map(|length| &bytes[..length]) {
            assert_eq!(checksum(part), crc16::State::<crc16::XMODEM>::calculate(part));
        }
    }

    #[test]
    fn keys_fall_in_the_slots_that_redis_gives_them() {
        assert_eq!(Slot::of_key(b"123456789").number(), 0x31c3);
        assert_eq!(Slot::of_key(b"foo").number(), 12182);
        assert_eq!(Slot::of_key(b"").number(), 0);
    }

    #[test]
    fn only_the_first_nonempty_tag_counts() {
        assert_eq!(hash_tag(b"{user}.a"), Some(&b"user"[..]));
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a{b"), None);
    }

    #[test]
    fn numbers_out_of_range_are_no_slots() {
        assert_eq!(Slot::new(16383).map(Slot::number), Some(16383));
        assert_eq!(Slot::new(16384), None);
        assert_eq!(Slot::new(-1), None);
    }
}
