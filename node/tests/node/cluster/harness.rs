//! Building clusters, and a client that follows redirections.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;

pub use slotwise_testkit::cluster::*;
use slotwise_testkit::{Client, Network, Node, Program, render, wait_for, wait_until};

/// The node timeout is long, so that a busy machine causes no failover.
const OPTIONS: &str = "--cluster-enabled yes --cluster-node-timeout 20000 --repl-diskless-sync-delay 0 \
    --enable-debug-command yes";

pub fn start(program: Program, options: &str) -> Node {
    Node::start_program(program, &format!("{OPTIONS} {options}"))
}

pub fn ours(options: &str) -> Node {
    start(Program::Slotwise, options)
}

/// A node of ours on a new host.
pub fn ours_on(network: &Network, options: &str) -> Node {
    Node::start_on(network.add_host(), Program::Slotwise, &format!("{OPTIONS} {options}"))
}

/// `count` primaries of ours that share the slots evenly.
pub fn primaries(count: usize, options: &str) -> Vec<Node> {
    form((0..count).map(|_| ours(options)).collect(), count)
}

pub fn offset(node: &Node) -> u64 {
    node.client().info("master_repl_offset").unwrap().parse().unwrap()
}

/// Sets `key:N` to N for each N below `count`, and waits until the followers have it all.
pub fn fill_and_copy(nodes: &[Node], count: usize) {
    let mut client = ClusterClient::new(nodes);
    (0..count).for_each(|number| assert_eq!(client.run(&format!("SET key:{number} {number}")), "OK"));
    for follower in nodes {
        let primary = own_line(follower).primary;
        if let Some(goal) = nodes.iter().find(|node| Some(own_line(node).id) == primary).map(offset) {
            wait_until("the follower has caught up", || offset(follower) >= goal);
        }
    }
}

/// The connection is open, and no reply has come.
#[track_caller]
pub fn expect_silence(client: &Client) {
    client.stream.set_nonblocking(true).unwrap();
    assert_eq!(client.stream.peek(&mut [0]).map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
    client.stream.set_nonblocking(false).unwrap();
}

/// Runs `redis-cli --cluster`, which must succeed.
#[track_caller]
pub fn redis_cli(arguments: &str) -> String {
    let mut command = Command::new("redis-cli");
    let output = command.arg("--cluster").args(arguments.split(' ')).arg("--cluster-yes").output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "redis-cli --cluster {arguments}:\n{text}");
    text
}

/// Retries as a real client does, until a command gets a plain answer.
pub struct ClusterClient {
    ports: Vec<u16>,
    connections: HashMap<u16, Client>,
    at: u16,
}

impl ClusterClient {
    pub fn new(nodes: &[Node]) -> Self {
        Self { ports: nodes.iter().map(Node::port).collect(), connections: HashMap::new(), at: nodes[0].port() }
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        let words: Vec<_> = line.split(' ').collect();
        wait_for(&format!("{line} is answered"), || {
            let mut asking = false;
            for _ in 0..5 {
                let answer = self.call(&words, asking).unwrap_or_else(|| "-GONE".into());
                match answer.split(' ').next().unwrap() {
                    code @ ("-MOVED" | "-ASK") => {
                        (asking, self.at) = (code == "-ASK", answer.rsplit(':').next().unwrap().parse().unwrap());
                    }
                    "-GONE" | "-CLUSTERDOWN" | "-TRYAGAIN" | "-LOADING" => break,
                    _ => return Some(answer),
                }
            }
            self.ports.rotate_left(1);
            self.at = self.ports[0];
            None
        })
    }

    fn call(&mut self, words: &[&str], asking: bool) -> Option<String> {
        let mut client = self.connections.remove(&self.at).or_else(|| Client::connect(self.at).ok())?;
        if asking {
            client.call(&["ASKING"]).ok()?;
        }
        let answer = render(&client.call(words).ok()?);
        self.connections.insert(self.at, client);
        Some(answer)
    }

    #[track_caller]
    pub fn expect_filled(&mut self, count: usize) {
        (0..count).for_each(|number| assert_eq!(self.run(&format!("GET key:{number}")), number.to_string()));
    }
}

/// Writes new keys all the time, and checks in the end that each acknowledged one is there.
pub struct Writer {
    stop: Arc<AtomicBool>,
    acknowledged: Arc<AtomicUsize>,
    thread: JoinHandle<()>,
}

impl Writer {
    pub fn start(nodes: &[Node]) -> Self {
        let (mut client, stop, acknowledged) = (ClusterClient::new(nodes), Arc::default(), Arc::default());
        let (stopped, count): (Arc<AtomicBool>, Arc<AtomicUsize>) = (Arc::clone(&stop), Arc::clone(&acknowledged));
        let thread = std::thread::spawn(move || {
            while !stopped.load(SeqCst) && Arc::strong_count(&stopped) > 1 {
                assert_eq!(client.run(&format!("SET key:{0} {0}", count.load(SeqCst))), "OK");
                count.fetch_add(1, SeqCst);
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let writer = Self { stop, acknowledged, thread };
        writer.await_progress();
        writer
    }

    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.acknowledged.load(SeqCst) + 50;
        wait_until("writes go on", || self.acknowledged.load(SeqCst) >= goal);
    }

    #[track_caller]
    pub fn expect_nothing_lost(self, nodes: &[Node]) {
        self.await_progress();
        self.stop.store(true, SeqCst);
        self.thread.join().unwrap();
        ClusterClient::new(nodes).expect_filled(self.acknowledged.load(SeqCst));
    }
}
