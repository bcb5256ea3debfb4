//! Full syncs over links that are slow or break, and with disks that fail.

use std::process::Command;

use super::*;

/// More than a follower loads beside its old data.
const LARGE: usize = 20;

#[test]
fn a_sync_over_a_slow_link_ends_under_steady_writes_and_holds_no_memory() {
    for is_diskless in ["yes", "no"] {
        let primary = Node::start(&format!("--repl-diskless-sync {is_diskless}"));
        let (follower, relay) = (Node::start(""), Relay::to(primary.port()));
        fill(&primary, 24);
        primary.client().ok("CONFIG SET client-output-buffer-limit 'replica 16mb 0 0'");
        let resting = number(&primary, "used_memory");
        let await_spooled =
            || wait_until("what waits is on disk", || number(&primary, "used_memory") < resting + (10 << 20));
        relay.allow(100_000);
        follow(&follower, relay.port);
        wait_until("the transfer has begun", || relay.is_stalled());
        // Three times the output limit is written for each megabyte that the link carries.
        for round in 0..2 {
            // One burst above the limit would race the thread that spools it.
            for _ in 0..6 {
                fill(&primary, 4);
                await_spooled();
            }
            scribble(&mut primary.client(), round, 200);
            relay.allow(500_000);
            wait_until("the link has carried its share", || relay.is_stalled());
        }
        await_spooled();
        let writer = Writer::scribbling(&primary);
        relay.open();
        await_log(&primary, "succeeded");
        writer.stop();
        assert_copy(&primary, &follower);
        assert_eq!((syncs(&primary), filled_keys(&follower)), ([1, 0], "384".into()));
        assert_eq!(primary.dir().read_dir().unwrap().count(), 1, "only the log is left");
    }
}

#[test]
fn a_transfer_that_breaks_leaves_the_old_data() {
    for megabytes in [0, LARGE] {
        let (primary, follower) = (Node::start(""), Node::start(""));
        let relay = Relay::to(primary.port());
        fill(&primary, 4);
        fill(&follower, megabytes);
        scribble(&mut primary.client(), 1, 200);
        scribble(&mut follower.client(), 2, 200);
        let (old, mut watcher) = (contents(&follower), follower.client());
        watcher.pipeline(["SELECT 3", "WATCH big0", "MULTI"].map(String::from));
        relay.allow(3 << 20);
        follow(&follower, relay.port);
        wait_until("the transfer has stalled", || relay.is_stalled());
        await_field(&follower, "async_loading", "1");
        assert_eq!(field(&follower, "master_sync_in_progress"), "1");
        relay.cut();
        await_log(&follower, "is down");
        assert_eq!((contents(&follower), filled_keys(&follower)), (old, (megabytes * 16).to_string()));
        relay.cut();
        relay.open();
        assert_copy(&primary, &follower);
        assert_eq!([filled_keys(&follower), watcher.run("EXEC")], ["64", "nil"]);
        assert_eq!(field(&follower, "async_loading"), "0");
    }
}

#[test]
fn data_that_cannot_be_loaded_leaves_the_old_data() {
    let (primary, follower) = (Node::start(""), Node::start("--databases 4"));
    primary.client().pipeline(["SELECT 9", "SET k v"].map(String::from));
    fill(&follower, LARGE);
    follow(&follower, primary.port());
    await_log(&follower, "database 9");
    assert_eq!(filled_keys(&follower), "320");
}

#[test]
fn a_promotion_during_the_transfer_keeps_the_old_data() {
    let (primary, follower) = (Node::start(""), Node::start("--key-load-delay 20000"));
    let relay = Relay::to(primary.port());
    fill(&primary, 4);
    fill(&follower, LARGE);
    relay.allow(1 << 20);
    follow(&follower, relay.port);
    wait_until("the transfer has stalled", || relay.is_stalled());
    await_field(&follower, "master_sync_in_progress", "1");
    follower.client().ok("REPLICAOF NO ONE");
    relay.open();
    await_field(&primary, "connected_slaves", "0");
    assert_eq!(filled_keys(&follower), "320");

    follow(&follower, primary.port());
    wait_until("it is loading", || follower.run("DBSIZE").starts_with("-LOADING"));
    await_copy(&primary, &follower);
    assert_eq!(filled_keys(&follower), "64");
}

#[test]
fn a_primary_without_a_disk_syncs_at_the_followers_pace() {
    let mut primary = Node::prepare(slotwise_testkit::Program::Slotwise, "--dir gone");
    std::fs::create_dir(primary.dir().join("gone")).unwrap();
    primary.launch();
    std::fs::remove_dir(primary.dir().join("gone")).unwrap();
    fill(&primary, 24);
    let (follower, relay) = (Node::start(""), Relay::to(primary.port()));
    relay.allow(100_000);
    follow(&follower, relay.port);
    wait_until("the transfer has begun", || relay.is_stalled());
    let mut client = primary.client();
    for key in 0..8 {
        client.call(&["SET", &format!("late{key}"), &"v".repeat(1 << 19)]).unwrap();
    }
    await_log(&primary, "wait in memory");
    relay.open();
    assert_copy(&primary, &follower);
    assert_eq!((syncs(&primary), filled_keys(&follower)), ([1, 0], "384".into()));
}

#[test]
fn followers_that_ask_together_are_all_served_and_one_may_leave() {
    let primary = Node::start("--rdb-key-save-delay 2000");
    scribble(&mut primary.client(), 1, 500);
    let writer = Writer::scribbling(&primary);
    let mut followers = [(); 4].map(|()| Node::start(""));
    followers.iter().for_each(|follower| follow(follower, primary.port()));
    await_field(&primary, "connected_slaves", "4");
    followers[2].kill();
    followers.swap(2, 3);
    followers[..3].iter().for_each(|follower| await_field(follower, "master_link_status", "up"));
    writer.stop();
    followers[..3].iter().for_each(|follower| assert_copy(&primary, follower));
}

#[test]
fn redis_cli_fetches_the_data_or_only_the_functions() {
    let primary = Node::start("");
    scribble(&mut primary.client(), 1, 100);
    let keys = contents(&primary).len();
    for (option, expected) in [("--rdb", keys), ("--functions-rdb", 0)] {
        let file = primary.dir().join("fetched.rdb");
        let fetch = Command::new("redis-cli").args(["-p", &primary.port().to_string(), option]).arg(&file).output();
        assert!(fetch.unwrap().status.success());
        let check = Command::new("redis-check-rdb").arg(&file).output().unwrap();
        assert!(String::from_utf8_lossy(&check.stdout).contains(&format!("] {expected} keys read")), "{check:?}");
    }
}
