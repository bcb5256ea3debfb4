//! What the kernel says of the process. Whatever cannot be read is 0.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};

/// A number among the words of a file, counted from the end of the program's name if it has one.
fn number(path: &str, position: usize) -> u64 {
    let text = fs::read_to_string(path).unwrap_or_default();
    let word = text.rsplit(')').next().and_then(|rest| rest.split_ascii_whitespace().nth(position));
    word.and_then(|word| word.parse().ok()).unwrap_or(0)
}

pub fn resident_bytes() -> u64 {
    number("/proc/self/statm", 1) * page_size() as u64
}

pub fn machine_bytes() -> u64 {
    number("/proc/meminfo", 1) * 1024
}

/// The seconds spent in user code and in the kernel.
pub fn cpu_seconds() -> [f64; 2] {
    [11, 12].map(|position| number("/proc/self/stat", position) as f64 / clock_ticks_per_second() as f64)
}
