//! The libraries that Redis adds to Lua.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod msgpack;
mod random;
mod structs;

use std::io::Write;

pub use self::bit::push_bit;
pub use self::json::{JsonSettings, push_cjson};
pub use self::msgpack::push_cmsgpack;
pub use self::random::{Random, push_random};
pub use self::structs::push_struct;
use crate::vm::{Native, Result, Slot, Stack};

/// The significant digits with which Lua writes a number.
const LUA_PRECISION: usize = 14;

/// Pushes a table of functions.
pub fn push_library(stack: &mut Stack, functions: &[(&str, Native)]) -> Result<Slot> {
    let library = stack.push_table(0, functions.len())?;
    for &(name, function) in functions {
        stack.push_bytes(name)?;
        stack.push_native(function)?;
        stack.set(library)?;
    }
    Ok(library)
}

/// What `tostring` gives.
pub fn number_text(number: f64) -> Vec<u8> {
    let mut text = Vec::new();
    write_number(&mut text, number, LUA_PRECISION);
    text
}

/// Writes as C's `%.*g` does, with a precision of 1 to 14.
fn write_number(out: &mut Vec<u8>, number: f64, precision: usize) {
    let whole = number as i64;
    if whole as f64 == number && whole != 0 && whole.unsigned_abs() < 10u64.pow(precision as u32) {
        return out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    }
    // If the shortest text that reads back has few enough digits, rounding to more only adds zeros.
    if (1e-4..1.0e14).contains(&number.abs()) {
        let start = out.len();
        _ = write!(out, "{number}");
        if out[start..].iter().filter(|byte| byte.is_ascii_digit()).count() <= precision {
            return;
        }
        out.truncate(start);
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let Some((mantissa, Ok(exponent))) = scientific.split_once('e').map(|(m, e)| (m, e.parse::<i32>())) else {
        return out.extend_from_slice(scientific.to_ascii_lowercase().as_bytes());
    };
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
    }
    if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        out.extend_from_slice(trimmed(&format!("{number:.decimals$}")).as_bytes());
    } else {
        _ = write!(out, "{}e{exponent:+03}", trimmed(mantissa));
    }
}

/// Reads the low `width` bytes, of 1 to 8, as a signed number.
fn sign_extended(bits: u64, width: usize) -> i64 {
    let unused = 64 - 8 * width;
    (bits << unused) as i64 >> unused
}
