use std::collections::HashSet;

use slotwise_commands::Expiry;

use crate::bench::{Bench, numbered};

#[test]
fn every_kind_of_pop_is_logged_as_a_plain_one() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("zadd z 1 a 2 b 3 c 4 d");
    assert_eq!(bench.run("bzpopmin absent z 0"), "z a 1");
    assert_eq!(bench.effects.log, ["ZPOPMIN z"]);
    assert_eq!(bench.run(&format!("bzmpop 0 2 absent z max count {}", i64::MAX)), "z d 4 c 3 b 2");
    assert_eq!(bench.effects.log, ["ZPOPMAX z 3"]);
    assert_eq!(bench.effects.events, ["zpopmax", "del"]);
}

#[test]
fn a_follower_with_another_encoding_agrees_on_names_among_unequal_scores() {
    let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
    follower.settings.thresholds.zset_max_listpack_entries = 0;
    primary.lead(&mut follower, &format!("zadd z {}", numbered(100, |n| format!("{} m{}", n * 37 % 100, n))));
    for line in ["zrangestore copy z - [m5 bylex", "zrangestore copy z [x + bylex", "zremrangebylex z - [m8"] {
        primary.lead(&mut follower, line);
        for look in ["zrange z 0 -1 withscores", "zrange copy 0 -1 withscores"] {
            assert_eq!(follower.run(look), primary.run(look), "{line}");
        }
    }
}

#[test]
fn random_members_are_distinct_and_a_huge_count_is_refused() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run(&format!("zadd z {}", numbered(600, |number| format!("{number} m{number}"))));
    for (count, expected) in [(1, 1), (100, 100), (599, 599), (i64::MAX, 600)] {
        assert_eq!(HashSet::<String>::from_iter(bench.sorted(&format!("zrandmember z {count}"))).len(), expected);
    }
    assert!(bench.run("zrandmember z -9223372036854775807").starts_with("ERR the reply to this count would exceed"));
}

#[test]
fn a_stored_search_is_logged_as_its_result() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("geoadd g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania");
    assert_eq!(bench.run("geosearchstore near g bypolygon 3 12 37 14 37 13 42"), "1");
    assert_eq!(bench.effects.log, ["DEL near", "ZADD near 3479099956230698 Palermo"]);
    assert_eq!(bench.run("georadius g 0 0 1 m store near"), "0");
    assert_eq!(bench.effects.log, ["DEL near"]);
    assert_eq!(bench.effects.events, ["del"]);
}
