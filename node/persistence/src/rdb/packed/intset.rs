//! A set of integers: their width (4 bytes), their count (4), and then each, in rising order.

use super::{Element, take, take_integer};

pub fn elements(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let (width, count) = (u32::from_le_bytes(take(&mut rest)?), u32::from_le_bytes(take(&mut rest)?));
    if !matches!(width, 2 | 4 | 8) || u64::from(width) * u64::from(count) != rest.len() as u64 {
        return None;
    }
    (0..count).map(|_| take_integer(&mut rest, width as usize)).collect()
}
