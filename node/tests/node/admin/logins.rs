//! Password files, and connections that never log in.

use std::fs;

use slotwise_testkit::{Client, Node, Program, render, wait_until};

use super::assert_closed;

fn with_password_file(content: &str) -> Node {
    let mut node = Node::prepare(Program::Slotwise, "--requirepass-file password");
    fs::write(node.dir().join("password"), content).unwrap();
    node.launch();
    node
}

fn logs_in(node: &Node, user: &str, password: &str) -> bool {
    render(&node.client().call(&["AUTH", user, password]).unwrap()) == "OK"
}

#[test]
fn a_password_file_admits_what_an_editor_shows_and_what_a_program_reads() {
    for content in ["sesame", "sesame\n", "sesame\r\n", "sesame\n\n", "sesame \n", "sesame\r", "\u{feff}sesame\r\n"] {
        let node = with_password_file(content);
        let as_released = content.strip_suffix("\r\n").or(content.strip_suffix('\n')).unwrap_or(content);
        for password in ["sesame", content, as_released] {
            assert!(logs_in(&node, "default", password), "{password:?} for {content:?}");
        }
        for password in ["", "\n", "sesam", "sesame!\n", "ses ame"] {
            assert!(!logs_in(&node, "default", password), "{password:?} for {content:?}");
        }
    }
}

#[test]
fn later_passwords_and_other_users_may_keep_their_line_break_too_but_only_beside_a_password_file() {
    for (node, is_accepted) in [(with_password_file("first\n"), true), (Node::start("--requirepass first"), false)] {
        let mut admin = node.client();
        admin.ok("AUTH first");
        admin.ok("CONFIG SET requirepass second");
        admin.ok("ACL SETUSER app on >third");
        assert_eq!(logs_in(&node, "default", "second\n"), is_accepted);
        assert_eq!(logs_in(&node, "app", "third\n"), is_accepted);
        assert!(!logs_in(&node, "default", "first\n"));
    }
}

#[test]
fn connections_that_never_log_in_are_closed_and_no_others() {
    let node = Node::start("--maxclients 10");
    let mut before_the_password = node.client();
    before_the_password.ok("CONFIG SET requirepass secret");
    let mut member = node.client();
    member.ok("AUTH secret");
    let mut guesser = node.client();
    let mut silent: Vec<Client> = (0..7).map(|_| node.client()).collect();
    assert!(node.client().receive().contains("max number of clients"));

    wait_until("the guesser is closed", || guesser.call(&["AUTH", "wrong"]).is_err());
    silent.iter_mut().for_each(assert_closed);
    wait_until("their places are free", || member.info("connected_clients").unwrap() == "2");
    assert!(logs_in(&node, "default", "secret"));
    assert_eq!(before_the_password.run("PING"), "PONG");
}

#[test]
fn a_password_that_was_sent_while_the_node_stood_still_is_not_late() {
    let node = Node::start("--requirepass secret");
    let mut waiting = node.client();
    assert!(waiting.run("PING").contains("NOAUTH"));
    node.freeze();
    waiting.send("AUTH secret");
    std::thread::sleep(std::time::Duration::from_secs(11));
    node.thaw();
    assert_eq!(waiting.receive(), "OK");
    assert_eq!(waiting.run("PING"), "PONG");
}
