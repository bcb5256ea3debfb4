//! `cmsgpack`: MessagePack.

use super::push_library;
use crate::MAX_DEPTH;
use crate::vm::{Call, Fault, Result, Slot, Stack, Value};

/// Tables nested more deeply are packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;

/// The input only claims a length, so room is reserved for no more items than this.
const MAX_RESERVED: usize = 256;

pub fn push_cmsgpack(stack: &mut Stack) -> Result<Slot> {
    push_library(
        stack,
        &[
            ("pack", pack),
            ("unpack", |call| unpack(call, 0, 0)),
            ("unpack_limit", |call| unpack(call, call.args.number(2)? as i64, call.args.integer_or(3, 0)?)),
            ("unpack_one", |call| unpack(call, 1, call.args.integer_or(2, 0)?)),
        ],
    )
}

fn pack(call: &mut Call) -> Result {
    if call.args.count() == 0 {
        return Err(Fault::argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer(Vec::with_capacity(128));
    for number in 1..=call.args.count() {
        packer.value(&mut call.stack, call.args.slot(number), 0)?;
    }
    call.stack.push_bytes(packer.0)
}

struct Packer(Vec<u8>);

impl Packer {
    fn value(&mut self, stack: &mut Stack, slot: Slot, depth: usize) -> Result {
        match stack.get(slot) {
            Value::Boolean(value) => self.0.push(0xc2 + u8::from(value)),
            Value::Number(number) => self.number(number),
            Value::String(bytes) => {
                match bytes.len() {
                    length @ 32..256 => self.tagged(0xd9, length as u64, 1),
                    length => self.header(length, (0xa0, 32), 0xda),
                }
                self.0.extend_from_slice(bytes);
            }
            Value::Table if depth < MAX_PACKED_DEPTH => self.table(stack, slot, depth + 1)?,
            _ => self.0.push(0xc0),
        }
        stack.afford(self.0.len())
    }

    /// A tag, and the low bytes of a number.
    fn tagged(&mut self, tag: u8, bits: u64, width: usize) {
        self.0.push(tag);
        self.0.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
    }

    /// A length: in the tag itself if it is below the bound, or else in 16 or 32 bits.
    fn header(&mut self, length: usize, (short_tag, bound): (u8, usize), tag: u8) {
        match length {
            _ if length < bound => self.0.push(short_tag | length as u8),
            ..=0xffff => self.tagged(tag, length as u64, 2),
            _ => self.tagged(tag + 1, length as u64, 4),
        }
    }

    fn number(&mut self, number: f64) {
        let whole = number as i64;
        if whole as f64 != number || whole == i64::MAX {
            return match number as f32 {
                narrow if f64::from(narrow) == number => self.tagged(0xca, narrow.to_bits().into(), 4),
                _ => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        if (-32..128).contains(&whole) {
            return self.0.push(whole as u8);
        }
        let (first_tag, bits) =
            if whole < 0 { (0xd0, 65 - whole.leading_ones()) } else { (0xcc, 64 - whole.leading_zeros()) };
        let width = bits.div_ceil(8).next_power_of_two();
        self.tagged(first_tag + width.ilog2() as u8, whole as u64, width as usize);
    }

    /// A table whose keys are just 1 to n is an array.
    fn table(&mut self, stack: &mut Stack, table: Slot, depth: usize) -> Result {
        let (mut count, mut highest) = (0, 0.0);
        stack.all_keys(table, |key| {
            count += 1;
            highest = match key {
                Value::Number(position) if position >= 1.0 && position.fract() == 0.0 => position.max(highest),
                _ => f64::INFINITY,
            };
            true
        })?;
        if highest != count as f64 {
            self.header(count, (0x80, 16), 0xde);
            return stack.each_pair(table, |stack, key, value| {
                self.value(stack, key, depth).and_then(|()| self.value(stack, value, depth))
            });
        }
        self.header(count, (0x90, 16), 0xdc);
        for position in 1..=count {
            stack.push_item(table, position)?;
            self.value(stack, stack.top(), depth)?;
            stack.pop();
        }
        Ok(())
    }
}

/// Pushes up to `limit` values from `offset` on, led by the offset of the next or by −1. With neither given, it pushes
/// all the values and no offset.
fn unpack(call: &mut Call, limit: i64, offset: i64) -> Result {
    let input = call.args.text(1)?;
    let (Ok(limit), Ok(offset)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(format!("Invalid request to unpack with offset of {offset} and limit of {limit}.").into());
    };
    let rest = input.get(offset..);
    let mut reader =
        Reader(rest.ok_or_else(|| format!("Start offset {offset} greater than input length {}.", input.len()))?);
    let everything = limit == 0 && offset == 0;
    while !reader.0.is_empty() && (everything || call.stack.height() < limit) {
        reader.value(&mut call.stack, 0)?;
    }
    if !everything {
        call.stack.push_number(if reader.0.is_empty() { -1.0 } else { (input.len() - reader.0.len()) as f64 })?;
        call.stack.sink();
    }
    Ok(())
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        Ok(self.0.split_off(..length).ok_or("Missing bytes in input.")?)
    }

    fn unsigned(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn length(&mut self, width: usize) -> Result<usize> {
        self.unsigned(width).map(|length| length as usize)
    }

    fn value(&mut self, stack: &mut Stack, depth: usize) -> Result {
        if depth > MAX_DEPTH {
            return Err("Input is nested too deeply.".into());
        }
        let tag = self.take(1)?[0];
        let value = match tag {
            0x00..=0x7f | 0xe0..=0xff => Value::Number((tag as i8).into()),
            0x80..=0x8f => return self.map(stack, usize::from(tag & 15), depth),
            0x90..=0x9f => return self.array(stack, usize::from(tag & 15), depth),
            0xa0..=0xbf => Value::String(self.take(usize::from(tag & 31))?),
            0xc0 => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(tag == 0xc3),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => Value::Number(self.unsigned(1 << (tag - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                Value::Number(super::sign_extended(self.unsigned(width)?, width) as f64)
            }
            0xd9..=0xdb => Value::String(self.length(1 << (tag - 0xd9)).and_then(|length| self.take(length))?),
            0xdc | 0xdd => return self.length(2 << (tag - 0xdc)).and_then(|length| self.array(stack, length, depth)),
            0xde | 0xdf => return self.length(2 << (tag - 0xde)).and_then(|length| self.map(stack, length, depth)),
            _ => return Err("Bad data format in input.".into()),
        };
        stack.push(value)
    }

    fn array(&mut self, stack: &mut Stack, length: usize, depth: usize) -> Result {
        let table = stack.push_table(length.min(MAX_RESERVED), 0)?;
        (1..=length)
            .try_for_each(|position| self.value(stack, depth + 1).and_then(|()| stack.set_item(table, position)))
    }

    fn map(&mut self, stack: &mut Stack, pairs: usize, depth: usize) -> Result {
        let table = stack.push_table(0, pairs.min(MAX_RESERVED))?;
        for _ in 0..pairs {
            self.value(stack, depth + 1)?;
            self.value(stack, depth + 1)?;
            stack.set(table)?;
        }
        Ok(())
    }
}
