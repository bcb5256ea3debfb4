//! A primary, played by the test, that sends what it should not.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use slotwise_protocol::resp::encode_request;
use slotwise_testkit::accept;

use super::*;

const ID: &str = "0123456789012345678901234567890123456789";
/// It holds the key `new`, and has no checksum.
const RDB: &[u8] = b"REDIS0010\x00\x03new\x01v\xff\0\0\0\0\0\0\0\0";

struct Stage {
    listener: TcpListener,
    follower: Node,
}

impl Stage {
    fn new(options: &str) -> Self {
        let (listener, follower) = (TcpListener::bind("127.0.0.1:0").unwrap(), Node::start(options));
        follower.client().ok("SET old v");
        follow(&follower, listener.local_addr().unwrap().port());
        Self { listener, follower }
    }

    /// Takes the next connection as far as `PSYNC`, and returns its id and offset too. It knows no `REPLCONF` option.
    fn accept(&self) -> (TcpStream, String) {
        let mut socket = accept(&self.listener);
        let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
        while lines.find(|line| line == "REPLCONF" || line == "PSYNC").unwrap() == "REPLCONF" {
            socket.write_all(b"-ERR Unrecognized REPLCONF option\r\n").unwrap();
        }
        let claim = lines.skip(1).step_by(2).take(2).collect::<Vec<_>>().join(" ");
        (socket, claim)
    }

    fn sync(&self, stream: &[&str]) -> TcpStream {
        let (mut socket, _) = self.accept();
        let mut bytes = [format!("\n+FULLRESYNC {ID} 100\r\n\n\n${}\r\n", RDB.len()).as_bytes(), RDB].concat();
        stream.iter().for_each(|line| encode_request(&mut bytes, &line.split(' ').collect::<Vec<_>>()));
        socket.write_all(&bytes).unwrap();
        socket
    }
}

#[test]
fn damaged_answers_and_transfers_leave_the_data() {
    let full = |rest: &[&[u8]]| [format!("+FULLRESYNC {ID} 0\r\n").as_bytes(), &rest.concat()].concat();
    for (answer, cause) in [
        (b"+CONTINUE\r\n".to_vec(), "answers PSYNC with +CONTINUE"),
        (vec![b'+'; 5000], "too long"),
        (full(&[b"-ERR no disk\r\n"]), "it sends -ERR no disk"),
        (full(&[b"$9223372036854775807\r\n", RDB]), "not 9223372036854775807"),
        (full(&[b"$25\r\n", &RDB[..RDB.len() - 1], b"x"]), "checksum"),
        (full(&[format!("$EOF:{ID}\r\n").as_bytes(), RDB, &[b'x'; 40]]), "mark"),
    ] {
        let stage = Stage::new("");
        let (mut socket, _) = stage.accept();
        socket.write_all(&answer).unwrap();
        await_log(&stage.follower, cause);
        assert_eq!(stage.follower.run("KEYS *"), "[old]");
    }
}

#[test]
fn a_damaged_stream_is_followed_by_a_full_sync() {
    let stage = Stage::new("");
    let mut socket = stage.sync(&["SET a 1"]);
    socket.write_all(b"*1\r\n!").unwrap();
    assert_eq!(stage.accept().1, "? -1");
    assert_eq!(stage.follower.run("MGET new a"), "[v, 1]");
}

#[test]
fn a_database_that_does_not_exist_stops_the_stream() {
    let stage = Stage::new("--databases 2");
    let _socket = stage.sync(&["SET a 1", "MULTI", "SET b 1", "SELECT 5", "SET c 1", "EXEC"]);
    assert_eq!(stage.accept().1, format!("{ID} 128"));
    assert_eq!(stage.follower.run("MGET a b c"), "[1, nil, nil]");
    await_log(&stage.follower, "database 5");
}

#[test]
fn a_command_that_fails_ends_the_stream_and_is_followed_by_a_full_sync() {
    for failing in ["NOSUCH", "LPUSH new x", "REPLICAOF NO ONE"] {
        let stage = Stage::new("");
        let _socket = stage.sync(&["CLUSTER SETSLOT 1 STABLE", "BLPOP l 0", "SET a 1", failing, "SET b 1"]);
        assert_eq!(stage.accept().1, "? -1", "{failing}");
        assert_eq!(stage.follower.run("MGET a b"), "[1, nil]");
        assert_eq!(field(&stage.follower, "unexpected_error_replies"), "1");
        assert_eq!(field(&stage.follower, "role"), "slave");
    }
}

#[test]
fn a_transaction_with_an_unknown_command_is_not_begun() {
    let stage = Stage::new("");
    let _socket = stage.sync(&["MULTI", "SET a 1", "NOSUCH", "EXEC"]);
    assert_eq!(stage.accept().1, "? -1");
    assert_eq!(stage.follower.run("GET a"), "nil");
}

#[test]
fn a_command_that_fails_can_end_the_process() {
    let mut stage = Stage::new("--propagation-error-behavior panic-on-replicas");
    let _socket = stage.sync(&["NOSUCH"]);
    assert!(!stage.follower.wait().success());
    assert!(stage.follower.log().contains("'NOSUCH'"));
}

#[test]
fn what_is_refused_in_the_stream_is_not_run_from_the_aof() {
    let mut stage = Stage::new("--appendonly yes");
    let mut socket = stage.sync(&[]);
    await_field(&stage.follower, "master_link_status", "up");
    await_field(&stage.follower, "aof_rewrite_in_progress", "0");
    let mut bytes = Vec::new();
    encode_request(&mut bytes, &["SET", "a", "1"]);
    encode_request(&mut bytes, &["CONFIG", "SET", "maxmemory-samples", "9"]);
    socket.write_all(&bytes).unwrap();
    await_field(&stage.follower, "unexpected_error_replies", "1");
    assert!(stage.follower.terminate().success());
    stage.follower.launch();
    assert_eq!(stage.follower.run("GET a"), "1");
    assert_eq!(stage.follower.run("CONFIG GET maxmemory-samples"), "[maxmemory-samples, 5]");
}
