//! The store's count of its bytes, against the allocator's, and `CLUSTER SLOT-STATS`.

use slotwise_testkit::{Client, Frame, Node, cluster, wait_until};

fn serving(options: &str) -> Node {
    let node = Node::start(&format!("--cluster-enabled yes --enable-debug-command yes {options}"));
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || cluster::cluster_info(&node, "cluster_state") == "ok");
    node
}

fn slot_bytes(client: &mut Client) -> f64 {
    let reply = client.call(&["CLUSTER", "SLOT-STATS", "ORDERBY", "memory-bytes", "LIMIT", "1"]).unwrap();
    let Frame::Array(rows) = reply else { panic!("{reply:?}") };
    let row = slotwise_testkit::render(&rows[0]);
    row.trim_end_matches(']').rsplit(' ').next().unwrap().parse().unwrap()
}

fn allocated(client: &mut Client) -> f64 {
    client.info("used_memory").unwrap().parse().unwrap()
}

/// Mostly short, with a long one now and then.
fn skewed(number: usize) -> String {
    "v".repeat(if number % 499 == 7 { 20_000 } else { 1 + number * 7 % 40 })
}

fn many(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

/// A name, a count of rounds, and the commands of one round. All keys are in one slot.
type Load = (&'static str, usize, fn(usize) -> Vec<String>);

const LOADS: [Load; 12] = [
    ("strings", 300, |n| vec![format!("MSET {}", many(50, |m| format!("{{t}}{n}:{m} {}", skewed(n * 50 + m))))]),
    ("grown strings", 1500, |n| vec![format!("APPEND {{t}}{} {}", n % 100, "v".repeat(700))]),
    ("small hashes", 600, |n| vec![format!("HSET {{t}}{n} {}", many(10 + n % 50, |m| format!("f{m} {m:050}")))]),
    ("a hash", 300, |n| vec![format!("HSET {{t}} {}", many(50, |m| format!("{n}:{m} {}", skewed(n * 50 + m))))]),
    ("fields with TTLs", 300, |n| {
        vec![format!("HSETEX {{t}} EX {} FIELDS 50 {}", 9000 + n, many(50, |m| format!("{n}:{m} {m:030}")))]
    }),
    ("a set", 300, |n| vec![format!("SADD {{t}} {}", many(100, |m| format!("member:{n}:{m}")))]),
    ("a thinned set", 400, |n| match n.checked_sub(200) {
        None => vec![format!("SADD {{t}} {}", many(100, |m| format!("{n:0100}:{m}")))],
        Some(n) => vec![format!("SREM {{t}} {}", many(60, |m| format!("{n:0100}:{m}")))],
    }),
    ("a sorted set", 200, |n| {
        vec![format!("ZADD {{t}} {}", many(50, |m| format!("{} {n}:{m}{}", n * m % 977, skewed(n * 50 + m))))]
    }),
    ("a list", 300, |n| vec![format!("LPUSH {{t}} {}", many(50, |m| skewed(n * 50 + m) + &"v".repeat(m / 49 * 2100)))]),
    ("small lists", 800, |n| vec![format!("RPUSH {{t}}{n} {}", many(5 + n % 60, |m| format!("{m:030}")))]),
    ("small streams", 1500, |n| vec![format!("XADD {{t}}{} * name {n:0400}", n % 500)]),
    ("a stream with groups", 1000, |n| match n.checked_sub(980) {
        None => vec![format!("XADD {{t}} * name {}", skewed(n))],
        Some(n) => {
            let reads = (0..n).map(|m| format!("XREADGROUP GROUP g{n} c{m} COUNT 70 STREAMS {{t}} >"));
            [format!("XGROUP CREATE {{t}} g{n} 0")].into_iter().chain(reads).collect()
        }
    }),
];

#[test]
fn each_type_counts_what_the_allocator_hands_out_and_no_more_after_loading() {
    // With one worker, the allocator's count is exact on the thread that reads it.
    let node = serving("--threads 1 --latency-tracking no --slowlog-log-slower-than -1");
    let mut client = node.client();
    let mut faults = Vec::new();
    for (name, rounds, commands) in LOADS {
        // A database's own tables come with its first key, and belong to no slot.
        client.pipeline(["FLUSHALL", "SET k v EX 100", "DEL k"].map(String::from));
        wait_until("the keys are freed", || client.info("lazyfree_pending_objects").unwrap() == "0");
        let empty = allocated(&mut client);
        let mut writer = node.client();
        for lines in Vec::from_iter((0..rounds).flat_map(commands)).chunks(20) {
            let replies = writer.pipeline(lines.to_vec());
            assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None, "{name}");
        }
        drop(writer);
        wait_until("the writer's buffers are gone", || client.info("connected_clients").unwrap() == "1");
        let real = allocated(&mut client) - empty;
        let counted = slot_bytes(&mut client);
        client.ok("DEBUG RELOAD");
        let loaded = slot_bytes(&mut client);
        println!("{name}: {real} allocated, {counted} counted, {loaded} after loading");
        if !(0.95..1.05).contains(&(counted / real)) || loaded > counted * 1.001 {
            faults.push(name);
        }
    }
    assert_eq!(faults, [""; 0]);
}

#[test]
fn buffers_do_not_count_against_maxmemory() {
    let node = Node::start("--maxmemory 6mb");
    let mut client = node.client();
    client.run("SETRANGE large 999999 v");
    let mut queuer = node.client();
    queuer.ok("MULTI");
    let replies = queuer.pipeline((0..100).map(|_| format!("ECHO {}", "v".repeat(100_000))));
    assert!(replies.iter().all(|reply| reply == "QUEUED"));
    assert!(allocated(&mut client) > 10e6);
    client.ok("SET k v");
}

#[test]
fn slot_stats_lists_and_ranks_the_slots_of_the_shard() {
    let node = serving("--cluster-require-full-coverage no");
    let mut client = node.client();
    let [in_2, in_70] = [2, 70].map(cluster::key_in);
    client.ok(&format!("MSET {{{in_2}}}a 1 {{{in_2}}}b 2"));
    client.run(&format!("SETRANGE {in_70} 50000 v"));
    client.ok("CLUSTER DELSLOTS 3");
    let mut stats = |words: &str| client.run(&format!("CLUSTER SLOT-STATS {words}"));
    let empty = |slot| format!("[{slot}, [key-count, 0, memory-bytes, 0]]");

    assert_eq!(stats("SLOTSRANGE 3 5"), format!("[{}, {}]", empty(4), empty(5)));
    assert_eq!(stats("SLOTSRANGE 0 16383").matches("key-count").count(), 16383);
    assert_eq!(stats("ORDERBY key-count").matches("key-count").count(), 16);
    assert_eq!(stats("orderby KEY-COUNT asc limit 2"), format!("[{}, {}]", empty(0), empty(1)));
    assert!(stats("ORDERBY key-count LIMIT 1").starts_with("[[2, [key-count, 2, memory-bytes, "));
    assert!(stats("ORDERBY memory-bytes LIMIT 1 DESC").starts_with("[[70, [key-count, 1, memory-bytes, 53"));
    for (words, cause) in [
        ("SLOTSRANGE 3 1", "Start slot number 3 is greater than end slot number 1"),
        ("SLOTSRANGE 1 16384", "Invalid or out of range slot"),
        ("SLOTSRANGE 1", "wrong number of arguments"),
        ("ORDERBY cpu-usec", "does not measure 'cpu-usec'"),
        ("ORDERBY size", "Unrecognized sort metric"),
        ("ORDERBY key-count LIMIT 0", "Limit has to lie in between"),
        ("ORDERBY key-count LIMIT", "syntax error"),
        ("ORDERBY key-count ASC DESC", "Multiple filters"),
    ] {
        assert!(stats(words).contains(cause), "{words}");
    }
    client.run(&format!("DEL {in_70}"));
    client.run("HELLO 3");
    assert_eq!(client.run("CLUSTER SLOT-STATS SLOTSRANGE 70 70"), "[[70, {key-count: 0, memory-bytes: 0}]]");
}
