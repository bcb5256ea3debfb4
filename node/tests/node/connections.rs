//! What a connection can be sent, and how it ends.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use slotwise_testkit::{Client, Frame, Node, PATIENCE, wait_until};

/// Sends the bytes, hangs up, and returns all that comes back.
fn exchange(node: &Node, bytes: &[u8]) -> String {
    let (mut stream, mut answer) = (node.client().stream, String::new());
    stream.write_all(bytes).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn inline_commands_and_empty_lines_mix_with_arrays() {
    let answer = exchange(&Node::start(""), b"set k \"a b\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nping\nquit\nping\n");
    assert_eq!(answer, "+OK\r\n$3\r\na b\r\n+PONG\r\n+OK\r\n");
}

#[test]
fn a_protocol_error_comes_after_the_replies_before_it() {
    let answer = exchange(&Node::start(""), b"ping\r\n*1\r\nfoo\r\nping\r\n");
    assert_eq!(answer, "+PONG\r\n-ERR Protocol error: expected '$', got 'f'\r\n");
}

#[test]
fn an_http_request_runs_nothing() {
    let node = Node::start("");
    assert_eq!(exchange(&node, b"POST / HTTP/1.1\r\nHost: x\r\n\r\nset k v\r\n"), "");
    assert_eq!(node.run("EXISTS k"), "0");
}

#[test]
fn unknown_commands_and_wrong_arities_are_named() {
    let node = Node::start("--rename-command flushall '' --rename-command echo repeat");
    let mut client = node.client();
    assert_eq!(client.run("FLUSHALL a"), "-ERR unknown command 'FLUSHALL', with args beginning with: 'a' ");
    assert_eq!(client.run("Repeat hi"), "hi");
    assert_eq!(client.run("object nope"), "-ERR unknown subcommand 'nope'. Try OBJECT HELP.");
    assert_eq!(client.run("object encoding"), "-ERR wrong number of arguments for 'object|encoding' command");
    assert!(client.run("object help").contains("ENCODING key"));
}

#[test]
fn a_client_may_send_a_huge_pipeline_before_it_reads() {
    let node = Node::start("");
    let (mut client, value) = (node.client(), "v".repeat(1000));
    let replies = client.pipeline((0..20_000).map(|n| format!("SET k {n}{value} GET")));
    assert!(replies[1..].iter().enumerate().all(|(n, reply)| *reply == format!("{n}{value}")));
}

#[test]
fn a_large_value_comes_back_whole() {
    let node = Node::start("");
    let (mut client, value) = (node.client(), (0..20_000_000).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    client.call(&[b"SET", &b"k"[..], &value]).unwrap();
    assert!(client.call(&["GET", "k"]).unwrap() == Frame::Bulk(value));
}

#[test]
fn large_values_in_a_pipeline_are_as_they_were_when_each_was_read() {
    let node = Node::start("--appendonly yes");
    let mut client = node.client();
    for length in [70_000, 9_000_000] {
        let value = "v".repeat(length);
        client.call(&["SET", "k", &value]).unwrap();
        client.stream.write_all(b"CLIENT REPLY SKIP\nGET k\nPING\nGET k\nAPPEND k w\nGET k\nDEL k\n").unwrap();
        let expected = ["PONG".into(), value.clone(), (length + 1).to_string(), value + "w", "1".into()];
        assert!([(); 5].map(|()| client.receive()) == expected);
    }
}

#[test]
fn buffers_past_their_limits_close_the_connection() {
    let node = Node::start("--client-query-buffer-limit 1mb --client-output-buffer-limit normal 3mb 0 0");
    assert!(node.client().call(&["SET", "k", &"v".repeat(5 << 20)]).is_err());
    assert_eq!(node.run("SETRANGE k 4000000 v"), "4000001");
    assert!(node.client().call(&["GET", "k"]).is_err());
    assert_eq!(node.run("STRLEN k"), "4000001");
    for buffer in ["query", "output"] {
        assert_eq!(node.client().info(&format!("client_{buffer}_buffer_limit_disconnections")).unwrap(), "1");
    }
}

#[test]
fn clients_past_the_limit_are_turned_away_until_an_idle_one_is_closed() {
    let node = Node::start("--maxclients 1 --timeout 2");
    let mut first = node.client();
    assert_eq!(first.run("PING"), "PONG");
    assert_eq!(node.client().receive(), "-ERR max number of clients reached");
    assert!(first.read().is_err());
    let pong = Frame::Simple("PONG".into());
    wait_until("there is room", || {
        Client::connect(node.port()).unwrap().call(&["PING"]).is_ok_and(|reply| reply == pong)
    });
}

#[test]
fn the_unix_socket_serves_and_is_removed_at_the_end() {
    let mut node = Node::start("--unixsocket node.sock");
    let (path, mut answer) = (node.dir().join("node.sock"), String::new());
    let mut stream = UnixStream::connect(&path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"ping\nquit\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert_eq!(answer, "+PONG\r\n+OK\r\n");
    assert!(node.terminate().success());
    assert!(!path.exists());
}

#[test]
fn a_client_is_idle_only_from_the_end_of_its_wait() {
    let node = Node::start("");
    let mut waiter = node.client();
    let id = waiter.run("CLIENT ID");
    assert_eq!(waiter.run("BLPOP k 2"), "nil");
    let line = node.run(&format!("CLIENT LIST ID {id}"));
    assert!(line.contains(" idle=0 ") || line.contains(" idle=1 "), "{line}");
}

#[test]
fn a_client_whose_command_takes_longer_than_the_timeout_is_not_idle() {
    let node = Node::start("--timeout 2 --enable-debug-command yes");
    let mut client = node.client();
    client.ok("DEBUG SLEEP 4");
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn a_client_that_is_reading_a_long_reply_is_not_idle() {
    let node = Node::start("--timeout 2");
    let (mut client, mut piece) = (node.client(), vec![0; 1 << 20]);
    client.run("SETRANGE k 67108864 v");
    client.send("GET k");
    for _ in 0..64 {
        std::thread::sleep(Duration::from_millis(60));
        client.stream.read_exact(&mut piece).unwrap();
    }
}
