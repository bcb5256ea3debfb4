//! The RDB file.

use std::fs;

use slotwise_testkit::{Client, Node, wait_for, wait_until};

use super::{await_log, contents, fill, populate, restart};

#[test]
fn what_was_saved_comes_back_and_later_writes_do_not() {
    let mut node = Node::start("");
    fill(&node);
    let saved = contents(&node);
    assert_eq!(
        node.client().pipeline(["BGSAVE", "SET text later"].map(String::from)),
        ["Background saving started", "OK"]
    );
    await_log(&node, "DB saved on disk", 1);
    restart(&mut node);
    assert_eq!(contents(&node), saved);
}

#[test]
fn a_save_rule_saves_unasked_and_flushall_reaches_the_file() {
    let mut node = Node::start("--save 1 2");
    populate(&node, 2);
    await_log(&node, "DB saved on disk", 1);
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "2");

    node.options = ["--save", "9999", "9999"].map(String::from).into();
    restart(&mut node);
    node.client().ok("FLUSHALL");
    await_log(&node, "DB saved on disk", 2);
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "0");
}

#[test]
fn a_shutdown_saves_as_its_rules_and_options_say() {
    for (options, command, kept) in [
        ("--save 9999 9999", None, "1"),
        ("--save 9999 9999 --shutdown-on-sigterm nosave", None, "0"),
        ("", None, "0"),
        ("", Some("SHUTDOWN SAVE"), "1"),
        ("--save 9999 9999", Some("SHUTDOWN"), "1"),
        ("--save 9999 9999", Some("SHUTDOWN NOSAVE NOW"), "0"),
    ] {
        let mut node = Node::start(options);
        let mut client = node.client();
        client.ok("SET a 1");
        command.iter().for_each(|command| client.send(command));
        assert!(if command.is_some() { node.wait() } else { node.terminate() }.success());
        node.launch();
        assert_eq!(node.run("DBSIZE"), kept, "{options} {command:?}");
    }
}

#[test]
fn a_shutdown_that_cannot_save_is_refused_unless_forced() {
    let mut node = Node::start("");
    fs::create_dir(node.dir().join("dump.rdb")).unwrap();
    let mut client = node.client();
    assert_eq!(client.run("SHUTDOWN SAVE"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.ok("SET still running");
    client.send("SHUTDOWN SAVE FORCE");
    assert!(node.wait().success());
}

#[test]
fn clients_are_served_during_a_save_and_told_to_wait_during_a_load() {
    let mut node = Node::start("");
    populate(&node, 10);
    node.client().ok("SAVE");
    node.options = ["--rdb-key-save-delay", "100000000"].map(String::from).into();
    restart(&mut node);
    let mut client = node.client();
    assert_eq!(client.run("BGSAVE"), "Background saving started");
    client.ok("SET key:1 changed");
    assert_eq!(client.run("SAVE"), "-ERR Background save already in progress");
    assert_eq!(client.run("BGSAVE CANCEL"), "Background saving cancelled");
    await_log(&node, "The save was given up", 1);
    assert_eq!(fs::read_dir(node.dir()).unwrap().count(), 2, "only the log and the last file are there");

    node.kill();
    node.options = ["--key-load-delay", "100000000", "--save", "1", "0"].map(String::from).into();
    node.spawn();
    let mut client = wait_for("it listens", || Client::connect(node.port()).ok());
    assert_eq!(client.run("GET key:1"), "-LOADING Redis is loading the dataset in memory");
    assert!(node.terminate().success());
    node.options.clear();
    node.launch();
    assert_eq!((node.run("DBSIZE"), node.run("GET key:1")), ("10".into(), "1".into()));
}

#[test]
fn a_primary_drops_on_loading_what_has_expired() {
    let mut node = Node::start("--hz 1");
    let mut client = node.client();
    client.ok("SET stays 1");
    client.pipeline((0..500).map(|n| format!("SET goes:{n} 1 PX 300")));
    client.ok("SAVE");
    wait_until("the keys have expired", || client.run("EXISTS goes:499") == "0");
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "1");
}

#[test]
fn a_file_that_cannot_be_loaded_whole_stops_the_start_and_stays() {
    let mut node = Node::start("");
    fill(&node);
    node.client().ok("SAVE");
    node.kill();
    let path = node.dir().join("dump.rdb");
    let file = fs::read(&path).unwrap();
    for (content, options, message) in [
        (&file[..5000], "--save 1 0", "dump.rdb: the data ends too early, at offset 5000"),
        (&file, "--databases 2", "keys of database 3, but the last database here is 1"),
        (&file, "--cluster-enabled yes", "a cluster has no other"),
    ] {
        fs::write(&path, content).unwrap();
        node.options = options.split(' ').map(String::from).collect();
        assert!(node.try_launch().is_err());
        assert!(node.log().contains(message), "{message}");
        assert!(fs::read(&path).unwrap() == content);
    }
}

#[test]
fn the_save_after_a_flush_makes_way_for_one_that_is_asked_for() {
    let mut node = Node::start("--save 9999 9999");
    let mut client = node.client();
    for round in 0..10 {
        client.ok("FLUSHALL");
        client.ok(&format!("SET round {round}"));
        client.ok("SAVE");
    }
    restart(&mut node);
    assert_eq!(node.run("GET round"), "9");
}
