//! Printing results as they come.

use slotwise_testkit::Program;

/// In the order of the columns.
pub const PROGRAMS: [Program; 3] = [Program::Redis, Program::Valkey, Program::Slotwise];

pub fn header(title: &str) {
    println!("\n| {title} | Redis 7.0 | Valkey 9.1 | Slotwise | Slotwise ÷ Valkey |\n| --- | --- | --- | --- | --- |");
}

/// Redis's figure is NaN where it lacks the feature.
pub fn row(name: &str, decimals: usize, [redis, valkey, ours]: [f64; 3]) {
    let ratio = if valkey == 0.0 { String::new() } else { format!("{:.2}", ours / valkey) };
    let redis = if redis.is_nan() { String::new() } else { format!("{redis:.decimals$}") };
    println!("| {name} | {redis} | {valkey:.decimals$} | {ours:.decimals$} | {ratio} |");
}

/// Each program's medians over several rounds. Programs take turns within a round, so that noise hits all alike.
pub fn medians<const N: usize>(rounds: usize, mut measure: impl FnMut(usize) -> [f64; N]) -> [[f64; 3]; N] {
    let rounds: Vec<_> = (0..rounds).map(|_| [0, 1, 2].map(&mut measure)).collect();
    std::array::from_fn(|figure| [0, 1, 2].map(|program| median(rounds.iter().map(|round| round[program][figure]))))
}

pub fn median(samples: impl Iterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
