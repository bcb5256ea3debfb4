//! From registers to a count, by the improved raw estimator in Otmar Ertl's "New cardinality estimation algorithms for
//! HyperLogLog sketches". The functions σ and τ are named as there.

use std::f64::consts::LN_2;

use super::sketch::{INDEX_BITS, REGISTERS, Registers};

/// The value of a register whose element's hash had nothing but zeros left.
const SATURATED: usize = (u64::BITS - INDEX_BITS) as usize + 1;

/// How many registers have each value.
pub type Histogram = [usize; 64];

/// Adds terms until one no longer changes the sum.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// Corrects for the share of registers that are zero.
fn sigma(share: f64) -> f64 {
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for the share of registers that are not saturated.
fn tau(share: f64) -> f64 {
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

pub fn of_histogram(histogram: &Histogram) -> i64 {
    if histogram[0] == REGISTERS {
        return 0;
    }
    let all = REGISTERS as f64;
    let saturated = all * tau((all - histogram[SATURATED] as f64) / all);
    let used = histogram[1..SATURATED].iter().rfold(saturated, |sum, &count| (sum + count as f64) / 2.0);
    (0.5 / LN_2 * all * all / (used + all * sigma(histogram[0] as f64 / all))).round() as i64
}

pub fn of_registers(registers: &Registers) -> i64 {
    // Neighbours often have one value, and would wait for each other on a single counter.
    let mut lanes: [Histogram; 4] = [[0; _]; _];
    for four in registers.as_chunks::<4>().0 {
        lanes.iter_mut().zip(four).for_each(|(lane, value)| lane[usize::from(value & 63)] += 1);
    }
    of_histogram(&std::array::from_fn(|value| lanes.iter().map(|lane| lane[value]).sum()))
}
