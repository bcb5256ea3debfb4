//! Many clients on several threads change groups of keys in ways that keep an invariant, while others check it.
//!
//! A follower joins in mid-run, is checked in the same way, and must end with the same data.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use slotwise_testkit::cluster::settle;
use slotwise_testkit::{Client, Node, is_soak, wait_until};

const WRITERS: u64 = 6;
const GROUPS: usize = 3;
/// The keys of each kind in a group, and the tokens that pass among its lists.
const WIDTH: usize = 4;

const LIBRARY: &str = "#!lua name=bank\\nredis.register_function('transfer', function(keys, args) \
    redis.call('set', keys[1], redis.call('get', keys[1]) - args[1]) \
    redis.call('set', keys[2], redis.call('get', keys[2]) + args[1]) end)";

/// It declares no keys, and reads before it writes. Its pause, like the others, gives a race time to show.
const TRANSFER: &str = "local from, to = redis.call('get', ARGV[1]), redis.call('get', ARGV[2]) \
    redis.call('set', ARGV[1], from - ARGV[3]) for i = 1, 2e4 do end redis.call('set', ARGV[2], to + ARGV[3])";

const COUNT: &str = "local n = redis.call('get', KEYS[1]) for i = 1, 2e4 do end redis.call('set', KEYS[1], n + 1)";

const SUM: &str = "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + redis.call(ARGV[1], key) end return sum";

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// A group's keys are spread over the parts of the store.
    Standalone,
    /// A group is one slot.
    Cluster,
}

#[derive(Clone, Copy)]
struct Group(Mode, usize);

impl Group {
    fn key(self, kind: &str, index: usize) -> String {
        match self {
            Self(Mode::Standalone, group) => format!("{group}:{kind}:{index}"),
            Self(Mode::Cluster, group) => format!("{{{group}}}:{kind}:{index}"),
        }
    }

    fn all(self, kind: &str) -> String {
        (0..WIDTH).map(|index| self.key(kind, index)).collect::<Vec<_>>().join(" ")
    }

    fn pair(self, kind: &str, rng: &mut Rng) -> (String, String) {
        let first = rng.usize(..WIDTH);
        (self.key(kind, first), self.key(kind, (first + rng.usize(1..WIDTH)) % WIDTH))
    }

    fn fill(self, client: &mut Client) {
        for index in 0..WIDTH {
            let [account, copy, list, set] = ["account", "copy", "list", "set"].map(|kind| self.key(kind, index));
            run(client, &format!("MSET {account} 0 {copy} 0"));
            run(client, &format!("RPUSH {list} {index}"));
            run(client, &format!("SADD {set} {index}"));
        }
        run(client, &format!("MSET {} here {} 0", self.key("place", 0), self.key("counter", 0)));
    }

    /// Accounts sum to zero, copies are equal, and no token or place is ever lost or doubled.
    fn audit(self, client: &mut Client) {
        let accounts = self.all("account");
        let reads: Vec<_> = accounts.split(' ').map(|key| format!("GET {key}")).collect();
        for balances in [run(client, &format!("MGET {accounts}")), transact(client, &reads)] {
            assert_eq!(numbers(&balances).iter().sum::<i64>(), 0, "{balances}");
        }
        let copies = numbers(&run(client, &format!("MGET {}", self.all("copy"))));
        assert!(copies.iter().all(|copy| *copy == copies[0]), "{copies:?}");
        for (kind, measure, total) in [("account", "get", 0), ("list", "llen", WIDTH), ("set", "scard", WIDTH)] {
            let sum = run(client, &format!("EVAL_RO \"{SUM}\" {WIDTH} {} {measure}", self.all(kind)));
            assert_eq!(sum, total.to_string(), "{kind}");
        }
        assert_eq!(run(client, &format!("EXISTS {}", self.all("place"))), "1");
    }

    fn transfer(self, client: &mut Client, rng: &mut Rng) {
        let ((from, to), amount) = (self.pair("account", rng), rng.i64(1..100));
        match rng.u8(..4) {
            0 => {
                let steps = [format!("DECR {from}"), format!("INCR {to}")];
                transact(client, &steps.map(|step| vec![step; amount as usize]).concat())
            }
            1 => run(client, &format!("EVAL \"{TRANSFER}\" 0 {from} {to} {amount}")),
            2 => run(client, &format!("FCALL transfer 2 {from} {to} {amount}")),
            _ => {
                run(client, &format!("WATCH {from} {to}"));
                let seen = numbers(&run(client, &format!("MGET {from} {to}")));
                transact(
                    client,
                    &[format!("SET {from} {}", seen[0] - amount), format!("SET {to} {}", seen[1] + amount)],
                )
            }
        };
    }

    /// Adds one, by a command that takes one part's lock, or by a script or a transaction that races with those.
    fn count(self, client: &mut Client, rng: &mut Rng) {
        let counter = self.key("counter", 0);
        match rng.u8(..4) {
            0 => _ = run(client, &format!("EVAL \"{COUNT}\" 1 {counter}")),
            1 => {
                let reads = vec![format!("GET {counter}"); 20];
                let spanning = ["PING".into(), format!("INCR {counter}")];
                let reply = client.pipeline([&["MULTI".into()], &reads[..], &spanning, &["EXEC".into()]].concat());
                let seen = numbers(&reply[reply.len() - 1].replace("PONG, ", ""));
                assert_eq!(seen[0] + 1, seen[reads.len()], "{seen:?}");
            }
            _ => _ = run(client, &format!("INCR {counter}")),
        }
    }

    fn shuffle(self, client: &mut Client, rng: &mut Rng) {
        let [(list, other_list), (set, other_set), (place, other_place)] =
            ["list", "set", "place"].map(|kind| self.pair(kind, rng));
        let (value, noise) = (rng.u32(..), self.key("noise", rng.usize(..WIDTH)));
        let line = match rng.u8(..8) {
            0 => format!("MSET {} {value}", self.all("copy").replace(' ', &format!(" {value} "))),
            1 | 2 => format!("BLMOVE {list} {other_list} LEFT RIGHT 0.002"),
            3 => format!("SMOVE {set} {other_set} {}", rng.usize(..WIDTH)),
            4 => format!(
                "EVAL \"local m = redis.call('spop', KEYS[1]) return m and redis.call('sadd', KEYS[2], m)\" 2 {set} {other_set}"
            ),
            5 => {
                return assert!(
                    ["OK", "-ERR no such key"].contains(&&*client.run(&format!("RENAME {place} {other_place}")))
                );
            }
            // These depend on the clock, so a follower must be sent their effects.
            6 => format!("XADD {noise}:stream MAXLEN 5 * n {value}"),
            _ => format!("EVAL \"redis.call('incr', KEYS[1]) redis.call('pexpire', KEYS[1], 2)\" 1 {noise}"),
        };
        run(client, &line);
    }
}

#[track_caller]
fn run(client: &mut Client, line: &str) -> String {
    let reply = client.run(line);
    assert!(!reply.strip_prefix('-').is_some_and(|rest| rest.starts_with(char::is_uppercase)), "{line}: {reply}");
    reply
}

fn transact(client: &mut Client, lines: &[String]) -> String {
    let reply = client.pipeline([&["MULTI".into()], lines, &["EXEC".into()]].concat()).pop().unwrap();
    assert!(!reply.contains(char::is_uppercase) || reply == "[OK, OK]", "{lines:?}: {reply}");
    reply
}

fn numbers(list: &str) -> Vec<i64> {
    list.trim_matches(['[', ']']).split(", ").map(|item| item.parse().expect(list)).collect()
}

/// Tells the other threads to end, even if this one panics.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// What the threads of one run share.
struct Stress {
    mode: Mode,
    primary: Node,
    done: AtomicBool,
    steps: AtomicUsize,
    counted: AtomicUsize,
}

impl Stress {
    fn group(&self, rng: &mut Rng) -> Group {
        Group(self.mode, rng.usize(..GROUPS))
    }

    fn repeat(&self, node: &Node, seed: u64, mut step: impl FnMut(Group, &mut Client, &mut Rng)) {
        let (_ending, mut client, mut rng) = (Ending(&self.done), node.client(), Rng::with_seed(seed));
        if self.mode == Mode::Cluster {
            client.ok("READONLY");
        }
        while !self.done.load(Relaxed) {
            step(self.group(&mut rng), &mut client, &mut rng);
        }
    }

    /// Returns the jobs that it queued.
    fn write(&self, seed: u64) -> Vec<String> {
        let mut jobs = Vec::new();
        self.repeat(&self.primary, seed, |group, client, rng| {
            match rng.u8(..7) {
                0 | 1 => group.transfer(client, rng),
                2 | 3 => group.shuffle(client, rng),
                4 | 5 => {
                    group.count(client, rng);
                    self.counted.fetch_add(1, Relaxed);
                }
                _ => {
                    let job = format!("{seed}/{}", jobs.len());
                    run(client, &format!("RPUSH {} {job}", group.key("queue", rng.usize(..WIDTH))));
                    jobs.push(job);
                }
            }
            self.steps.fetch_add(1, Relaxed);
        });
        jobs
    }

    /// Returns the jobs that it took. Its waits are so short that timeouts race with pushes.
    fn consume(&self, seed: u64) -> Vec<String> {
        let mut jobs = Vec::new();
        self.repeat(&self.primary, seed, |group, client, _| jobs.extend(take_job(group, client)));
        jobs
    }

    fn audit(&self, node: &Node) {
        self.repeat(node, 0, |group, client, _| group.audit(client));
    }

    fn let_run(&self) {
        for _ in 0..if is_soak() { 400 } else { 12 } {
            let goal = self.steps.load(Relaxed) + 250;
            wait_until("the writers get on", || self.steps.load(Relaxed) >= goal || self.done.load(Relaxed));
        }
    }

    fn attach(&self, follower: &Node) {
        let port = self.primary.port();
        if self.mode == Mode::Cluster {
            follower.client().ok(&format!("CLUSTER MEET 127.0.0.1 {port}"));
            let line = format!("CLUSTER REPLICATE {}", self.primary.run("CLUSTER MYID"));
            wait_until("the follower knows its primary", || follower.run(&line) == "OK");
            // Its link is up before it has caught up, and until then it redirects its readers.
            settle([&self.primary, follower]);
        } else {
            follower.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
            wait_until("the link is up", || follower.client().info("master_link_status").as_deref() == Some("up"));
        }
    }
}

fn take_job(group: Group, client: &mut Client) -> Option<String> {
    let reply = run(client, &format!("BLPOP {} 0.001", group.all("queue")));
    Some(reply.strip_suffix(']')?.split_once(", ")?.1.to_owned())
}

fn wait_for_cluster(node: &Node) {
    wait_until("the cluster is up", || node.client().field("CLUSTER INFO", "cluster_state").unwrap() == "ok");
}

fn stress(mode: Mode) {
    let cluster = if mode == Mode::Cluster { "yes" } else { "no" };
    let options =
        format!("--threads 4 --cluster-enabled {cluster} --enable-debug-command yes --busy-reply-threshold 0");
    let (primary, follower) = (Node::start(&options), Node::start(&options));
    let mut client = primary.client();
    if mode == Mode::Cluster {
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_for_cluster(&primary);
    }
    run(&mut client, &format!("FUNCTION LOAD \"{LIBRARY}\""));
    let groups = || (0..GROUPS).map(|group| Group(mode, group));
    groups().for_each(|group| group.fill(&mut client));

    let stress = &Stress { mode, primary, done: false.into(), steps: 0.into(), counted: 0.into() };
    let [mut queued, mut taken] = thread::scope(|scope| {
        let ending = Ending(&stress.done);
        let writers: Vec<_> = (0..WRITERS).map(|seed| scope.spawn(move || stress.write(seed))).collect();
        let consumers: Vec<_> = (0..WRITERS).map(|seed| scope.spawn(move || stress.consume(seed))).collect();
        scope.spawn(|| stress.audit(&stress.primary));
        stress.let_run();
        stress.attach(&follower);
        scope.spawn(|| stress.audit(&follower));
        stress.let_run();
        drop(ending);
        [writers, consumers]
            .map(|threads| threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect::<Vec<_>>())
    });

    for group in groups() {
        group.audit(&mut client);
        taken.extend(std::iter::from_fn(|| take_job(group, &mut client)));
    }
    let counters = groups().map(|group| run(&mut client, &format!("GET {}", group.key("counter", 0))));
    assert_eq!(counters.map(|counter| counter.parse::<usize>().unwrap()).sum::<usize>(), stress.counted.load(Relaxed));
    queued.sort_unstable();
    taken.sort_unstable();
    assert!(queued == taken, "{} jobs were queued, and {} taken", queued.len(), taken.len());
    for question in ["DEBUG DIGEST", "DBSIZE", "FUNCTION DUMP"] {
        wait_until(&format!("both give one answer to {question}"), || client.run(question) == follower.run(question));
    }
    assert_eq!(client.info("sync_full").unwrap(), "1", "a second full sync could hide a difference");
}

#[test]
fn a_standalone_node_is_atomic_and_its_follower_ends_the_same() {
    stress(Mode::Standalone);
}

#[test]
fn a_cluster_node_is_atomic_and_its_follower_ends_the_same() {
    stress(Mode::Cluster);
}
