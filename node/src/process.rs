//! What the kernel says of the process. Whatever cannot be read is 0.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};

/// Numbers among the words of a file, counted from the end of the program's name if it has one.
fn numbers<const N: usize>(path: &str, positions: [usize; N]) -> [u64; N] {
    let text = fs::read_to_string(path).unwrap_or_default();
    let rest = text.rsplit(')').next().unwrap_or_default();
    positions.map(|at| rest.split_ascii_whitespace().nth(at).and_then(|word| word.parse().ok()).unwrap_or(0))
}

pub fn resident_bytes() -> u64 {
    let [pages] = numbers("/proc/self/statm", [1]);
    pages * page_size() as u64
}

/// The resident bytes that no file backs.
pub fn anonymous_bytes() -> u64 {
    let [resident, of_files] = numbers("/proc/self/statm", [1, 2]);
    resident.saturating_sub(of_files) * page_size() as u64
}

pub fn machine_bytes() -> u64 {
    let text = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let total = text.lines().find_map(|line| line.strip_prefix("MemTotal:")?.strip_suffix("kB")?.trim().parse().ok());
    total.unwrap_or(0) * 1024
}

/// The seconds spent in user code and in the kernel.
pub fn cpu_seconds() -> [f64; 2] {
    numbers("/proc/self/stat", [11, 12]).map(|ticks| ticks as f64 / clock_ticks_per_second() as f64)
}
