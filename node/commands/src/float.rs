//! The arithmetic of `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! Redis adds in the x87's 80 bits and keeps 17 decimal places, which is why 0.1 + 0.2 gives 0.3. We do the same in
//! software, so that every processor gives the same digits.

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};
use slotwise_protocol::number::parse_double;

use crate::Result;

const MAX_TEXT: usize = 5 * 1024;
const PLACES: u32 = 17;

#[derive(Clone, Copy, Debug, Default)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    /// Infinities count; NaN, and numbers too large or small, do not.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?;
        // The standard library judges the spelling, since the emulation takes some that C does not.
        let Some(rough) = text.parse().ok().filter(|rough: &f64| !rough.is_nan()) else {
            let hexadecimal = Double::from_bits(parse_double(text.as_bytes())?.to_bits().into());
            return Some(Self(hexadecimal.convert(&mut false).value));
        };
        if !text.bytes().any(|byte| byte.is_ascii_digit()) {
            return Some(Self(if rough < 0.0 { -X87DoubleExtended::INFINITY } else { X87DoubleExtended::INFINITY }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let lost = parsed.status.contains(Status::OVERFLOW)
            || (parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero());
        (!lost).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum in plain decimal notation.
    pub fn add_to_text(self, other: Self) -> Result<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err("ERR increment would produce NaN or Infinity".into());
        }
        let bits = sum.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => whole(mantissa, doublings),
            Err(_) => fraction(mantissa, exponent.unsigned_abs()),
        };
        Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// The digits of `mantissa` × 2^`doublings`.
fn whole(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(20);
    let mut limbs = vec![u128::from(mantissa)];
    while doublings > 0 {
        let (step, mut carry) = (doublings.min(56), 0);
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % LIMB, shifted / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:020}")).collect();
    digits.trim_start_matches('0').into()
}

/// The digits of `mantissa` ÷ 2^`halvings`, rounded to even in the last place.
fn fraction(mantissa: u64, halvings: u32) -> String {
    const ONE: u128 = 10u128.pow(PLACES);
    let (scaled, halvings) = (u128::from(mantissa) * ONE, halvings.min(127));
    let (units, rest, half) = (scaled >> halvings, scaled & ((1 << halvings) - 1), 1 << (halvings - 1));
    let units = units + u128::from(rest > half || (rest == half && units % 2 == 1));
    let text = format!("{}.{:02$}", units / ONE, units % ONE, PLACES as usize);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1", "0"),
            ("-1e-30", "0", "0"),
            ("-1.5", "0", "-1.5"),
            ("17179869184", "1.5", "17179869185.5"),
            ("1e30", "0", "1000000000000000000024696061952"),
        ] {
            let parse = |text: &str| Extended::parse(text.as_bytes()).unwrap();
            assert_eq!(parse(a).add_to_text(parse(b)).unwrap(), sum);
        }
    }

    #[test]
    fn only_numbers_parse() {
        for text in ["", " 1", "1 ", "nan", "1e", "e", ".", "1e99999", "1e-99999", "1e99999999999999999999"] {
            assert!(Extended::parse(text.as_bytes()).is_none(), "{text}");
        }
        assert!(!Extended::parse(b"+inf").unwrap().is_finite());
    }
}
