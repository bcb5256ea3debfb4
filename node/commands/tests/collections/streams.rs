use slotwise_commands::Expiry;

use crate::bench::Bench;

/// A follower whose chunks have another size, as those of a Redis follower may.
fn pair() -> (Bench, Bench) {
    let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
    primary.settings.thresholds.stream_node_max_entries = 4;
    follower.settings.thresholds.stream_node_max_entries = 7;
    (primary, follower)
}

fn random_line(rng: &mut fastrand::Rng, now: i64) -> String {
    let id = format!("{}-0", now - rng.i64(0..20) * 10);
    let (member, count) = (format!("g{} c{}", rng.u8(..2), rng.u8(..3)), rng.u8(1..5));
    let group = &member[..2];
    match rng.u8(..24) {
        0 => format!("xadd s maxlen ~ {} * f v", rng.u8(5..30)),
        1 => format!("xtrim s minid ~ {id} limit 8"),
        2 => format!("xdel s {id}"),
        3 => format!("xgroup setid s {group} {id}"),
        4 => format!("xgroup delconsumer s {member}"),
        5 => format!("xack s {group} {id}"),
        6 => format!("xreadgroup group {member} noack streams s >"),
        7 => format!("xreadgroup group {member} count {count} streams s 0"),
        8 => format!("xclaim s {member} 30 {id} {id} idle 50 force lastid {id}"),
        9 => format!("xclaim s {member} 0 {id} justid retrycount {}", i64::MAX),
        10 | 11 => format!("xautoclaim s {member} 40 {id} count {count}"),
        12..16 => format!("xreadgroup group {member} count {count} streams s >"),
        _ => "xadd s * f v".into(),
    }
}

#[test]
fn a_follower_with_another_clock_ends_with_the_same_entries_and_groups() {
    let ((mut primary, mut follower), mut rng) = (pair(), fastrand::Rng::with_seed(1));
    for group in ["g0", "g1"] {
        primary.lead(&mut follower, &format!("xgroup create s {group} $ mkstream"));
    }
    for _ in 0..3000 {
        primary.now += 10;
        follower.now = primary.now + rng.i64(0..500);
        let line = random_line(&mut rng, primary.now);
        assert!(!primary.lead(&mut follower, &line).contains("ERR"), "{line}");
        follower.now = primary.now;
        for look in ["xrange s - +", "xinfo groups s", "xpending s g0 - + 1000", "xpending s g1 - + 1000"] {
            assert_eq!(follower.run(look), primary.run(look), "{look} after {line}");
        }
    }
}

#[test]
fn ids_keep_rising_when_the_clock_goes_back() {
    let mut bench = Bench::new(Expiry::Drop);
    assert_eq!(bench.run("xadd s * f v"), "1000-0");
    bench.now = 500;
    assert_eq!(bench.run("xadd s nomkstream maxlen 1 * f v"), "1000-1");
    assert_eq!(bench.effects.log, ["XADD s MAXLEN 1 1000-1 f v"]);
    assert_eq!(bench.effects.events, ["xadd", "xtrim"]);
    bench.run(&format!("xadd s 1000-{} f v", u64::MAX));
    assert!(bench.run("xadd s 1000-* f v").contains("equal or smaller"));
    assert_eq!(bench.run("xadd s * f v"), "1001-0");
}

#[test]
fn a_read_that_finds_nothing_logs_nothing() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("xgroup create s g $ mkstream");
    for log in [&["XGROUP CREATECONSUMER s g c"][..], &[]] {
        assert_eq!(bench.run("xreadgroup group g c streams s >"), "nil");
        assert_eq!(bench.effects.log, log);
    }
}

#[test]
fn a_limit_without_a_tilde_is_taken_only_from_a_primary() {
    let (mut primary, mut follower) = pair();
    assert!(primary.run("xadd s maxlen = 0 limit 5 1-1 f v").starts_with("ERR syntax error"));
    assert_eq!(follower.run("xadd s maxlen = 0 limit 5 1-1 f v"), "1-1");
}

#[test]
fn huge_counts_are_bounded_by_the_data() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("xadd s 1-1 f v");
    bench.run("xgroup create s g 0");
    assert_eq!(bench.run(&format!("xreadgroup group g a count {} streams s >", i64::MAX)), "s 1-1 f v");
    assert_eq!(bench.run(&format!("xautoclaim s g b 0 - count {} justid", i64::MAX / 16)), "0-0 1-1 ");
    assert_eq!(bench.run(&format!("xpending s g - + {}", i64::MAX)), "1-1 b 0 1");
}

#[test]
fn the_keys_of_a_read_are_found_past_a_consumer_called_streams() {
    let row = slotwise_commands::commands().into_iter().find(|row| row.spec.name == "xreadgroup").unwrap();
    let args: Vec<_> = "xreadgroup noack group g streams streams a b > >".split(' ').map(str::as_bytes).collect();
    let mut keys = Vec::new();
    row.spec.each_key(&args, |at, _| keys.push(args[at]));
    assert_eq!(keys, [b"a", b"b"]);
}

#[test]
fn a_count_of_entries_read_stops_where_a_follower_can_take_it() {
    let (mut primary, mut follower) = pair();
    let most_added = format!("xsetid s 1-1 entriesadded {}", i64::MAX);
    for line in ["xadd s 1-1 f v", most_added.as_str(), "xadd s 2-1 f v", "xgroup create s g 1-1"] {
        primary.lead(&mut follower, line);
    }
    assert_eq!(primary.lead(&mut follower, "xreadgroup group g c streams s >"), "s 2-1 f v");
    assert!(follower.run("xinfo groups s").contains(&format!("last-delivered-id 2-1 entries-read {}", i64::MAX)));
}
