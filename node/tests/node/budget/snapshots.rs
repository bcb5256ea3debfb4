//! A snapshot copies little of a large key that is being changed, and its copies cost no key and no write.

use slotwise_testkit::{Client, Frame, Node, wait_until};

const KEY_BYTES: usize = 24 << 20;
/// The node, the large key and a little more fit. A second copy of the key passes the budget.
const LIMIT: u64 = 56 << 20;
const MOST_GROWTH: usize = KEY_BYTES / 3;
const OPTIONS: &str = "--maxmemory 30mb --maxmemory-policy allkeys-lru --repl-diskless-sync-delay 0 \
    --auto-aof-rewrite-percentage 0";

/// A type of large key. In the commands, `N` is an element's number, `OFFSET` its first byte, `OLD` its first contents
/// and `NEW` others of the same size.
struct Shape {
    element_bytes: usize,
    add: &'static str,
    change: &'static [&'static str],
}

const HASH: Shape = Shape { element_bytes: 1000, add: "HSET big N OLD", change: &["HSET big N NEW"] };
const SHAPES: [Shape; 6] = [
    Shape { element_bytes: 100_000, ..HASH },
    Shape { element_bytes: 8000, add: "SADD big OLD", change: &["SREM big OLD", "SADD big NEW"] },
    Shape { element_bytes: 8000, add: "ZADD big N OLD", change: &["ZREM big OLD", "ZADD big N NEW"] },
    Shape { element_bytes: 8000, add: "RPUSH big OLD", change: &["LSET big N NEW"] },
    Shape { element_bytes: 8000, add: "XADD big * f OLD", change: &["XADD big MAXLEN 3000 * f NEW"] },
    Shape { element_bytes: KEY_BYTES / 100, add: "SETRANGE big 25165823 v", change: &["SETRANGE big OFFSET v"] },
];

impl Shape {
    fn elements(&self) -> usize {
        KEY_BYTES / self.element_bytes
    }

    /// Runs the commands for each of the first `count` elements.
    fn run(&self, client: &mut Client, commands: &[&str], count: usize) {
        let batch = (64_000 / self.element_bytes).max(1);
        for first in (0..count).step_by(batch) {
            let numbers = first..count.min(first + batch);
            for number in numbers.clone() {
                let fill = |word: &str| match word {
                    "N" => number.to_string(),
                    "OFFSET" => (number * self.element_bytes).to_string(),
                    "OLD" | "NEW" => format!("{word}{number:07}") + &"v".repeat(self.element_bytes - 10),
                    _ => word.into(),
                };
                commands.iter().for_each(|line| client.write(&Vec::from_iter(line.split(' ').map(fill))).unwrap());
            }
            for _ in 0..numbers.len() * commands.len() {
                let reply = client.read().unwrap();
                assert!(!matches!(reply, Frame::Error(_)), "{commands:?}: {reply:?}");
            }
        }
    }

    /// Adds the large key, and small ones that a snapshot can be slowed down by.
    fn fill(&self, client: &mut Client) {
        self.run(client, &[self.add], self.elements());
        client.pipeline((0..1000).map(|n| format!("SET small{n} v")));
    }
}

/// Checks that the node grows little, and loses no key, while `write` runs under the snapshot that `start` begins.
fn check_growth(node: &Node, what: &str, start: impl FnOnce(&mut Client), write: impl FnOnce()) {
    let mut client = node.client();
    client.ok("CONFIG SET rdb-key-save-delay 1500");
    // This resets VmHWM.
    std::fs::write(format!("/proc/{}/clear_refs", node.pid()), "5").unwrap();
    let resting = node.memory("VmRSS");
    start(&mut client);
    write();
    let growth = node.memory("VmHWM").saturating_sub(resting);
    println!("{what}: {growth} bytes more than {resting}");
    assert!(growth < MOST_GROWTH, "{what}: {growth} bytes more");
    assert_eq!(client.info("evicted_keys").unwrap(), "0", "{what}");
}

fn check_save(node: &Node, what: &str, write: impl FnOnce()) {
    check_growth(node, what, |client| assert_eq!(client.run("BGSAVE"), "Background saving started"), write);
}

#[test]
fn a_save_copies_little_of_a_large_key_of_any_type() {
    for shape in SHAPES {
        let Some(node) = Node::start_within(LIMIT, OPTIONS) else { return };
        let mut client = node.client();
        shape.fill(&mut client);
        check_save(&node, shape.add, || shape.run(&mut client, shape.change, shape.elements() / 2));
    }
}

#[test]
fn transactions_and_scripts_wait_too() {
    let script = "EVAL return(redis.call('HSET',KEYS[1],ARGV[1],ARGV[2])) 1 big N NEW";
    for change in [&["MULTI", "HSET big N NEW", "EXEC"][..], &[script]] {
        let Some(node) = Node::start_within(LIMIT, OPTIONS) else { return };
        let mut client = node.client();
        HASH.fill(&mut client);
        check_save(&node, change[0], || HASH.run(&mut client, change, 200));
    }
}

#[test]
fn a_rewrite_a_full_sync_and_a_followers_save_copy_little() {
    let Some(primary) = Node::start_within(2 * LIMIT, OPTIONS) else { return };
    let mut client = primary.client();
    HASH.fill(&mut client);
    let rewrite = |client: &mut Client| assert!(client.run("BGREWRITEAOF").ends_with("started"));
    check_growth(&primary, "a rewrite", rewrite, || HASH.run(&mut client, HASH.change, 200));
    wait_until("the rewrite is over", || client.info("aof_rewrite_in_progress").unwrap() == "0");

    let Some(follower) = Node::start_within(2 * LIMIT, OPTIONS) else { return };
    let follow = |_: &mut Client| {
        follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        wait_until("the snapshot has begun", || follower.log().contains("Full resync from the primary"));
    };
    check_growth(&primary, "a sync", follow, || HASH.run(&mut client, HASH.change, 200));

    wait_until("it follows", || follower.client().info("master_link_status").unwrap() == "up");
    assert_eq!(client.run("WAIT 1 0"), "1");
    check_save(&follower, "a follower's save", || {
        HASH.run(&mut client, &["HSET big N OLD"], 200);
        assert_eq!(client.run("WAIT 1 0"), "1");
    });
    assert!(follower.run("HGET big 199").starts_with("OLD"));
}

#[test]
fn only_the_writers_of_the_large_key_wait_and_the_file_has_its_old_value() {
    let mut node = Node::start("--rdb-key-save-delay 100000");
    let (mut editor, mut other) = (node.client(), node.client());
    other.pipeline((0..5).map(|n| format!("SET small{n} v")));
    other.run("SETRANGE big 2000000 old");
    other.run("BGSAVE");
    editor.run("SETRANGE big 2000000 new");
    wait_until("the save is over", || other.info("rdb_bgsave_in_progress").unwrap() == "0");

    // This save stays at its first key, so the edit waits for as long as the test lasts.
    other.ok("CONFIG SET rdb-key-save-delay 600000000");
    other.run("BGSAVE");
    editor.send("APPEND big more");
    for _ in 0..100 {
        other.ok("SET small0 w");
        assert_eq!(other.run("EXPIRE big 1000"), "1");
        assert_eq!(other.run("GETRANGE big 2000000 -1"), "new");
    }
    node.kill();
    node.launch();
    assert_eq!(node.run("GETRANGE big 2000000 -1"), "old");
}
