//! `kill -9` at random moments, while clients write and the node saves, rewrites and syncs.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use slotwise_testkit::{Client, Frame, Node, is_soak, wait_until};

const WRITERS: usize = 3;

/// Each transaction counts in a number, a list and one of many keys, so a lost, doubled or halved one shows.
fn write_until_killed(mut client: Client, writer: usize, acknowledged: &AtomicU64) -> Option<()> {
    loop {
        let next = acknowledged.load(SeqCst) + 1;
        client.write(&["MULTI"]).ok()?;
        client.write(&["INCR", &format!("count:{writer}")]).ok()?;
        client.write(&["RPUSH", &format!("list:{writer}"), &next.to_string()]).ok()?;
        client.write(&["SET", &format!("key:{writer}:{}", next % 300), &format!("{next:0>2000}")]).ok()?;
        client.write(&["EXEC"]).ok()?;
        let replies = (0..5).map(|_| client.read().ok()).collect::<Option<Vec<_>>>()?;
        assert!(matches!(&replies[4], Frame::Array(items) if items[0] == Frame::Integer(next as i64)), "{replies:?}");
        acknowledged.store(next, SeqCst);
    }
}

fn check(node: &Node, writer: usize, acknowledged: &AtomicU64) {
    let mut client = node.client();
    let count = client.run(&format!("GET count:{writer}")).parse().unwrap_or(0);
    let acknowledged = acknowledged.swap(count, SeqCst);
    assert!((acknowledged..=acknowledged + 1).contains(&count), "{count} writes are there of {acknowledged}");
    assert_eq!(client.run(&format!("LLEN list:{writer}")), count.to_string());
    if count > 0 {
        assert_eq!(client.run(&format!("LINDEX list:{writer} -1")), count.to_string());
        assert_eq!(client.run(&format!("GET key:{writer}:{}", count % 300)).parse(), Ok(count));
    }
}

fn kill_repeatedly(policy: &str, rounds: usize) {
    let options = "--appendonly yes --auto-aof-rewrite-min-size 64kb --auto-aof-rewrite-percentage 10";
    let mut node = Node::start(&format!("{options} --appendfsync {policy}"));
    let (mut rng, acknowledged) = (fastrand::Rng::with_seed(1), [const { AtomicU64::new(0) }; WRITERS]);
    let total = || acknowledged.iter().map(|count| count.load(SeqCst)).sum::<u64>();
    for _ in 0..rounds {
        let wanted = total() + rng.u64(1..60);
        std::thread::scope(|scope| {
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                let client = node.client();
                scope.spawn(move || write_until_killed(client, writer, acknowledged));
            }
            // Killed when this ends, even by a panic, or the writers would never stop.
            let node = KillOnDrop(&mut node);
            wait_until("the writers have got on", || total() >= wanted);
            node.0.run(rng.choice(["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "PING"]).unwrap());
            std::thread::sleep(Duration::from_micros(rng.u64(..40_000)));
        });
        if rng.u8(..4) == 0 {
            node.spawn();
            std::thread::sleep(Duration::from_micros(rng.u64(..60_000)));
            node.kill();
        }
        node.launch();
        acknowledged.iter().enumerate().for_each(|(writer, acknowledged)| check(&node, writer, acknowledged));
    }
    let count = |text| node.log().matches(text).count();
    println!(
        "{} writes; {} rewrites begun, {} finished",
        total(),
        count("rewriting started"),
        count("rewrite finished")
    );
}

struct KillOnDrop<'n>(&'n mut Node);

impl Drop for KillOnDrop<'_> {
    fn drop(&mut self) {
        self.0.kill();
    }
}

#[test]
fn no_acknowledged_write_is_missing_with_always() {
    kill_repeatedly("always", if is_soak() { 200 } else { 10 });
}

#[test]
fn no_acknowledged_write_is_missing_with_everysec_while_the_machine_stays_up() {
    kill_repeatedly("everysec", if is_soak() { 200 } else { 5 });
}
