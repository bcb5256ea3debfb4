//! Registers of six bits each, lowest bits first, so four of them fill three bytes.

use super::sketch::{REGISTERS, Registers};

pub const SIZE: usize = REGISTERS / 4 * 3;

#[inline]
fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    [a & 63, (a >> 6 | b << 2) & 63, (b >> 4 | c << 4) & 63, c >> 2]
}

#[inline]
fn pack([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

/// Says whether the register was lower.
pub fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let packed = &mut body.as_chunks_mut().0[index / 4];
    let mut four = unpack(*packed);
    let is_lower = four[index % 4] < value;
    if is_lower {
        four[index % 4] = value;
        *packed = pack(four);
    }
    is_lower
}

pub fn merge_into(body: &[u8], registers: &mut Registers) {
    for (four, packed) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
        let own = unpack(*packed);
        *four = std::array::from_fn(|at| four[at].max(own[at]));
    }
}

pub fn fill(body: &mut [u8], registers: &Registers) {
    body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0).for_each(|(packed, four)| *packed = pack(*four));
}
