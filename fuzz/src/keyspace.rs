//! The commands that work on keys, one to a line, on a keyspace that has a value of each type.

use std::collections::HashMap;
use std::sync::LazyLock;

use slotwise_commands::{Args, Class, Command, Expiry, Keyspace, Observer, Settings, commands};
use slotwise_protocol::resp::{Framer, Reply};
use slotwise_store::{Access, DbIndex, Entry, Key, Store, Thresholds, Usage};

const NOW: i64 = 1_700_000_000_000;
const SETUP: &str = "\
SET string 10
PFADD sketch a b c
RPUSH list a b c 1 2 3
SADD set 1 2 3
SADD words a b c d e f
ZADD sorted 1 a 2 b 3 c
GEOADD places 13 38 a 15 37 b 14 36 c 12 35 d 11 34 e
HSET hash a 1 b 2 c 3
HSET fields a 1 b 2 c 3 d 4 e 5
HEXPIRE fields 100 FIELDS 1 a
XADD stream 1-1 a 1
XADD stream 2-1 a 1 b 2
XGROUP CREATE stream group 0
XREADGROUP GROUP group consumer COUNT 1 STREAMS stream >";

static TABLE: LazyLock<HashMap<&str, Command>> =
    LazyLock::new(|| commands().into_iter().map(|row| (row.spec.name, row)).collect());

struct Nobody;

impl Observer for Nobody {
    fn modified(&mut self, _: DbIndex, _: &[u8]) {}
    fn notify(&mut self, _: DbIndex, _: Class, _: &str, _: &[u8]) {}
    fn propagate(&mut self, _: DbIndex, _: &Args) {}
    fn flushing(&mut self, _: &mut Access, _: Option<DbIndex>) {}
    fn swapping(&mut self, _: &mut Access, _: DbIndex, _: DbIndex) {}
}

/// Small, so that short inputs reach the large encodings.
pub fn thresholds() -> Thresholds {
    Thresholds {
        hash_max_listpack_entries: 4,
        list_max_listpack_size: 4,
        set_max_intset_entries: 4,
        set_max_listpack_entries: 4,
        zset_max_listpack_entries: 4,
        stream_node_max_entries: 3,
        ..Thresholds::default()
    }
}

/// A store with many parts, each of which is cheap to start.
pub struct Data(Store);

impl Data {
    pub fn empty() -> Self {
        Self(Store::new(2))
    }

    pub fn sample() -> Self {
        let data = Self::empty();
        assert!(data.run(SETUP.as_bytes()));
        data
    }

    pub fn insert(&self, entry: Entry) {
        let name = entry.key().to_vec();
        let key = Key::new(&name);
        self.0.access().focus(key.slot).db_or_new(0).insert(key, entry);
    }

    pub fn entries(&self) -> Vec<Entry> {
        let (mut access, mut entries) = (self.0.access(), Vec::new());
        access.span();
        access.each_part(|part| part.dbs().for_each(|(_, db)| entries.extend(db.iter().cloned())));
        entries
    }

    /// Says whether every line named a command and had enough words for it.
    pub fn run(&self, lines: &[u8]) -> bool {
        let (thresholds, usage) = (thresholds(), Usage::default());
        let settings =
            Settings { thresholds, usage, max_string: 4096, databases: 2, cluster: false, field_deadlines: true };
        let (mut access, mut all_ran) = (self.0.access(), true);
        access.span();
        for (line, now) in lines.split(|&byte| byte == b'\n').take(20).zip(NOW..) {
            let args: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let name =
                |words: usize| String::from_utf8_lossy(&args[..words.min(args.len())].join(&b'|')).to_lowercase();
            let row = TABLE.get(&*name(2)).or_else(|| TABLE.get(&*name(1))).filter(|row| row.spec.takes(args.len()));
            let Some((spec, handler)) = row.and_then(|row| Some((&row.spec, row.handler?))) else {
                all_ran = false;
                continue;
            };
            spec.each_key(&args, |at, _| assert!(at < args.len()));
            let (mut reply, mut nobody) = (Reply::default(), Nobody);
            let mut keyspace = Keyspace::new(&mut access, &mut nobody, &settings, 0, now, Expiry::Drop);
            if !asks_for_many_picks(spec.name, &args) && keyspace.run(spec, handler, &args, &mut reply).is_ok() {
                assert_eq!(Framer::default().measure(reply.as_bytes()), Ok(reply.len()), "it is one whole reply");
            }
        }
        all_ran
    }
}

/// A negative count asks for a reply of that length, which has a limit of its own far above that of the allocator here.
fn asks_for_many_picks(name: &str, args: &Args) -> bool {
    name.contains("rand") && args.get(2).is_some_and(|count| count.starts_with(b"-") && count.len() > 4)
}

/// Each command as its usage gives it, with all options and with none, and with plausible words for the rest.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut rows: Vec<_> = TABLE.values().filter(|row| row.handler.is_some()).map(|row| &row.spec).collect();
    rows.sort_by_key(|spec| spec.name);
    let mut seeds = Vec::new();
    for spec in rows {
        let key = match spec.group {
            "sorted-set" => "sorted",
            "geo" => "places",
            "hyperloglog" => "sketch",
            "hash" => "fields",
            group @ ("list" | "set" | "stream") => group,
            _ => "string",
        };
        let word = |word: &'static str| match word.trim_matches(['[', ']']) {
            "key" | "source" | "destination" | "key1" | "key2" => key,
            "member" | "field" | "element" | "pivot" => "a",
            word if word == "group" || word == "consumer" || word.starts_with(char::is_uppercase) => word,
            _ => "1",
        };
        let required = spec.usage.split('[').next().unwrap_or_default();
        for (usage, choice) in [(required, 0), (spec.usage, 0), (spec.usage, 1), (spec.usage, 2)] {
            let words = usage.split_whitespace().filter(|word| !word.starts_with("..."));
            let words = words.filter_map(|word| word.split('|').cycle().nth(choice)).map(word);
            let line: Vec<_> = spec.name.split('|').chain(words).collect();
            seeds.extend(spec.takes(line.len()).then(|| line.join(" ").into_bytes()));
        }
    }
    let extremes = "SET string 9223372036854775807\nINCRBY string -9223372036854775808\nINCRBYFLOAT string 1e308\n\
        XADD stream 18446744073709551615-18446744073709551615 a 1\nZADD sorted -inf a +inf b\nLRANGE list -1 4294967296";
    seeds.push(extremes.into());
    seeds.dedup();
    seeds
}

pub fn check(input: &[u8]) -> bool {
    let data = Data::sample();
    let all_ran = data.run(input);
    data.entries().iter().for_each(crate::rdb::check_round_trip);
    all_ran
}
