use slotwise_commands::Expiry;

use crate::bench::Bench;

#[test]
fn patterns_must_stay_in_the_slot_and_within_the_users_rights() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.settings.cluster = true;
    bench.run("rpush {a}list 1 2");
    bench.run("mset {a}1 9 {a}2 8");
    assert_eq!(bench.run("sort {a}list by {a}* get # get {a}*"), "2 8 1 9");
    for pattern in ["*", "{b}*", "*{a}", "{a*}", "{}{a}*"] {
        assert!(bench.run(&format!("sort {{a}}list by {pattern}")).contains("denied in Cluster mode"), "{pattern}");
    }
    bench.may_read_any_key = false;
    assert!(bench.run("sort {a}list get {a}*").contains("insufficient ACL permissions"));
    assert_eq!(bench.run("sort {a}list by nosort desc"), "2 1");
}

#[test]
fn a_result_that_patterns_made_is_logged_as_it_is() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("sadd s c a b");
    bench.run("set weight:a 1");
    assert_eq!(bench.run("sort s by weight:* alpha store out"), "3");
    assert_eq!(bench.effects.log, ["DEL out", "RPUSH out b c a"]);
}

#[test]
fn a_follower_keeps_a_result_stored_over_an_expired_key() {
    for expiring in ["set out old px 5", "hsetex out px 5 fields 1 a 1"] {
        let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
        primary.lead(&mut follower, "rpush l 2 1");
        primary.lead(&mut follower, expiring);
        primary.now += 10;
        assert_eq!(primary.lead(&mut follower, "sort l get # store out"), "2");
        assert_eq!(follower.run("lrange out 0 -1"), "1 2", "{expiring}");
    }
}
