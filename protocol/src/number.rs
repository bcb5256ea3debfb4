//! Numbers as Redis reads and writes them.

/// Reads an integer in its one canonical spelling: no plus sign, spaces or leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) || digits.len() > 19 {
        return None;
    }
    let magnitude =
        digits.iter().try_fold(0u64, |sum, byte| byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0')))?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Reads a double. Infinities count; NaN, and numbers too large or small for a double, do not.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let value = text.parse::<f64>().ok().or_else(|| parse_hexadecimal(text))?;
    let overflowed = value.is_infinite() && text.bytes().any(|byte| byte.is_ascii_digit());
    let underflowed =
        value == 0.0 && text.split(['e', 'E', 'p', 'P']).next()?.bytes().any(|b| matches!(b, b'1'..=b'9'));
    (!value.is_nan() && !overflowed && !underflowed).then_some(value)
}

/// As `parse_double`, but a number too large or small becomes an infinity or zero.
pub fn parse_rounded_double(text: &[u8]) -> Option<f64> {
    parse_double(text).or_else(|| std::str::from_utf8(text).ok()?.parse().ok()).filter(|value| !value.is_nan())
}

/// C's notation, such as `0x1.8p3`.
fn parse_hexadecimal(text: &str) -> Option<f64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let body = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"))?;
    let (mantissa, exponent) = body.split_once(['p', 'P']).unwrap_or((body, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let digits =
        whole.chars().chain(fraction.chars()).try_fold(0.0, |sum, c| Some(sum * 16.0 + f64::from(c.to_digit(16)?)));
    let exponent = exponent.parse::<i32>().ok()?.checked_sub(i32::try_from(fraction.len() * 4).ok()?)?;
    Some(sign * digits? * 2f64.powi(exponent))
}

/// Writes the shortest text that reads back as `value`, with an exponent where Redis uses one.
pub fn format_double(value: f64) -> String {
    with_double(value, str::to_owned)
}

/// Lends the text of `format_double`. The usual scores, which need no exponent, need no allocation either.
#[inline]
pub fn with_double<R>(value: f64, take: impl FnOnce(&str) -> R) -> R {
    let whole = value as i64;
    if (whole as f64).to_bits() == value.to_bits() && whole.unsigned_abs() <= 1 << 62 {
        return take(itoa::Buffer::new().format(whole));
    }
    let mut buffer = zmij::Buffer::new();
    if (1e-3..1e15).contains(&value.abs()) {
        let text = buffer.format_finite(value);
        if value.abs() < 1e4 || text.bytes().rev().take(7).any(|byte| byte == b'.') {
            return take(text);
        }
    }
    take(&format_unusual(value))
}

fn format_unusual(value: f64) -> String {
    if value.is_nan() {
        return "nan".into();
    }
    if value.is_infinite() || value == 0.0 {
        return value.to_string();
    }
    let scientific = format!("{value:e}");
    let Some((mantissa, Ok(exponent))) = scientific.split_once('e').map(|(m, e)| (m, e.parse::<i32>())) else {
        return scientific;
    };
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_digit = exponent - digits + 1;
    let plain = if last_digit >= 0 { exponent < digits + 7 } else { last_digit > -7 || exponent.abs() < 4 };
    if plain { value.to_string() } else { format!("{mantissa}e{exponent:+}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_read_as_c_reads_them() {
        for (text, value) in [("1.5", 1.5), ("+inf", f64::INFINITY), ("-1e3", -1000.0), (".5", 0.5), ("0x1.8p1", 3.0)] {
            assert_eq!(parse_double(text.as_bytes()), Some(value));
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "one"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn the_quick_way_to_write_a_fraction_agrees_with_the_general_one() {
        for digits in [1u64, 37, 9999, 1_234_567, 99_999_999_999, 123_456_789_012_345] {
            for exponent in -25..0 {
                let value: f64 = format!("-{digits}e{exponent}").parse().unwrap();
                assert_eq!(format_double(value), format_unusual(value));
            }
        }
    }

    #[test]
    fn doubles_are_written_briefly() {
        let cases =
            [(3.0, "3"), (-0.0, "-0"), (0.1, "0.1"), (1e20, "1e+20"), (1.5e-7, "1.5e-7"), (0.000001, "0.000001")];
        for (value, text) in cases {
            assert_eq!(format_double(value), text);
        }
        assert_eq!(format_double(f64::NEG_INFINITY), "-inf");
    }
}
