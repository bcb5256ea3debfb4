//! Full syncs where the volume has little room for spools.

use slotwise_testkit::Relay;

use super::*;

/// With so many values, a follower no longer loads a sync beside its old data.
const MANY: usize = 18 * KEYS_A_MB;

#[test]
fn a_cache_syncs_although_its_spool_does_not_fit() {
    let options = "--volume-size 4mb --rdbcompression no";
    let (primary, follower) = (Node::start(options), Node::start(options));
    set(&follower, MANY..2 * MANY);
    set(&primary, 0..8 * KEYS_A_MB);
    follow(&follower, &primary);
    await_caught_up(&follower, &primary);
    assert_eq!(keys(&follower), 8 * KEYS_A_MB);
    assert!(follower.log().contains("no room to spool"));
}

#[test]
fn a_primary_spools_no_more_than_its_volume_allows() {
    let primary = Node::start("--volume-size 4mb --rdbcompression no");
    set(&primary, 0..24 * KEYS_A_MB);
    let (link, follower) = (Relay::to(primary.port()), Node::start(""));
    link.allow(1 << 10);
    follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", link.port));
    wait_until("it spools", || number(&primary, "volume_free_bytes") < 2 * MB);
    let overflows = || number(&primary, "volume_free_bytes") < MB;
    assert!(!slotwise_testkit::happens_within(std::time::Duration::from_secs(1), overflows));
    link.open();
    await_caught_up(&follower, &primary);
    assert_eq!(keys(&follower), 24 * KEYS_A_MB);
}

#[test]
fn a_follower_whose_unspooled_sync_breaks_off_goes_back_to_its_files() {
    let Some(follower) = start_on(FileSystem::Tmpfs, 16 * MB, "--appendonly yes") else { return };
    let zeros = (0..MANY).map(|number| format!("SETRANGE old{number} {VALUE_SIZE} x"));
    assert!(follower.client().pipeline(zeros).iter().all(|reply| !reply.starts_with('-')));
    super::full::fill(&follower);
    let primary = Node::start("--rdbcompression no");
    set(&primary, 0..4 * KEYS_A_MB);

    let link = Relay::to(primary.port());
    link.allow(6 << 20);
    follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", link.port));
    wait_until("it loads the second transfer", || info(&follower, "loading") == "1");
    link.refuse_connections();
    link.cut();
    wait_until("it has its old keys", || follower.run("DBSIZE") == MANY.to_string());
}

#[test]
fn a_follower_writes_a_new_base_that_does_not_fit_beside_its_old_files() {
    let Some(mut follower) = start_on(FileSystem::Tmpfs, 16 * MB, AOF) else { return };
    for _ in 0..4 {
        set(&follower, MANY..MANY + KEYS_A_MB);
    }
    super::full::fill(&follower);
    let primary = Node::start(AOF);
    set(&primary, 0..2 * KEYS_A_MB);
    follow(&follower, &primary);
    wait_until("it has synced", || follower.run("DBSIZE") == (2 * KEYS_A_MB).to_string());
    await_caught_up(&follower, &primary);
    crash_and_restart(&mut follower);
    assert_eq!(keys(&follower), 2 * KEYS_A_MB);
}
