//! `CONFIG`, and the files that it writes.

use std::fs;
use std::os::unix::fs::symlink;

use slotwise_testkit::{Node, Program};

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
