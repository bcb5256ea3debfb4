//! Logging in, and what users may do.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use slotwise_testkit::{Client, Node, Program, wait_until};

use super::{assert_closed, assert_starts};

fn as_user(node: &Node, name: &str, rules: &str) -> Client {
    assert_eq!(node.run(&format!("ACL SETUSER {name} on >secret {rules}")), "OK");
    let mut client = node.client();
    client.ok(&format!("AUTH {name} secret"));
    client
}

#[test]
fn a_password_guards_new_connections_and_spares_old_ones() {
    let node = Node::start("");
    let mut old = node.client();
    old.ok("CONFIG SET requirepass open-sesame");
    let (mut new, mut patient) = (node.client(), node.client());
    assert_starts(&new.run("GET a"), "-NOAUTH");
    assert_starts(&patient.run("HELLO 3"), "-NOAUTH");
    assert_starts(&new.run("AUTH wrong"), "-WRONGPASS");
    assert_starts(&new.run("HELLO 3 AUTH default open-sesame SETNAME me"), "{server: redis, version: 7.2.4, proto: 3");
    assert_eq!(new.run("CLIENT GETNAME"), "me");
    assert_eq!(new.run("RESET"), "RESET");
    assert_starts(&new.run("PING"), "-NOAUTH");
    old.ok("CONFIG SET requirepass ''");
    assert_eq!(patient.run("PING"), "PONG");
}

#[test]
fn rules_confine_commands_keys_and_channels() {
    let node = Node::start("");
    let mut user = as_user(&node, "app", "+@all -@admin ~app:* %R~shared &news (+set %W~inbox)");
    for allowed in ["SET app:1 x", "GET shared", "SET inbox x", "PUBLISH news x", "SORT app:none BY nosort"] {
        assert!(!user.run(allowed).starts_with('-'), "{allowed}");
    }
    for refused in ["SET shared x", "GET inbox", "SET inbox x GET", "MGET app:1 other", "RENAME app:1 other"] {
        assert_eq!(user.run(refused), "-NOPERM No permissions to access a key", "{refused}");
    }
    assert_eq!(user.run("PSUBSCRIBE n*"), "-NOPERM No permissions to access a channel");
    assert_eq!(user.run("CONFIG GET *"), "-NOPERM User app has no permissions to run the 'config|get' command");
    assert_starts(&user.run("SORT app:none GET other*"), "-ERR GET option of SORT denied");
    assert_starts(&user.run("EVAL \"return redis.call('get', 'other')\" 0"), "-ERR ACL failure in script");
    assert_starts(&node.run("ACL LOG 1"), "[[count, 1, reason, key, context, lua, object, other, username, app,");
    assert_eq!(node.client().info("acl_access_denied_key").unwrap(), "6");
    assert_eq!(node.run("ACL DRYRUN app GET inbox"), "User app has no permissions to access the 'inbox' key");
}

#[test]
fn a_transaction_is_checked_again_when_it_runs() {
    let node = Node::start("");
    let mut user = as_user(&node, "app", "+@all ~*");
    user.pipeline(["MULTI", "INCR kept", "INCR lost"].map(String::from));
    assert_eq!(node.run("ACL SETUSER app resetkeys ~kept"), "OK");
    assert_starts(&user.run("EXEC"), "[1, -NOPERM ACLs rules changed");
    assert_eq!(node.run("EXISTS lost"), "0");
}

#[test]
fn a_change_reaches_connections_that_only_wait() {
    let node = Node::start("");
    let [mut keeps, mut loses, mut blocked, mut monitor] = [(); 4].map(|()| as_user(&node, "app", "+@all ~* &*"));
    keeps.run("SUBSCRIBE kept");
    loses.run("SUBSCRIBE lost");
    monitor.ok("MONITOR");
    blocked.send("BLPOP queue 0");
    wait_until("it is blocked", || node.client().info("blocked_clients").unwrap() == "1");
    assert_eq!(node.run("ACL SETUSER app resetkeys resetchannels &kept -monitor"), "OK");
    assert_closed(&mut loses);
    assert_starts(&blocked.receive(), "-NOPERM");
    assert!(!node.run("CLIENT LIST").contains("flags=O"));
    assert_eq!(node.run("PUBLISH kept hello"), "1");
    assert_eq!(keeps.receive(), "[message, kept, hello]");
    assert_eq!(node.run("ACL DELUSER app"), "1");
    assert_closed(&mut keeps);

    let mut own = as_user(&node, "self", "+@all");
    assert_eq!(own.run("ACL DELUSER self"), "1");
    assert_closed(&mut own);
}

#[test]
fn the_file_is_loaded_whole_or_not_at_all() {
    let mut node = Node::prepare(Program::Slotwise, "--aclfile users.acl");
    let path = node.dir().join("users.acl");
    assert!(node.try_launch().is_err() && node.log().contains("users.acl"));
    fs::write(&path, "\u{feff}# team\r\nuser ann on >a ~* +get\r\n").unwrap();
    fs::set_permissions(&path, PermissionsExt::from_mode(0o640)).unwrap();
    node.launch();
    let mut ann = node.client();
    ann.ok("AUTH ann a");

    fs::write(&path, "user bob on\nuser ann on +nonsense\n").unwrap();
    assert!(node.run("ACL LOAD").contains("users.acl:2: "));
    assert_eq!(node.run("ACL USERS"), "[ann, default]");
    fs::write(&path, "user ann on >a ~* +set (+get ~a)\n").unwrap();
    assert_eq!(node.run("ACL LOAD"), "OK");
    ann.ok("SET a 1");

    as_user(&node, "bob", "%W~log:* +@write");
    let users = node.run("ACL LIST");
    assert_eq!(node.run("ACL SAVE"), "OK");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    for program in [Program::Slotwise, Program::Redis] {
        node.kill();
        node.program = program;
        node.launch();
        assert_eq!(node.run("ACL DRYRUN bob SET log:1 x"), "OK");
        assert!(program == Program::Redis || node.run("ACL LIST") == users);
    }
}
