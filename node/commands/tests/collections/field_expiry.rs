use std::collections::BTreeMap;

use slotwise_commands::Expiry;

use crate::bench::{Bench, numbered};

#[test]
fn a_lookup_removes_expired_fields_and_with_the_last_the_key() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("hsetex h px 10 fields 2 a 1 b 2");
    assert_eq!(bench.effects.log, ["HSET h a 1 b 2", "HPEXPIREAT h 1010 FIELDS 2 a b"]);
    bench.run("hpexpire h 20 gt fields 2 b absent");
    assert_eq!(bench.effects.log, ["HPEXPIREAT h 1020 FIELDS 1 b"]);
    bench.now = 1010;
    assert_eq!(bench.run("hlen h"), "2");
    bench.now = 1011;
    assert_eq!(bench.run("hgetall h"), "b 2");
    assert_eq!([&bench.effects.events[..], &bench.effects.log[..]], [["hexpired"], ["HDEL h a"]]);
    bench.now = 1021;
    assert_eq!(bench.run("exists h"), "0");
    assert_eq!(bench.effects.events, ["hexpired", "del"]);
    assert_eq!(bench.effects.log, ["DEL h"]);
}

#[test]
fn a_follower_hides_expired_fields_until_its_primary_decides() {
    let mut follower = Bench::new(Expiry::Hide);
    follower.run("hsetex h px 10 fields 1 a 1");
    follower.run("hsetex h px 20 fields 1 b 2");
    follower.now = 1015;
    let replies = [("hlen h", "1"), ("hmget h a b", "nil 2"), ("hscan h 0", "0 b 2"), ("hrandfield h -2", "b b")];
    replies.into_iter().for_each(|(line, reply)| assert_eq!(follower.run(line), reply));
    follower.now = 1025;
    assert_eq!(follower.run("exists h"), "0");
    follower.expiry = Expiry::Ignore;
    assert_eq!(follower.run("hpersist h fields 2 a b"), "1 1");
}

/// So many fields expire at once that lookups leave some behind, which no command may then see or build on.
#[test]
fn fields_left_over_from_a_mass_expiry_are_never_seen_and_the_follower_keeps_up() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
    let mut model = BTreeMap::from([("lasting".to_string(), 0)]);
    primary.lead(&mut follower, "hset h lasting 0");
    for _ in 0..12 {
        let pairs = numbered(3000, |name| format!("{name} 7"));
        primary.lead(&mut follower, &format!("hsetex h px 5 fields 3000 {pairs}"));
        model.retain(|name, _| name == "lasting");
        primary.now += 10;
        for _ in 0..8 {
            let name = rng.u32(..3000).to_string();
            let (line, value) = match (rng.u8(..6), model.get(&name).copied()) {
                (0, old) => (format!("hincrby h {name} 1"), Some(old.unwrap_or(0) + 1)),
                (1, old) => (format!("hsetnx h {name} 1"), old.or(Some(1))),
                (2, _) => (format!("hsetex h keepttl fields 1 {name} 1"), Some(1)),
                (3, old) => (format!("hpersist h fields 1 {name}"), old),
                (4, old) => (format!("hgetex h px 1000 fields 1 {name}"), old),
                _ => (format!("hdel h {name}"), None),
            };
            primary.lead(&mut follower, &line);
            assert!(primary.effects.log.iter().all(|line| line.len() < 2000), "a lookup removes only a batch");
            _ = if let Some(value) = value { model.insert(name, value) } else { model.remove(&name) };
        }
        let names = numbered(model.len(), |index| model.keys().nth(index).unwrap().clone());
        let values = numbered(model.len(), |index| model.values().nth(index).unwrap().to_string());
        assert_eq!(primary.lead(&mut follower, "hlen h"), model.len().to_string());
        (0..12).for_each(|_| assert_eq!(primary.lead(&mut follower, &format!("hmget h {names}")), values));
        assert_eq!(follower.sorted("hgetall h"), primary.sorted("hgetall h"));
    }
}

#[test]
fn keys_leaves_out_a_hash_whose_fields_have_all_expired() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("hsetex gone px 10 fields 1 a 1");
    bench.run("hsetex kept px 10 fields 1 a 1");
    bench.run("hset kept b 2");
    assert_eq!(bench.sorted("keys *"), ["gone", "kept"]);
    bench.now += 11;
    assert_eq!(bench.run("keys *"), "kept");
}
