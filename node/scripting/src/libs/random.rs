//! `math.random`, from POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use super::push_library;
use crate::vm::{Call, Fault, Result, Slot, Stack};

pub struct Random(u64);

impl Default for Random {
    fn default() -> Self {
        Self::seeded(fastrand::u32(..))
    }
}

impl Random {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    /// At least 0, and less than 1.
    fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        ((self.0 >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub fn push_random(stack: &mut Stack) -> Result<Slot> {
    push_library(stack, &[("random", random), ("randomseed", randomseed)])
}

fn random(call: &mut Call) -> Result {
    let fraction = call.context.lasting.random.fraction();
    let bound = |number| call.args.number(number).map(f64::trunc);
    let (low, high) = match call.args.count() {
        0 => return call.stack.push_number(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err("wrong number of arguments".into()),
    };
    if low > high {
        return Err(Fault::argument(call.args.count(), "interval is empty"));
    }
    call.stack.push_number((fraction * (high - low + 1.0)).floor() + low)
}

fn randomseed(call: &mut Call) -> Result {
    call.context.lasting.random = Random::seeded(call.args.number(1)? as i64 as u32);
    Ok(())
}
