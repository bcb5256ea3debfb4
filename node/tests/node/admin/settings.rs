//! `CONFIG`, and the files that it writes.

use std::fs;
use std::os::unix::fs::symlink;

use slotwise_config::Setting;
use slotwise_testkit::{Node, Program, wait_until};

use super::assert_starts;

#[test]
fn a_change_is_made_whole_or_not_at_all() {
    let node = Node::start("");
    let mut client = node.client();
    assert_starts(&client.run("CONFIG SET maxmemory 1gb hz nonsense"), "-ERR CONFIG SET failed");
    assert_eq!(client.run("CONFIG GET maxmemory"), "[maxmemory, 0]");
    client.ok("CONFIG SET maxmemory 1GB hash-max-ziplist-entries 1");
    client.run("HSET h a 1 b 2");
    assert_eq!(client.run("OBJECT ENCODING h"), "hashtable");
    assert_eq!(client.info("maxmemory_human").unwrap(), "1.00G");
    assert!(client.run("CONFIG SET dir .").ends_with("can't set protected config"));
    assert_eq!(client.run("CONFIG REWRITE"), "-ERR The server is running without a config file");
}

#[test]
fn a_rewritten_file_brings_back_settings_and_users() {
    let mut node = Node::prepare(Program::Slotwise, "redis.conf");
    let (link, file) = (node.dir().join("redis.conf"), node.dir().join("real.conf"));
    fs::write(&file, "# mine\ntimeout 500\n").unwrap();
    symlink(&file, &link).unwrap();
    node.launch();
    let mut client = node.client();
    client.ok("CONFIG SET timeout 600 availability-zone north");
    client.ok("ACL SETUSER app on >secret ~app:* +get '(+set ~a\"b)'");
    client.ok("CONFIG REWRITE");
    let users = client.run("ACL LIST");
    assert!(link.is_symlink());
    assert_starts(&fs::read_to_string(&file).unwrap(), "# mine\ntimeout 600\n");
    node.kill();
    node.launch();
    assert_eq!(node.run("CONFIG GET availability-zone"), "[availability-zone, north]");
    assert_eq!(node.run("ACL LIST"), users);
}

#[test]
fn a_password_file_still_rules_after_a_rewrite() {
    let mut node = Node::prepare(Program::Slotwise, "redis.conf");
    fs::write(node.dir().join("redis.conf"), "requirepass-file password\n").unwrap();
    for (password, former) in [("first", "none"), ("second", "first")] {
        fs::write(node.dir().join("password"), format!("{password}\n")).unwrap();
        node.launch();
        let mut client = node.client();
        assert_starts(&client.run(&format!("AUTH {former}")), "-WRONGPASS");
        client.ok(&format!("AUTH {password}"));
        client.ok("CONFIG REWRITE");
        assert!(!fs::read_to_string(node.dir().join("redis.conf")).unwrap().contains(password));
        node.kill();
    }
}

/// Gives each setting that `CONFIG SET` can change the first of these values that it takes, with some work after each.
fn set_all(node: &Node, values: &[&str]) {
    let mut client = node.client();
    // These would make the test wait, or take the node from the network.
    let spared =
        ["maxclients", "rdb-key-save-delay", "key-load-delay", "cluster-announce-port", "cluster-announce-bus-port"];
    let is_number =
        |setting: &&Setting| setting.default.trim_start_matches('-').starts_with(|c: char| c.is_ascii_digit());
    for setting in Setting::all().iter().filter(is_number).filter(|setting| !spared.contains(&setting.name.as_str())) {
        _ = values.iter().find(|value| client.run(&format!("CONFIG SET {} {value}", setting.name)) == "OK");
        let work = "SET {k}a 1 PX 1;GET {k}a;RPUSH {k}l a;HSET {k}h a 1;SADD {k}s 1;ZADD {k}z 1 a;XADD {k}x * a 1;\
                    PFADD {k}p a;EVAL 'return 1' 0;INFO everything;CLUSTER INFO";
        client.pipeline(work.split(';').map(String::from));
    }
}

#[test]
fn no_setting_has_a_value_that_brings_a_node_down() {
    let most = ["18446744073709551615", "9223372036854775807", "4294967295", "2147483647", "65535", "100", "10"];
    let options = "--cluster-enabled yes --appendonly yes --repl-diskless-sync-delay 0 --maxmemory-policy allkeys-lfu";
    let [primary, follower] = [(); 2].map(|()| Node::start(options));
    assert_eq!(primary.run("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    assert_eq!(follower.run(&format!("CLUSTER MEET 127.0.0.1 {}", primary.port())), "OK");
    let replicate = format!("CLUSTER REPLICATE {}", primary.run("CLUSTER MYID"));
    wait_until("it follows", || follower.run(&replicate) == "OK");
    wait_until("it is in step", || follower.client().info("master_link_status").unwrap() == "up");
    for values in [&most[..], &["-2147483648", "-1", "0", "1", "1mb"]] {
        for node in [&follower, &primary] {
            set_all(node, values);
            node.run("CLIENT KILL TYPE master");
            node.run("CLUSTER FAILOVER");
        }
    }
    for mut node in [primary, follower] {
        assert_eq!(node.run("PING"), "PONG");
        assert!(node.terminate().success() && !node.log().contains("panicked"));
    }
}
