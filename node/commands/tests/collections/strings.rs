use slotwise_commands::Expiry;

use crate::bench::Bench;

#[test]
fn a_replayed_offset_may_pass_the_local_limit_but_not_every_limit() {
    let mut follower = Bench::new(Expiry::Ignore);
    follower.settings.max_string = 10;
    assert_eq!(follower.run("setrange k 99 v"), "100");
    assert_eq!(follower.run("setbit k 1599 1"), "0");
    assert!(follower.run("setrange k 99999999999999 v").contains("proto-max-bulk-len"));
    assert!(follower.run("setbit k 99999999999999 1").contains("bit offset"));
    assert!(follower.run("bitfield k set u8 99999999999999 1").contains("bit offset"));
    assert_eq!(follower.run("strlen k"), "200");
}
