use slotwise_commands::Expiry;

use crate::bench::{Bench, numbered};

#[test]
fn only_a_primary_caches_a_count_and_it_logs_that_once() {
    let mut bench = Bench::new(Expiry::Drop);
    bench.run("pfadd h a b c");
    for (expiry, log) in [(Expiry::Hide, &[][..]), (Expiry::Drop, &["pfcount h"]), (Expiry::Drop, &[])] {
        bench.expiry = expiry;
        assert_eq!(bench.run("pfcount h"), "3");
        assert_eq!(bench.effects.log, log);
    }
}

#[test]
fn a_follower_gets_just_the_elements_that_went_in_before_damage_showed() {
    let (mut primary, mut follower) = (Bench::new(Expiry::Drop), Bench::new(Expiry::Ignore));
    primary.lead(&mut follower, "pfadd h");
    // The one run of zeros now ends a little before the last register.
    primary.lead(&mut follower, "setrange h 16 z");
    let reply = primary.lead(&mut follower, &format!("pfadd h {}", numbered(200, |number| number.to_string())));
    assert!(reply.starts_with("INVALIDOBJ"));
    assert!(primary.run("pfdebug decode h").contains("v:"));
    assert_eq!(follower.run("pfdebug decode h"), primary.run("pfdebug decode h"));
}

#[test]
fn the_self_test_passes() {
    assert_eq!(Bench::new(Expiry::Drop).run("pfselftest"), "OK");
}
