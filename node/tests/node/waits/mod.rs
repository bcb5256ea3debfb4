//! A command that has waited acts on the time, and for the client, as they are after the wait.

mod clients;
mod time;

use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, SystemTime};

use slotwise_protocol::resp::encode_request;
use slotwise_protocol::words;
use slotwise_testkit::{Client, Node, accept, wait_until};

/// Connections are dealt to the workers in turn, so the few of a test have a thread each.
const THREADS: &str = "--threads 16 --enable-debug-command yes --busy-reply-threshold 0";
/// Time that passes while a command waits.
const WAIT: Duration = Duration::from_millis(50);

/// A `MIGRATE` whose target, played by the test, does not answer. It holds its locks until it is released.
pub struct Stall {
    client: Client,
    target: TcpStream,
}

impl Stall {
    /// Holds the part of the keys with the tag `{a}`.
    fn of_part(node: &Node) -> Self {
        node.client().ok("SET {a}stalled v");
        Self::of(node, "MIGRATE 127.0.0.1 PORT {a}stalled 0 60000 COPY")
    }

    /// Holds that part, and the spanning lock.
    fn of_script(node: &Node) -> Self {
        node.client().ok("SET {a}stalled v");
        Self::of(node, "EVAL \"redis.call('migrate', '127.0.0.1', PORT, '{a}stalled', 0, 60000, 'COPY')\" 0")
    }

    /// Runs a command that migrates one key to the port `PORT`.
    pub fn of(node: &Node, line: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = node.client();
        client.send(&line.replace("PORT", &listener.local_addr().unwrap().port().to_string()));
        Self { client, target: accept(&listener) }
    }

    /// Returns the reply of the command.
    pub fn release(mut self) -> String {
        self.target.write_all(b"+OK\r\n").unwrap();
        self.client.receive()
    }
}

/// Closing is not enough: a process that another test is starting holds a copy of the descriptor for a moment.
fn hang_up(client: Client) {
    client.stream.shutdown(Shutdown::Both).unwrap();
}

fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

/// Sends the commands in one piece, without reading their replies.
fn send_all<'a>(client: &mut Client, lines: impl IntoIterator<Item = &'a str>) {
    let mut requests = Vec::new();
    for line in lines {
        encode_request(&mut requests, &words::split(line.as_bytes()).unwrap());
    }
    client.stream.write_all(&requests).unwrap();
}

/// Sends commands that have to wait for a stall, and returns once they have waited for a while. The client's first
/// reply is an extra OK.
fn start_waiting(client: &mut Client, observer: &mut Client, lines: &[&str]) {
    let name = format!("waiting-{}", fastrand::u64(..));
    send_all(client, [format!("CLIENT SETNAME {name}").as_str()].into_iter().chain(lines.iter().copied()));
    wait_until("the batch has begun", || observer.run("CLIENT LIST").contains(&name));
    std::thread::sleep(WAIT);
}

fn await_blocked(observer: &mut Client, count: usize) {
    wait_until("the clients are blocked", || observer.info("blocked_clients") == Some(count.to_string()));
}

/// Waits until the node has closed the connection with this id.
fn await_closed(observer: &mut Client, id: &str) {
    wait_until("the connection is closed", || observer.run(&format!("CLIENT LIST ID {id}")).is_empty());
}
