//! The words that requests are made of: few enough to meet again, and rich in edge cases.

use fastrand::Rng;

/// Every relative deadline is at least this many seconds away, so nothing expires during a test.
pub const LEAST_TTL: i64 = 1_000_000;
/// Any two relative deadlines are this many seconds apart, so the clock never decides which is later.
pub const TTL_STEP: i64 = 10_000;
/// Absolute deadlines start at this Unix time, beyond every relative one.
pub const FIRST_DEADLINE: i64 = 5_000_000_000;

const KEY_KINDS: [&str; 7] = ["string", "hash", "set", "list", "zset", "stream", "spare"];
/// Keys that other commands leave alone, since some replies are defined only for what they hold:
/// - `counter`: HyperLogLogs that no string command has damaged;
/// - `level`: sorted sets with one score, as ranges of names require;
/// - `map`: sorted sets whose scores are places;
/// - `ring`: streams of short entries with no deletions, whose nodes end at the same entries on both sides;
/// - `numbers` and `weight`: no empty strings, which `SORT` reads as 0 here and in Redis 7.2, but not in Valkey 9.
const RESERVED_KEY_KINDS: [&str; 6] = ["counter", "level", "map", "ring", "numbers", "weight"];
const EDGE_INTEGERS: &str = "127 128 -128 -129 32768 -32769 1099511627776 9223372036854775807 -9223372036854775808 \
                             9223372036854775806 -9223372036854775807";
const EDGE_FLOATS: &str = "0.1 -0.25 3.0 1e3 1.5e-7 1e17 1e22 123456789.125 .5 5. +2 inf -inf 1.7e308";
const JUNK: &str = "x -1 0 1 2 1.5 -0 +1 01 nan inf ( [ (1 - + 1-1 1e400 9223372036854775807 -9223372036854775808 \
                    9223372036854775808 18446744073709551616";

pub struct Vocabulary {
    pub rng: Rng,
    /// How many different fields and members there are.
    pub names: usize,
    /// The latest replies to `DUMP`, from either server.
    pub payloads: [Vec<u8>; 2],
    /// Most keys get one hash tag.
    pub tags_keys: bool,
    ttls: i64,
    last_id: i64,
}

impl Vocabulary {
    pub fn new(seed: u64, names: usize) -> Self {
        Self { rng: Rng::with_seed(seed), names, payloads: Default::default(), tags_keys: false, ttls: 0, last_id: 0 }
    }

    pub fn draw(&mut self, kind: &str) -> Vec<u8> {
        match kind {
            "value" => self.value(),
            "payload" => self.payloads[self.rng.usize(..2)].clone(),
            "junk" if self.one_in(12) => Vec::new(),
            _ => self.text(kind).into_bytes(),
        }
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }

    fn pick(&mut self, words: &str) -> String {
        let words: Vec<_> = words.split(' ').collect();
        words[self.rng.usize(..words.len())].into()
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..16) {
            0 => Vec::new(),
            1 => vec![b'v'; self.rng.choice([44, 45, 63, 64, 65, 127, 128, 600, 4200]).unwrap()],
            2 => (0..self.rng.usize(1..20)).map(|_| self.rng.u8(..) | 0x80).chain(*b"\0\r\n").collect(),
            3..7 => self.draw("integer"),
            7 => self.draw("float"),
            _ => self.draw("name"),
        }
    }

    fn text(&mut self, kind: &str) -> String {
        let names = self.names as i64;
        match kind {
            "key" => self.rng.choice(KEY_KINDS).map(|kind| self.key(kind)).unwrap(),
            _ if KEY_KINDS.contains(&kind) && self.one_in(40) => self.text("key"),
            _ if KEY_KINDS.contains(&kind) || RESERVED_KEY_KINDS.contains(&kind) => self.key(kind),
            "name" => format!("n{}", self.rng.i64(..names).rem_euclid(names)),
            "digit" => self.rng.u8(..3).to_string(),
            "integer" | "index" if self.one_in(12) => self.pick(EDGE_INTEGERS),
            "integer" => self.rng.i64(-names..names).to_string(),
            "index" if self.one_in(4) => self.text("integer"),
            "index" => self.rng.i8(-6..8).to_string(),
            "count" if self.one_in(8) => self.rng.i64(0..names).to_string(),
            "count" => self.rng.u8(..6).to_string(),
            "offset" if self.one_in(2) => self.rng.u16(..16).to_string(),
            "offset" => self.rng.u16(..900).to_string(),
            "float" | "score" if self.one_in(8) => self.pick(EDGE_FLOATS),
            "float" | "score" => (self.rng.i64(-names..names) as f64 / 4.0).to_string(),
            "bound" if self.one_in(3) => self.pick("-inf +inf (-inf (inf"),
            "bound" => self.pick("( ") + &self.text("score"),
            "edge" if self.one_in(3) => self.pick("- +"),
            "edge" => self.pick("( [") + &self.text("name"),
            "seconds" | "millis" | "at_seconds" | "at_millis" => self.time(kind).to_string(),
            "next_id" | "id" | "id_edge" => self.stream_id(kind),
            "east" => format!("{:.5}", 13.0 + self.rng.f64() * self.rng.choice([0.01, 2.0, -190.0]).unwrap()),
            // Valkey misses points in a polygon that spans continents.
            "near_east" => format!("{:.5}", 12.0 + self.rng.f64() * 4.0),
            "near_north" => format!("{:.5}", 37.0 + self.rng.f64() * 4.0),
            "north" => format!("{:.5}", 38.0 + self.rng.f64() * self.rng.choice([0.01, 2.0, 46.0]).unwrap()),
            _ => self.pick(fixed_choices(kind)),
        }
    }

    fn key(&mut self, kind: &str) -> String {
        let number = self.rng.u8(..3);
        format!("{kind}{}:{number}", if self.tags_keys && number > 0 { "{t}" } else { "" })
    }

    fn time(&mut self, kind: &str) -> i64 {
        self.ttls += 1;
        let (is_absolute, scale) = (kind.starts_with("at_"), if kind.ends_with("millis") { 1000 } else { 1 });
        match (is_absolute, self.one_in(10)) {
            (true, true) => 1,
            (false, true) => 0,
            (true, false) => FIRST_DEADLINE * scale + self.rng.i64(0..4 * scale),
            (false, false) => (LEAST_TTL + self.ttls * 7919 % 100_003 * TTL_STEP) * scale,
        }
    }

    fn stream_id(&mut self, kind: &str) -> String {
        let recent = (self.last_id - self.rng.i64(0..30)).max(0);
        match kind {
            "next_id" => {
                self.last_id += i64::from(!self.one_in(6));
                self.last_id.to_string() + &self.pick("-0 -0 -1 -* ")
            }
            "id" => recent.to_string() + &self.pick("-0 -0 -1 "),
            _ if self.one_in(2) => self.pick("- +"),
            _ => self.pick("( ") + &self.stream_id("id"),
        }
    }
}

fn fixed_choices(kind: &str) -> &'static str {
    match kind {
        "junk" => JUNK,
        "db" => "0 1 2 2 16",
        "cursor" => "0 0 0 0 0 7",
        "glob" => "* n1* *:1 n? [hs]*:[^0] *\\:2 nothing",
        "kind" => "string hash set list zset stream",
        "lookup" => "# nosort string:* hash:*->n1 hash:*-> missing:*",
        "weighing" => "nosort weight:* weight:* weight:*->W missing:*",
        "timeout" => "0 0.001 0.002",
        "width" => "u1 u4 i5 u8 i8 i16 u32 i63 u63 i64 u64",
        "place" => "0 1 7 8 13 100 #0 #1 #9",
        "unit" => "m km KM mi ft",
        "length" => "0 1 500 800.5 20000 300000",
        "group" => "g1 g1 g2",
        "consumer" => "ann bob cy",
        "idle" => "0 0 0 1000000000000000",
        _ => panic!("no words of the kind {kind}"),
    }
}
