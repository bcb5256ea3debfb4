//! Resident bytes for each thing stored.

use std::time::Duration;

use crate::load::{fill, key};
use crate::server::{clustered, resident_bytes};
use crate::table::{self, PROGRAMS};

const COUNT: usize = 1_000_000;
/// Time for a server to finish growing its tables, and to give back what it has freed.
const SETTLING: Duration = Duration::from_secs(2);

pub fn run() {
    let value = "v".repeat(32);
    let fields: String = (0..5).map(|number| format!(" field{number} value-{number}xyz")).collect();
    table::header("Resident bytes");
    measure("A key of 16 bytes with a string of 32", |number| format!("SET {} {value}", key(number)));
    measure("The same with a TTL", |number| format!("SET {} {value} EX 100000", key(number)));
    measure("A hash of five 6 + 10 byte fields", |number| format!("HSET {}{fields}", key(number)));
    // Multiplying by a prime shuffles the scores.
    measure("A 16-byte member of a large sorted set", |number| {
        format!("ZADD z {} {}", number * 7919 % COUNT, key(number))
    });
}

fn measure(name: &str, line: impl Fn(usize) -> String) {
    let sizes = PROGRAMS.map(|program| {
        let node = clustered(program, "");
        let empty = resident_bytes(&node);
        fill(&node, COUNT, &line);
        std::thread::sleep(SETTLING);
        (resident_bytes(&node) - empty) / COUNT as f64
    });
    table::row(name, 0, sizes);
}
