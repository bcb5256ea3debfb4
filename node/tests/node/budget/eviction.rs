//! Eviction takes the right keys, however they are spread over slots, databases and threads.

use slotwise_testkit::{Client, Node, wait_until};

const COLD: usize = 3000;
const HOT: usize = 1000;

fn run_all(client: &mut Client, lines: impl Iterator<Item = String>) -> Vec<String> {
    Vec::from_iter(lines).chunks(200).flat_map(|lines| client.pipeline(lines.to_vec())).collect()
}

fn evicted(client: &mut Client) -> usize {
    client.info("evicted_keys").unwrap().parse().unwrap()
}

/// Lowers `maxmemory` in steps until this many keys are gone.
fn evict(client: &mut Client, count: usize, step: u64) {
    let mut limit: u64 = client.info("used_memory").unwrap().parse().unwrap();
    wait_until("enough keys are evicted", || {
        limit -= step;
        client.ok(&format!("CONFIG SET maxmemory {limit}"));
        // A write runs only once there is room.
        client.run("DEL none");
        evicted(client) >= count
    });
    client.ok("CONFIG SET maxmemory 0");
}

#[test]
fn cold_keys_go_first_though_they_share_a_slot_or_a_database() {
    let value = "v".repeat(1000);
    for (policy, cold_prefix, cold_db, coldness) in [
        ("allkeys-lru", "{report}", 0, "9000000 PAYLOAD IDLETIME 500"),
        ("allkeys-lru", "report", 5, "9000000 PAYLOAD IDLETIME 500"),
        ("volatile-lfu", "{report}", 5, "9000000 PAYLOAD FREQ 0"),
        ("volatile-ttl", "{report}", 0, "5000000 PAYLOAD"),
    ] {
        let node = Node::start(&format!("--maxmemory-policy {policy}"));
        let mut client = node.client();
        run_all(&mut client, (0..HOT).map(|n| format!("SET session{n} {value} EX 9000")));
        let slotwise_testkit::Frame::Bulk(payload) = client.call(&["DUMP", "session0"]).unwrap() else { panic!() };
        let payload: String = payload.iter().map(|byte| format!("\\x{byte:02x}")).collect();
        let tail = coldness.replace("PAYLOAD", &format!("\"{payload}\""));
        client.ok(&format!("SELECT {cold_db}"));
        let replies = run_all(&mut client, (0..COLD).map(|n| format!("RESTORE {cold_prefix}{n} {tail}")));
        assert!(replies.iter().all(|reply| reply == "OK"), "{}", replies[0]);
        client.ok("SELECT 0");

        evict(&mut client, COLD / 2, 100_000);
        let replies = run_all(&mut client, (0..HOT).map(|n| format!("EXISTS session{n}")));
        let lost = replies.iter().filter(|reply| *reply == "0").count();
        assert!(lost < HOT / 50, "{policy} took {lost} hot keys beside {cold_prefix} in database {cold_db}");
    }
}

#[test]
fn a_few_keys_with_a_ttl_are_found_among_many_and_go_in_order() {
    let node = Node::start("--maxmemory-policy volatile-ttl");
    let mut client = node.client();
    run_all(&mut client, (0..COLD).map(|n| format!("SET {{lasting}}{n} v")));
    let keys = ["{lasting}first", "second", "{lasting}third"];
    for (rank, key) in keys.iter().enumerate() {
        client.run(&format!("SETRANGE {key} 1000000 v"));
        client.run(&format!("EXPIRE {key} {}", 1000 * (rank + 1)));
    }
    client.ok("CONFIG SET maxmemory-samples 64 notify-keyspace-events Ee");
    let mut listener = node.client();
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    client.ok("CONFIG SET maxmemory 1");
    assert!(client.run("SET k v").starts_with("-OOM"));
    assert_eq!(client.run("DBSIZE"), COLD.to_string());
    for key in keys {
        assert_eq!(listener.receive(), format!("[message, __keyevent@0__:evicted, {key}]"));
    }
}
