//! `bit`: operations on 32-bit integers, as in LuaBitOp.

use super::push_library;
use crate::vm::{Call, Result, Slot, Stack};

pub fn push_bit(stack: &mut Stack) -> Result<Slot> {
    push_library(
        stack,
        &[
            ("arshift", |call| shift(call, |bits, by| (bits as i32 >> by) as u32)),
            ("band", |call| fold(call, |a, b| a & b)),
            ("bnot", |call| map(call, |bits| !bits)),
            ("bor", |call| fold(call, |a, b| a | b)),
            ("bswap", |call| map(call, u32::swap_bytes)),
            ("bxor", |call| fold(call, |a, b| a ^ b)),
            ("lshift", |call| shift(call, |bits, by| bits << by)),
            ("rol", |call| shift(call, u32::rotate_left)),
            ("ror", |call| shift(call, u32::rotate_right)),
            ("rshift", |call| shift(call, |bits, by| bits >> by)),
            ("tobit", |call| map(call, |bits| bits)),
            ("tohex", tohex),
        ],
    )
}

/// An argument rounded and taken modulo 2³². Adding 2⁵² + 2⁵¹ leaves just that in the low bits of a double.
fn bits(call: &Call, number: usize) -> Result<u32> {
    Ok((call.args.number(number)? + (3u64 << 51) as f64).to_bits() as u32)
}

fn map(call: &mut Call, operation: impl FnOnce(u32) -> u32) -> Result {
    let result = operation(bits(call, 1)?);
    call.stack.push_number(result as i32)
}

fn shift(call: &mut Call, operation: fn(u32, u32) -> u32) -> Result {
    let result = operation(bits(call, 1)?, bits(call, 2)? % u32::BITS);
    call.stack.push_number(result as i32)
}

fn fold(call: &mut Call, operation: fn(u32, u32) -> u32) -> Result {
    let mut result = bits(call, 1)?;
    for number in 2..=call.args.count() {
        result = operation(result, bits(call, number)?);
    }
    call.stack.push_number(result as i32)
}

/// A negative number of digits asks for upper case.
fn tohex(call: &mut Call) -> Result {
    let value = bits(call, 1)?;
    let digits = if call.args.count() < 2 { 8 } else { bits(call, 2)? as i32 };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    call.stack.push_bytes(&text[8 - digits.unsigned_abs().min(8) as usize..])
}
