//! Registers of six bits each, lowest bits first, so eight of them fill six bytes.

use super::sketch::{REGISTERS, Registers};

pub const SIZE: usize = REGISTERS / 8 * 6;

/// Gives each of eight registers a byte, by moving half of them at a step.
#[inline]
fn unpack(packed: &[u8; 6]) -> [u8; 8] {
    let mut bytes = [0; 8];
    bytes[..6].copy_from_slice(packed);
    let word = u64::from_le_bytes(bytes);
    let word = word & 0x00ff_ffff | word << 8 & 0x00ff_ffff_0000_0000;
    let word = word & 0x0000_0fff_0000_0fff | word << 4 & 0x0fff_0000_0fff_0000;
    (word & 0x003f_003f_003f_003f | word << 2 & 0x3f00_3f00_3f00_3f00).to_le_bytes()
}

#[inline]
fn pack(registers: [u8; 8], packed: &mut [u8; 6]) {
    let word = u64::from_le_bytes(registers);
    let word = word & 0x003f_003f_003f_003f | (word & 0x3f00_3f00_3f00_3f00) >> 2;
    let word = word & 0x0000_0fff_0000_0fff | (word & 0x0fff_0000_0fff_0000) >> 4;
    packed.copy_from_slice(&(word & 0x00ff_ffff | word >> 32 << 24).to_le_bytes()[..6]);
}

/// Says whether the register was lower.
pub fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let packed = &mut body.as_chunks_mut().0[index / 8];
    let mut eight = unpack(packed);
    let is_lower = eight[index % 8] < value;
    if is_lower {
        eight[index % 8] = value;
        pack(eight, packed);
    }
    is_lower
}

/// Two plain passes, which the compiler can give to vector instructions where it could not with one.
pub fn merge_into(body: &[u8], registers: &mut Registers) {
    let mut own = [0; REGISTERS];
    own.as_chunks_mut().0.iter_mut().zip(body.as_chunks().0).for_each(|(eight, packed)| *eight = unpack(packed));
    registers.iter_mut().zip(&own).for_each(|(value, own)| *value = (*value).max(*own));
}

pub fn fill(body: &mut [u8], registers: &Registers) {
    body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0).for_each(|(packed, eight)| pack(*eight, packed));
}
