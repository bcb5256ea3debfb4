//! Commands and settings that wait for followers.

use super::*;

#[test]
fn wait_counts_the_followers_that_have_the_write() {
    let primary = Node::start("");
    let (followers, mut client) = ([follower_of(&primary, ""), follower_of(&primary, "")], primary.client());
    client.ok("SET k 1");
    assert_eq!(client.run("WAIT 2 0"), "2");
    followers.iter().for_each(|follower| assert_eq!(follower.run("GET k"), "1"));
    followers[0].freeze();
    client.ok("SET k 2");
    assert_eq!([client.run("WAIT 1 0"), client.run("WAIT 2 30")], ["1", "1"]);
    assert_eq!(client.pipeline(["MULTI", "WAIT 2 0", "EXEC"].map(String::from))[2], "[1]");
    client.send("WAIT 2 0");
    followers[0].thaw();
    assert_eq!(client.receive(), "2");
    assert!(followers[0].run("WAIT 0 0").starts_with("-ERR WAIT cannot be used with replica"));
}

#[test]
fn waitaof_counts_only_synced_files() {
    let primary = Node::start("--appendonly yes");
    let (durable, _volatile) = (follower_of(&primary, "--appendonly yes"), follower_of(&primary, ""));
    let mut client = primary.client();
    client.ok("SET k 1");
    assert_eq!([client.run("WAITAOF 1 1 0"), client.run("WAITAOF 1 2 30")], ["[1, 1]", "[1, 1]"]);
    [&primary, &durable].into_iter().for_each(|node| node.client().ok("CONFIG SET appendfsync no"));
    client.ok("SET k 2");
    assert_eq!([client.run("WAIT 2 0"), client.run("WAITAOF 1 1 30")], ["2", "[0, 0]"]);
    client.send("WAITAOF 1 1 0");
    [&primary, &durable].into_iter().for_each(|node| node.client().ok("CONFIG SET appendfsync always"));
    assert_eq!(client.receive(), "[1, 1]");
}

#[test]
fn writes_are_refused_while_too_few_followers_are_in_step() {
    let primary = Node::start("--min-replicas-to-write 1 --min-replicas-max-lag 1");
    let await_reply = |reply: &str| wait_until(reply, || primary.run("SET k v").starts_with(reply));
    assert_eq!(primary.run("SET k v"), "-NOREPLICAS Not enough good replicas to write.");
    let follower = follower_of(&primary, "--min-replicas-to-write 1");
    await_reply("OK");
    assert_copy(&primary, &follower);
    follower.freeze();
    await_reply("-NOREPLICAS");
    assert_eq!([primary.run("GET k"), field(&primary, "min_slaves_good_slaves")], ["v", "0"]);
    primary.client().ok("CONFIG SET min-replicas-to-write 0");
    primary.client().ok("SET k v");
}

#[test]
fn a_shutdown_waits_for_a_lagging_follower_and_can_be_aborted() {
    let mut primary = Node::start("--shutdown-timeout 600");
    let (follower, mut client) = (follower_of(&primary, ""), primary.client());
    follower.freeze();
    fill(&primary, 16);
    client.send("SHUTDOWN");
    await_log(&primary, "Waiting for replicas");
    primary.client().ok("SHUTDOWN ABORT");
    assert!(client.receive().starts_with("-ERR Errors trying to SHUTDOWN"));
    client.ok("SET k v");
    client.send("SHUTDOWN");
    wait_until("it waits again", || primary.log().matches("Waiting for replicas").count() == 2);
    follower.thaw();
    assert!(primary.wait().success());
    assert_eq!([filled_keys(&follower), follower.run("GET k")], ["256", "v"]);
}

#[test]
fn a_shutdown_does_not_wait_for_ever() {
    for (options, line) in [("--shutdown-timeout 1", "SHUTDOWN"), ("--shutdown-timeout 600", "SHUTDOWN NOW")] {
        let mut primary = Node::start(options);
        let (follower, mut client) = (follower_of(&primary, ""), primary.client());
        follower.freeze();
        client.ok("SET k v");
        client.send(line);
        assert!(primary.wait().success());
    }
}

#[test]
fn waitaof_ends_when_the_aof_is_turned_off() {
    let node = Node::start("--appendonly yes --appendfsync no");
    let mut client = node.client();
    client.ok("SET k 1");
    client.send("WAITAOF 1 0 0");
    wait_until("it waits", || node.client().field("INFO clients", "blocked_clients").as_deref() == Some("1"));
    node.client().ok("CONFIG SET appendonly no");
    assert_eq!(client.receive(), "-ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
}
