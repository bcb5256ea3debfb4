//! The small hashes of Redis before 2.6: a count (1 byte), then each field and value with its length, and an end mark.

use super::{Element, take, take_text};

const LONG: u8 = 254;
const END: u8 = 255;

/// Fields and values in turn.
pub fn elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let [count, body @ .., END] = bytes else { return None };
    let (mut rest, mut elements) = (body, Vec::new());
    while !rest.is_empty() {
        let field_length = take_length(&mut rest)?;
        elements.push(take_text(&mut rest, field_length)?);
        let (value_length, [unused]) = (take_length(&mut rest)?, take(&mut rest)?);
        elements.push(take_text(&mut rest, value_length)?);
        take_text(&mut rest, unused)?;
    }
    (*count >= LONG || usize::from(*count) * 2 == elements.len()).then_some(elements)
}

fn take_length(rest: &mut &[u8]) -> Option<u32> {
    match take(rest)? {
        [END] => None,
        [LONG] => take(rest).map(u32::from_le_bytes),
        [short] => Some(short.into()),
    }
}
