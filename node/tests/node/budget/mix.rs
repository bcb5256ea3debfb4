//! A shard at 256 MB under a seeded mix of every load that takes memory, with snapshots, syncs and slot moves.
//! The soak runs it for ten minutes.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_protocol::Slot;
use slotwise_testkit::cluster::{form, id, own_line, report};
use slotwise_testkit::{Client, Node, Port, is_soak, render, wait_until};

use super::rig::*;

const HASH_FIELDS: usize = 40_000;
const KINDS_OF_LOAD: usize = 14;

struct Shard {
    /// The primary, a primary that slots move to, and the first one's follower.
    nodes: Vec<Node>,
    gateway: Port,
}

impl Shard {
    fn start() -> Option<Self> {
        let gateway = Port::reserve();
        let options = "--cluster-enabled yes --appendonly yes --maxmemory 192mb --repl-backlog-size 16mb \
            --repl-diskless-sync-delay 0 --activedefrag yes --active-defrag-ignore-bytes 8mb --enable-debug-command yes \
            --cluster-replica-no-failover yes --cluster-node-timeout 60000";
        let start = |more: &str| Node::start_within(256 << 20, &format!("{options} {more}"));
        let nodes = vec![start(&format!("--gateway-port {}", gateway.number))?, start("")?, start("")?];
        Some(Self { nodes: form(nodes, 2), gateway })
    }

    fn client(&self, rng: &mut Rng) -> Client {
        if rng.bool() { self.nodes[0].client() } else { Client::connect(self.gateway.number).unwrap() }
    }

    /// A load may be refused or closed. Its connections stay open for a few further loads.
    fn load(&self, kind: usize, rng: &mut Rng) -> Vec<Client> {
        let (mut client, follower) = (self.client(rng), &self.nodes[2]);
        let mut send = |bytes: &[u8]| _ = client.stream.write_all(bytes);
        match kind {
            0 => {
                let mut pool: Vec<_> = (0..200).map(|_| self.client(rng)).collect();
                for client in &mut pool {
                    _ = client.call(&["SET", "{b}pooled", &"v".repeat(100_000)]);
                    _ = client.call(&["GET", "{b}pooled"]);
                }
                return pool;
            }
            1 => send(&repeated(&["GET", "{b}0"], 30_000)),
            2 => send(&repeated(&["GET", "{b}medium"], 300)),
            3 => send(&repeated(&["HGETALL", "{b}hash"], 3)),
            4 => {
                send(&repeated(&["GET", "{b}medium"], 256));
                _ = (0..256).try_for_each(|_| client.read().map(drop));
            }
            5 => {
                _ = client.call(&["SET", "{b}large", &"v".repeat(rng.usize(MB..30 * MB))]);
                self.nodes[0].run("DEL {b}large");
            }
            6 => {
                _ = (1..=20)
                    .try_for_each(|step| client.call(&["SETBIT", "{b}bits", &(step << 23).to_string(), "1"]).map(drop));
                self.nodes[0].run("DEL {b}bits");
            }
            7 => {
                follower.freeze();
                fill(&mut self.nodes[0].client(), "{b}", 70);
                follower.thaw();
            }
            8 => {
                self.nodes[2 * rng.usize(..2)].run(["BGSAVE", "BGREWRITEAOF"][rng.usize(..2)]);
                write_fields(&mut self.nodes[0].client(), (0..HASH_FIELDS / 2).map(|_| rng.usize(..HASH_FIELDS)));
            }
            9 => {
                self.nodes[0].run("DEBUG CHANGE-REPL-ID");
                self.nodes[0].run("CLIENT KILL TYPE replica");
                fill(&mut self.nodes[0].client(), "{b}", 20);
            }
            10 => self.move_slot(),
            11 => {
                let mut stuck: Vec<_> = (0..8).map(|_| self.nodes[0].client()).collect();
                stuck.iter_mut().for_each(|subscriber| subscriber.send("SSUBSCRIBE {b}news"));
                let publish = format!("SPUBLISH {{b}}news {}", "m".repeat(900));
                let mut publisher = self.nodes[0].client();
                (0..20).for_each(|_| drop(publisher.pipeline((0..500).map(|_| publish.clone()))));
                return stuck;
            }
            12 => send(format!("*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$20000000\r\n{}", "v".repeat(15_000_000)).as_bytes()),
            _ => {
                _ = client.call(&[
                    "EVAL",
                    "local t = {} for i = 1, 300 do t[i] = redis.call('GET', KEYS[1]) .. i end",
                    "1",
                    "{b}medium",
                ])
            }
        }
        vec![client]
    }

    /// Starts to move the slot of the tag `f` to whichever primary lacks it, unless a move is under way.
    fn move_slot(&self) {
        let slot = Slot::of_key(b"f");
        let source = usize::from(!own_line(&self.nodes[0]).slots.contains(slot));
        self.nodes[source]
            .run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", id(&self.nodes[1 - source])));
    }
}

fn write_fields(client: &mut Client, fields: impl Iterator<Item = usize>) {
    let (fields, value) = (Vec::from_iter(fields), "v".repeat(1000));
    for batch in fields.chunks(200) {
        let replies = client.pipeline(batch.iter().map(|field| format!("HSET {{b}}hash {field} {value}")));
        assert!(replies.iter().all(|reply| !reply.starts_with('-')), "{replies:?}");
    }
}

/// Small requests on one connection, every one of which must succeed.
fn behave_well(node: &Node, is_over: &AtomicBool) -> usize {
    let (mut client, mut count) = (node.client(), 0);
    while !is_over.load(Relaxed) {
        count += 1;
        assert_eq!(client.run("INCR {b}count"), count.to_string());
        assert_eq!(render(&client.call(&["STRLEN", "{b}1"]).unwrap()), VALUE_BYTES.to_string());
        std::thread::sleep(Duration::from_millis(5));
    }
    count
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn no_mix_of_loads_kills_a_node_loses_a_key_or_fails_a_good_client() {
    let Some(shard) = Shard::start() else { return };
    let seed = std::env::var("SLOTWISE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, mut client) = (Rng::with_seed(seed), shard.nodes[0].client());
    let keys = fill(&mut client, "{b}", 100);
    let moving_keys = fill(&mut client, "{f}", 15);
    write_fields(&mut client, 0..HASH_FIELDS);
    set(&mut client, "{b}medium", &noise(1, 500_000));

    let (is_over, began) = (AtomicBool::new(false), Instant::now());
    let count = std::thread::scope(|scope| {
        let good_client = scope.spawn(|| behave_well(&shard.nodes[0], &is_over));
        let (stop, mut open) = (SetOnDrop(&is_over), std::collections::VecDeque::new());
        let mut kinds = Vec::from_iter(0..KINDS_OF_LOAD);
        loop {
            rng.shuffle(&mut kinds);
            for &kind in &kinds {
                open.push_back(shard.load(kind, &mut rng));
                open.drain(..open.len().saturating_sub(rng.usize(2..8)));
            }
            if !is_soak() || began.elapsed() > Duration::from_secs(600) {
                break;
            }
        }
        drop(stop);
        good_client.join().unwrap()
    });

    let [primary, other, follower] = &shard.nodes[..] else { unreachable!() };
    shard.nodes.iter().for_each(|node| assert_eq!(node.cgroup.as_ref().unwrap().kills(), 0));
    let in_slot = |node: &Node, tag: &[u8]| node.run(&format!("CLUSTER COUNTKEYSINSLOT {}", Slot::of_key(tag)));
    wait_until("the moving keys are in one place", || {
        let mut counts = [in_slot(primary, b"f"), in_slot(other, b"f")];
        counts.sort();
        counts == ["0".into(), moving_keys.to_string()]
    });
    await_follower(primary, follower);
    wait_until("the follower serves reads", || report(follower).copy.is_complete());
    for node in [primary, follower] {
        let mut client = node.client();
        client.ok("READONLY");
        let found = client.pipeline((0..keys).map(|key| format!("STRLEN {{b}}{key}")));
        assert_eq!(found.iter().find(|length| **length != VALUE_BYTES.to_string()), None);
        assert_eq!(client.run("HLEN {b}hash"), HASH_FIELDS.to_string());
        assert_eq!(client.run("GET {b}count"), count.to_string());
    }
}
