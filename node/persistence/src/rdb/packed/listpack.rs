//! The packed lists of Redis 5 and later: a size (4 bytes), a count (2), the elements and an end mark. Each element
//! ends with its own size, written to be read backwards.

use super::{Element, count_agrees, take, take_integer, take_text};

const HEADER: usize = 6;
const END: u8 = 255;

pub fn elements(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes.strip_suffix(&[END])?;
    let (size, count) = (u32::from_le_bytes(take(&mut rest)?), u16::from_le_bytes(take(&mut rest)?));
    let mut elements = Vec::with_capacity(rest.len().min(count.into()));
    while !rest.is_empty() {
        let before = rest.len();
        elements.push(take_element(&mut rest)?);
        if !trailer(before - rest.len()).all(|byte| take(&mut rest) == Some([byte])) {
            return None;
        }
    }
    (size as usize == bytes.len() && count_agrees(count, elements.len())).then_some(elements)
}

fn take_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    match take(rest)? {
        [small @ 0x00..0x80] => Some(Element::Integer(small.into())),
        [length @ 0x80..0xc0] => take_text(rest, length & 0x3f),
        [high @ 0xc0..0xe0] => {
            take(rest).map(|[low]| Element::Integer((i16::from_be_bytes([high, low]) << 3 >> 3).into()))
        }
        [high @ 0xe0..0xf0] => take(rest).and_then(|[low]| take_text(rest, u16::from_be_bytes([high & 0x0f, low]))),
        [0xf0] => take(rest).and_then(|length| take_text(rest, u32::from_le_bytes(length))),
        [0xf1] => take_integer(rest, 2),
        [0xf2] => take_integer(rest, 3),
        [0xf3] => take_integer(rest, 4),
        [0xf4] => take_integer(rest, 8),
        _ => None,
    }
}

/// An element's size in groups of seven bits. Redis takes one byte more a step earlier than it needs to.
fn trailer(size: usize) -> impl Iterator<Item = u8> {
    let length = 1 + [128, (1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1].iter().filter(|&&step| size >= step).count();
    (0..length).map(move |at| (size >> (7 * (length - 1 - at))) as u8 & 0x7f | if at > 0 { 0x80 } else { 0 })
}

#[derive(Debug, Default)]
pub struct Builder {
    body: Vec<u8>,
    count: usize,
}

impl Builder {
    pub fn size(&self) -> usize {
        HEADER + self.body.len() + 1
    }

    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        match integer {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub fn text(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match (slotwise_protocol::number::parse_integer(text), text.len()) {
            (Some(integer), _) => self.integer(integer),
            (_, 0..0x40) => self.push(&[0x80 | a], text),
            (_, 0x40..0x1000) => self.push(&[0xe0 | b, a], text),
            _ => self.push(&[0xf0, a, b, c, d], text),
        }
    }

    fn push(&mut self, head: &[u8], rest: &[u8]) {
        self.body.extend_from_slice(head);
        self.body.extend_from_slice(rest);
        self.body.extend(trailer(head.len() + rest.len()));
        self.count += 1;
    }

    /// The listpack of this builder's elements and then another's. `None` if it is too large for the format.
    pub fn join(&self, rest: &Self) -> Option<Vec<u8>> {
        let size = u32::try_from(self.size() + rest.body.len()).ok()?;
        let count = u16::try_from(self.count + rest.count).unwrap_or(u16::MAX);
        Some([&size.to_le_bytes()[..], &count.to_le_bytes(), &self.body, &rest.body, &[END]].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_on_both_sides_of_every_boundary_come_back() {
        let integers = (0..63).flat_map(|bit| [(1 << bit) - 1, 1 << bit, -(1 << bit), -(1 << bit) - 1]);
        let texts = [0, 63, 64, 125, 126, 4095, 4096, 16377, 16378, 16379].map(|length| vec![b'x'; length]);
        let (mut first, mut second) = (Builder::default(), Builder::default());
        integers.clone().for_each(|integer| first.integer(integer));
        texts.iter().for_each(|text| second.text(text));
        let expected = integers.map(Element::Integer).chain(texts.iter().map(|text| Element::Text(text)));
        assert_eq!(elements(&first.join(&second).unwrap()), Some(expected.collect()));
    }
}
