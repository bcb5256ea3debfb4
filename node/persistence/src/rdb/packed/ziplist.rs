//! The packed lists of Redis before 7: a size (4 bytes), the last element's place (4), a count (2), the elements and
//! an end mark. Each element starts with the size of the one before it.

use super::{Element, count_agrees, take, take_integer, take_text};

const LONG: u8 = 254;
const END: u8 = 255;

pub fn elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let (size, _last, count) = (take(&mut rest)?, take::<4>(&mut rest)?, take(&mut rest)?);
    let (mut elements, mut previous) = (Vec::new(), 0);
    while !rest.is_empty() {
        let before = rest.len();
        let stated = match take(&mut rest)? {
            [LONG] => u32::from_le_bytes(take(&mut rest)?),
            [short] => short.into(),
        };
        elements.push(take_element(&mut rest).filter(|_| stated as usize == previous)?);
        previous = before - rest.len();
    }
    (u32::from_le_bytes(size) as usize == bytes.len() && count_agrees(u16::from_le_bytes(count), elements.len()))
        .then_some(elements)
}

fn take_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    match take(rest)? {
        [length @ 0x00..0x40] => take_text(rest, length),
        [high @ 0x40..0x80] => take(rest).and_then(|[low]| take_text(rest, u16::from_be_bytes([high & 0x3f, low]))),
        [0x80..0xc0] => take(rest).and_then(|length| take_text(rest, u32::from_be_bytes(length))),
        [0xc0] => take_integer(rest, 2),
        [0xd0] => take_integer(rest, 4),
        [0xe0] => take_integer(rest, 8),
        [0xf0] => take_integer(rest, 3),
        [0xfe] => take_integer(rest, 1),
        [small @ 0xf1..0xfe] => Some(Element::Integer((small - 0xf1).into())),
        _ => None,
    }
}
