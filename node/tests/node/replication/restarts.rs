//! Resuming after a restart.

use super::*;

const FILES: [&str; 2] = ["--save '3600 1'", "--appendonly yes"];

#[test]
fn after_a_clean_restart_of_either_side_a_partial_resync_is_enough() {
    for files in FILES {
        let mut primary = Node::start(files);
        let (mut follower, mut client) = (follower_of(&primary, files), primary.client());
        scribble(&mut client, 1, 300);
        client.ok("SELECT 2");
        client.ok("SET before 1");
        await_copy(&primary, &follower);
        assert!(follower.terminate().success());
        client.ok("SET meanwhile 1");
        follower.launch();
        assert_copy(&primary, &follower);
        assert_eq!(syncs(&primary), [1, 1], "{files}");

        for round in 2..4 {
            scribble(&mut primary.client(), round, 300);
            primary.client().ok("SET fleeting 1 PX 1");
            assert!(primary.terminate().success());
            primary.launch();
            scribble(&mut primary.client(), round + 2, 300);
            assert_copy(&primary, &follower);
            assert_eq!(syncs(&primary), [0, 1], "{files}");
            wait_until("both have dropped the expired key", || primary.run("DBSIZE") == follower.run("DBSIZE"));
        }
    }
}

#[test]
fn a_rolling_restart_with_failovers_copies_no_data() {
    for files in FILES {
        let mut primary = Node::start(files);
        let mut follower = follower_of(&primary, files);
        follower.options.drain(..3);
        for round in 0..3 {
            scribble(&mut primary.client(), round, 200);
            primary.client().ok("FAILOVER");
            std::mem::swap(&mut primary, &mut follower);
            await_copy(&primary, &follower);
            assert!(follower.terminate().success());
            scribble(&mut primary.client(), round + 10, 200);
            // As in a cluster, it learns its role only after it has loaded.
            follower.launch();
            follow(&follower, primary.port());
            assert_copy(&primary, &follower);
            assert_eq!(syncs(&primary), [0, 2], "{files}");
        }
    }
}

#[test]
fn a_primary_that_has_lost_writes_does_not_reuse_their_offsets() {
    let mut primary = Node::start("");
    let follower = follower_of(&primary, "");
    primary.client().ok("SET k saved");
    primary.client().ok("SAVE");
    primary.client().ok("SET lost 1");
    await_copy(&primary, &follower);
    let id = field(&primary, "master_replid");
    follower.freeze();
    primary.kill();
    primary.launch();
    scribble(&mut primary.client(), 1, 100);
    assert_ne!(field(&primary, "master_replid"), id);
    follower.thaw();
    assert_copy(&primary, &follower);
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn with_an_aof_either_side_resumes_after_being_killed_under_writes() {
    let options = "--appendonly yes --repl-backlog-size 64mb";
    let mut primary = Node::start(options);
    let mut follower = follower_of(&primary, options);
    let mut client = primary.client();
    client.ok("SET k v");
    assert_eq!(client.run("WAITAOF 0 1 0").split(", ").nth(1), Some("1]"));
    for round in 0..if slotwise_testkit::is_soak() { 100 } else { 4 } {
        let (writer, start) = (Writer::scribbling(&primary), number(&follower, "master_repl_offset"));
        follower.run("BGREWRITEAOF");
        wait_until("writes arrive", || number(&follower, "master_repl_offset") > start + 5000 * (round % 4));
        follower.kill();
        follower.launch();
        writer.stop();
        assert_copy(&primary, &follower);
        scribble(&mut primary.client(), round, 100);
        await_copy(&primary, &follower);
        primary.kill();
        primary.launch();
        assert_copy(&primary, &follower);
        assert_eq!(syncs(&primary), [0, 1]);
    }
}

#[test]
fn after_a_full_sync_the_followers_files_hold_the_new_data() {
    for (files, megabytes) in [(FILES[0], 0), (FILES[1], 0), (FILES[1], 20)] {
        let (primary, mut follower) = (Node::start(""), Node::start(files));
        scribble(&mut primary.client(), 1, 200);
        scribble(&mut follower.client(), 2, 200);
        fill(&follower, megabytes);
        follow(&follower, primary.port());
        await_copy(&primary, &follower);
        scribble(&mut primary.client(), 3, 200);
        await_copy(&primary, &follower);
        assert!(follower.terminate().success());
        follower.launch();
        assert_eq!((contents(&follower), filled_keys(&follower)), (contents(&primary), "0".into()));
    }
}

#[test]
fn a_saved_position_in_a_database_that_no_longer_exists_is_dropped() {
    let mut primary = Node::start("--appendonly yes");
    primary.client().pipeline(["SET kept 1", "SELECT 9", "SET gone 1", "DEL gone", "SAVE"].map(String::from));
    primary.kill();
    primary.options = ["--databases", "4"].map(String::from).into();
    primary.launch();
    assert_eq!(follower_of(&primary, "--databases 4").run("GET kept"), "1");
}
