//! `struct`: packs numbers and strings by a format, as C lays them out.

use super::{push_library, sign_extended};
use crate::vm::{Call, Fault, Result, Slot, Stack, Value};

const MAX_INTEGER_WIDTH: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn push_struct(stack: &mut Stack) -> Result<Slot> {
    push_library(stack, &[("pack", pack), ("size", size), ("unpack", unpack)])
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// So many bytes. With a width of zero, the whole string, or as many as the number before it says.
    Bytes,
    /// A string that ends with a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    width: usize,
    /// The bytes to skip before it, to align it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self { rest: text, big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field, which starts at `offset` or, aligned, after it.
    fn field(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first().filter(|letter| **letter != 0) {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, width) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(4)? {
                    width @ ..=MAX_INTEGER_WIDTH => (integer, width),
                    width => Err(format!("integral size {width} is larger than limit of {MAX_INTEGER_WIDTH}"))?,
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Double, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.number(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(letter)?;
                    continue;
                }
            };
            let unit = if kind == Kind::Bytes { 1 } else { width.clamp(1, self.alignment) };
            return Ok(Some(Field { kind, width, gap: (unit - (offset & (unit - 1))) & (unit - 1) }));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> Result {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => match self.number(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => Err(format!("alignment {alignment} is not a power of 2"))?,
            },
            _ => Err(Fault::argument(1, format!("invalid format option '{}'", letter.escape_ascii())))?,
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let number = digits.iter().try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        Ok(if digits.is_empty() { default } else { number.ok_or("integral size overflow")? as usize })
    }

    /// Adds a number's low bytes, and zeros beyond its eighth.
    fn write(&self, out: &mut Vec<u8>, bits: u64, width: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(width));
        if self.big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
        if self.big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rev().fold(0, append) }
    }
}

fn pack(call: &mut Call) -> Result {
    let (text, args) = (call.args.text(1)?, call.args);
    let (mut format, mut out, mut number) = (Format::new(&text), Vec::new(), 1);
    while let Some(Field { kind, width, gap }) = format.field(out.len())? {
        out.resize(out.len() + gap, 0);
        number += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Signed | Kind::Unsigned => {
                let value = args.number(number)?;
                format.write(&mut out, if value < 0.0 { value as i64 as u64 } else { value as u64 }, width);
            }
            Kind::Float => format.write(&mut out, (args.number(number)? as f32).to_bits().into(), width),
            Kind::Double => format.write(&mut out, args.number(number)?.to_bits(), width),
            Kind::Bytes | Kind::Terminated => {
                let bytes = args.text(number)?;
                let wanted = bytes.get(..if width == 0 { bytes.len() } else { width });
                out.extend_from_slice(wanted.ok_or(Fault::argument(number, "string too short"))?);
                out.extend((kind == Kind::Terminated).then_some(0));
            }
        }
        call.stack.afford(out.len())?;
    }
    call.stack.push_bytes(out)
}

/// Pushes the fields, and then the position after them.
fn unpack(call: &mut Call) -> Result {
    let (text, data, stack) = (call.args.text(1)?, call.args.text(2)?, &mut call.stack);
    let start = call.args.integer_or(3, 1)?.checked_sub(1).and_then(|start| usize::try_from(start).ok());
    let (mut format, mut at) = (Format::new(&text), start.ok_or(Fault::argument(3, "offset must be 1 or greater"))?);
    let too_short = || Fault::argument(2, "data string too short");
    while let Some(Field { kind, mut width, gap }) = format.field(at)? {
        at += gap;
        let rest = data.get(at..).ok_or_else(too_short)?;
        if kind == Kind::Terminated {
            width = memchr::memchr(0, rest).ok_or("unfinished string in data")? + 1;
        } else if kind == Kind::Bytes && width == 0 {
            width = pop_length(stack)?;
        }
        let bytes = rest.get(..width).ok_or_else(too_short)?;
        match kind {
            Kind::Signed => stack.push_number(sign_extended(format.read(bytes), width.clamp(1, 8)) as f64)?,
            Kind::Unsigned => stack.push_number(format.read(bytes) as f64)?,
            Kind::Float => stack.push_number(f32::from_bits(format.read(bytes) as u32))?,
            Kind::Double => stack.push_number(f64::from_bits(format.read(bytes)))?,
            Kind::Bytes => stack.push_bytes(bytes)?,
            Kind::Terminated => stack.push_bytes(&bytes[..width - 1])?,
            Kind::Padding => {}
        }
        at += width;
    }
    stack.push_number(at as f64 + 1.0)
}

fn pop_length(stack: &mut Stack) -> Result<usize> {
    let length = match stack.last() {
        Value::Number(length) if stack.height() > 0 => length,
        _ => return Err("format 'c0' needs a previous size".into()),
    };
    stack.pop();
    Ok(if length < 0.0 { usize::MAX } else { length as usize })
}

fn size(call: &mut Call) -> Result {
    let text = call.args.text(1)?;
    let (mut format, mut size) = (Format::new(&text), 0);
    while let Some(Field { kind, width, gap }) = format.field(size)? {
        match (kind, width) {
            (Kind::Terminated, _) => return Err(Fault::argument(1, "option 's' has no fixed size")),
            (Kind::Bytes, 0) => return Err(Fault::argument(1, "option 'c0' has no fixed size")),
            _ => size += gap + width,
        }
    }
    call.stack.push_number(size as f64)
}
