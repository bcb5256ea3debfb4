//! `cjson` and its settings.

use std::ops::RangeInclusive;

use super::{LUA_PRECISION, json_decode, json_encode, push_library};
use crate::MAX_DEPTH;
use crate::vm::{Args, Call, Fault, Result, Slot, Stack, Value};

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Switch {
    Off,
    On,
    /// Only for encoding invalid numbers: they become `null`.
    Null,
}

/// As in Redis, they outlast the script that sets them.
pub struct JsonSettings {
    /// Whether an array that is too sparse becomes an object, or else an error.
    pub sparse_convert: Switch,
    /// An array is too sparse if it is this many times longer than it has items, and longer than `sparse_safe`.
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
    pub encode_depth: usize,
    pub decode_depth: usize,
    pub precision: usize,
    pub encode_invalid: Switch,
    pub decode_invalid: Switch,
    /// Only reported: no buffer is ever kept.
    keep_buffer: Switch,
}

impl Default for JsonSettings {
    fn default() -> Self {
        Self {
            sparse_convert: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            precision: LUA_PRECISION,
            encode_invalid: Switch::Off,
            decode_invalid: Switch::On,
            keep_buffer: Switch::On,
        }
    }
}

pub fn push_cjson(stack: &mut Stack) -> Result<Slot> {
    let library = push_library(
        stack,
        &[
            ("decode", |call| only_argument(call).and_then(json_decode::decode)),
            ("encode", |call| only_argument(call).and_then(json_encode::encode)),
            ("decode_invalid_numbers", |call| switch(call, false, |json| &mut json.decode_invalid)),
            ("decode_max_depth", |call| count(call, 1, ANY_DEPTH, |json| &mut json.decode_depth)),
            ("encode_invalid_numbers", |call| switch(call, true, |json| &mut json.encode_invalid)),
            ("encode_keep_buffer", |call| switch(call, false, |json| &mut json.keep_buffer)),
            ("encode_max_depth", |call| count(call, 1, ANY_DEPTH, |json| &mut json.encode_depth)),
            ("encode_number_precision", |call| count(call, 1, 1..=LUA_PRECISION, |json| &mut json.precision)),
            ("encode_sparse_array", |call| {
                switch(call, false, |json| &mut json.sparse_convert)?;
                count(call, 2, ANY_COUNT, |json| &mut json.sparse_ratio)?;
                count(call, 3, ANY_COUNT, |json| &mut json.sparse_safe)
            }),
        ],
    )?;
    stack.set_field(library, "null", Value::Null)?;
    stack.set_field(library, "_NAME", Value::String(b"cjson"))?;
    stack.set_field(library, "_VERSION", Value::String(b"2.1.0"))?;
    Ok(library)
}

fn only_argument<'r, 'a, 'c>(call: &'r mut Call<'a, 'c>) -> Result<&'r mut Call<'a, 'c>> {
    if call.args.count() == 1 { Ok(call) } else { Err(Fault::argument(1, "expected 1 argument")) }
}

/// Sets a number from an argument, if that is given, and pushes it.
fn count(
    call: &mut Call,
    number: usize,
    range: RangeInclusive<usize>,
    of: fn(&mut JsonSettings) -> &mut usize,
) -> Result {
    let setting = of(&mut call.context.lasting.json);
    let given = usize::try_from(call.args.integer_or(number, *setting as i64)?).ok();
    *setting = given.filter(|given| range.contains(given)).ok_or_else(|| {
        Fault::argument(number, format!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    call.stack.push_number(*setting as f64)
}

/// Sets a switch from the first argument, if that is given, and pushes it.
fn switch(call: &mut Call, takes_null: bool, of: fn(&mut JsonSettings) -> &mut Switch) -> Result {
    let setting = of(&mut call.context.lasting.json);
    *setting = read_switch(call.args, takes_null)?.unwrap_or(*setting);
    call.stack.push(if *setting == Switch::Null {
        Value::String(b"null")
    } else {
        Value::Boolean(*setting == Switch::On)
    })
}

fn read_switch(args: Args, takes_null: bool) -> Result<Option<Switch>> {
    match args.get(1) {
        Value::Nil => Ok(None),
        Value::Boolean(false) | Value::String(b"off") => Ok(Some(Switch::Off)),
        Value::Boolean(true) | Value::String(b"on") => Ok(Some(Switch::On)),
        Value::String(b"null") if takes_null => Ok(Some(Switch::Null)),
        _ => Err(Fault::argument(1, format!("invalid option '{}'", args.text(1)?.escape_ascii()))),
    }
}
