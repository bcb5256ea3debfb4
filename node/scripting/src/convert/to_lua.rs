//! A command's reply becomes a Lua value.

use slotwise_protocol::number::{parse_double, parse_integer};

use super::RELAYED;
use crate::vm::{Fault, Result, Stack, Value};

/// Pushes `{err = text}`.
pub fn push_error(stack: &mut Stack, text: &[u8], relayed: bool) -> Result {
    let table = stack.push_table(0, 2)?;
    stack.set_field(table, "err", Value::String(text))?;
    if relayed { stack.set_field(table, RELAYED, Value::Boolean(true)) } else { Ok(()) }
}

#[inline]
pub fn push_reply(stack: &mut Stack, mut encoded: &[u8]) -> Result {
    push_next(stack, &mut encoded)
}

fn malformed() -> Fault {
    "the command's reply is malformed".into()
}

fn push_next(stack: &mut Stack, input: &mut &[u8]) -> Result {
    let end = input.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
    let (&kind, line) = input[..end].split_first().ok_or_else(malformed)?;
    *input = input.get(end + 2..).ok_or_else(malformed)?;
    let length = || parse_integer(line).and_then(|length| usize::try_from(length).ok()).ok_or_else(malformed);
    match (kind, line) {
        (b'$' | b'*', b"-1") => stack.push(Value::Boolean(false)),
        (b'$', _) => stack.push_bytes(body(input, length()?)?),
        (b':', _) => stack.push_number(parse_integer(line).ok_or_else(malformed)? as f64),
        (b'+', _) => wrap(stack, "ok", |stack| stack.push_bytes(line)),
        (b'-', _) => push_error(stack, line, true),
        (b'*' | b'>', _) => push_array(stack, input, length()?),
        (b'_', _) => stack.push(Value::Nil),
        (b'#', _) => stack.push(Value::Boolean(line == b"t")),
        (b',', _) => wrap(stack, "double", |stack| stack.push_number(parse_double(line).unwrap_or(f64::NAN))),
        (b'(', _) => wrap(stack, "big_number", |stack| stack.push_bytes(line)),
        (b'=', _) => wrap(stack, "verbatim_string", |stack| push_verbatim(stack, body(input, length()?)?)),
        (b'%', _) => wrap(stack, "map", |stack| push_pairs(stack, input, length()?, push_next)),
        (b'~', _) => {
            wrap(stack, "set", |stack| push_pairs(stack, input, length()?, |stack, _| stack.push(Value::Boolean(true))))
        }
        // Scripts do not see attributes.
        (b'|', _) => {
            push_pairs(stack, input, length()?, push_next)?;
            stack.pop();
            push_next(stack, input)
        }
        _ => Err(malformed()),
    }
}

fn body<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    let (body, rest) = input.split_at_checked(length + 2).ok_or_else(malformed)?;
    *input = rest;
    Ok(&body[..length])
}

/// Pushes a table of one field.
#[inline]
fn wrap(stack: &mut Stack, field: &str, push_value: impl FnOnce(&mut Stack) -> Result) -> Result {
    let table = stack.push_table(0, 1)?;
    stack.push_bytes(field)?;
    push_value(stack)?;
    stack.set(table)
}

fn push_array(stack: &mut Stack, input: &mut &[u8], length: usize) -> Result {
    let table = stack.push_table(length, 0)?;
    (1..=length).try_for_each(|position| push_next(stack, input).and_then(|()| stack.set_item(table, position)))
}

fn push_pairs(
    stack: &mut Stack,
    input: &mut &[u8],
    pairs: usize,
    value: fn(&mut Stack, &mut &[u8]) -> Result,
) -> Result {
    let table = stack.push_table(0, pairs)?;
    for _ in 0..pairs {
        push_next(stack, input)?;
        value(stack, input)?;
        stack.set(table)?;
    }
    Ok(())
}

fn push_verbatim(stack: &mut Stack, body: &[u8]) -> Result {
    let (format, text) = body.split_at_checked(4).ok_or_else(malformed)?;
    let table = stack.push_table(0, 2)?;
    stack.set_field(table, "string", Value::String(text))?;
    stack.set_field(table, "format", Value::String(&format[..3]))
}
