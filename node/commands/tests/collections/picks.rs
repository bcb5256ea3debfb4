use std::collections::{HashMap, HashSet};

use slotwise_commands::Expiry;

use crate::bench::{Bench, numbered};

#[test]
fn picks_are_distinct_members_and_about_even() {
    fastrand::seed(1);
    for (size, count) in [(10, 1), (10, 7), (600, 100), (600, 400), (10, -50), (600, -100)] {
        let (mut bench, mut picked) = (Bench::new(Expiry::Drop), HashMap::<_, usize>::new());
        bench.run(&format!("sadd s {}", numbered(size, |number| format!("m{number}"))));
        let wanted = isize::unsigned_abs(count);
        for _ in 0..size * 100 / wanted {
            let picks = bench.sorted(&format!("srandmember s {count}"));
            assert_eq!(picks.len(), wanted);
            assert!(count < 0 || picks.iter().collect::<HashSet<_>>().len() == wanted);
            picks.into_iter().for_each(|pick| *picked.entry(pick).or_default() += 1);
        }
        assert_eq!(picked.len(), size);
        assert!(picked.values().all(|times| (35..180).contains(times)), "{size} {count}: {picked:?}");
    }
}

#[test]
fn a_huge_count_is_refused_or_bounded_by_the_data() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("sadd s a");
    bench.run("rpush l a");
    bench.run(&format!("hset h a {}", "v".repeat(1 << 20)));
    for line in ["srandmember s -9223372036854775807", "hrandfield h -999999999", "hrandfield h -99999 withvalues"] {
        assert!(bench.run(line).starts_with("ERR the reply to this count would exceed"), "{line}");
    }
    for start in ["srandmember s", "hrandfield h", "spop s", "lpop l"] {
        assert_eq!(bench.run(&format!("{start} {}", i64::MAX)), "a");
    }
}

#[test]
fn a_follower_loses_the_members_that_were_popped() {
    let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
    primary.lead(&mut follower, &format!("sadd s {}", numbered(3000, |number| number.to_string())));
    for (line, left) in [("spop s", 2999), ("spop s 9", 2990), ("spop s 2500", 490), ("spop s 500", 0)] {
        primary.lead(&mut follower, line);
        assert_eq!(follower.sorted("smembers s"), primary.sorted("smembers s"));
        assert_eq!(follower.run("scard s"), left.to_string());
    }
}
