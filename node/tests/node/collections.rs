//! What hashes and lists need from the server: sweeps, and clients that wait.

use slotwise_testkit::{Node, wait_until};

#[test]
fn fields_expire_though_nobody_asks_for_them() {
    let node = Node::start("");
    let mut client = node.client();
    let pairs: String = (0..5000).map(|field| format!(" {field} v")).collect();
    client.run("HSET lasting field v");
    client.pipeline(["lasting", "passing"].map(|key| format!("HSETEX {key} PX 50 FIELDS 5000{pairs}")));
    wait_until("the fields have gone", || client.info("expired_fields").as_deref() == Some("10000"));
    assert_eq!(client.pipeline(["DBSIZE", "HGETALL lasting"].map(String::from)), ["1", "[field, v]"]);
}

#[test]
fn those_who_wait_for_a_list_are_served_in_order_and_through_moves() {
    let node = Node::start("");
    let mut client = node.client();
    let requests =
        ["BLPOP other jobs 0", "BLMOVE jobs done LEFT RIGHT 0", "BLMPOP 0 1 jobs LEFT COUNT 9", "BRPOP done 0"];
    let mut waiters = Vec::new();
    for request in requests {
        waiters.push_mut(node.client()).send(request);
        wait_until("it waits", || client.info("blocked_clients") == Some(waiters.len().to_string()));
    }
    assert_eq!(client.run("RPUSH jobs a b c d"), "4");
    let replies: Vec<_> = waiters.iter_mut().map(|waiter| waiter.receive()).collect();
    assert_eq!(replies, ["[jobs, a]", "b", "[jobs, [c, d]]", "[done, b]"]);
    assert_eq!(client.run("DBSIZE"), "0");
}
