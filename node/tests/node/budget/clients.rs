//! No connection costs the node its life, its keys or its other clients.

use std::io::Write;

use slotwise_testkit::{Node, render, wait_until};

use super::rig::*;

const CACHE: &str = "--maxmemory-policy allkeys-lru";

#[test]
fn idle_connections_give_their_buffers_back() {
    let Some(node) = contained(CACHE) else { return };
    fill(&mut node.client(), "k", 56);
    let value = noise(1, 100_000);
    let mut pool: Vec<_> = (0..600).map(|_| node.client()).collect();
    for client in &mut pool {
        set(client, "v", &value);
        client.stream.write_all(&repeated(&["GET", "k0"], 20)).unwrap();
        (0..20).for_each(|_| drop(client.read().unwrap()));
    }
    assert!(number(&node, "mem_not_counted_for_evict") < 6 * MB);
    assert_eq!(number(&node, "evicted_clients"), 0);
    assert_unharmed(&node);
}

#[test]
fn a_client_that_reads_late_gets_every_reply() {
    let Some(node) = contained(CACHE) else { return };
    fill(&mut node.client(), "k", 56);
    let large = noise(1, 500_000);
    set(&mut node.client(), "large", &large);
    let (mut of_copies, mut of_loans) = (node.client(), node.client());
    of_copies.stream.write_all(&repeated(&["GET", "k0"], 30_000)).unwrap();
    of_loans.stream.write_all(&repeated(&["GET", "large"], 300)).unwrap();
    wait_until("replies pile up", || number(&node, "mem_part_connections") > 12 * MB);
    assert_eq!(node.run("GET missing"), "nil");
    let small = noise(0, VALUE_BYTES);
    (0..30_000).for_each(|_| expect_bulk(&mut of_copies, &small));
    (0..300).for_each(|_| expect_bulk(&mut of_loans, &large));
    assert_unharmed(&node);
}

#[test]
fn data_takes_back_what_a_stuck_reader_has_borrowed() {
    let Some(node) = contained(CACHE) else { return };
    let mut stuck = node.client();
    set(&mut stuck, "old", &noise(1, 50 * MB));
    stuck.send("GET old");
    wait_until("the reply is under way", || node.run("INFO commandstats").contains("cmdstat_get"));
    assert_eq!(node.run("DEL old"), "1");
    fill(&mut node.client(), "k", 60);
    assert!(stuck.read().is_err());
    assert_eq!(number(&node, "evicted_clients"), 1);
    assert_unharmed(&node);
}

#[test]
fn subscribers_that_read_nothing_are_closed_and_one_that_reads_is_not() {
    let Some(node) = contained(CACHE) else { return };
    fill(&mut node.client(), "k", 56);
    let subscribe = || {
        let mut client = node.client();
        client.run("SUBSCRIBE news");
        client
    };
    let (_stuck, mut reader): (Vec<_>, _) = ((0..12).map(|_| subscribe()).collect(), subscribe());
    let (mut publisher, message) = (node.client(), "m".repeat(900));
    for _ in 0..100 {
        publisher.stream.write_all(&repeated(&["PUBLISH", "news", &message], 150)).unwrap();
        (0..150).for_each(|_| assert!(publisher.receive().parse::<u32>().unwrap() >= 1));
        (0..150).for_each(|_| assert!(reader.receive().starts_with("[message, news, m")));
    }
    assert!(number(&node, "evicted_clients") + number(&node, "client_output_buffer_limit_disconnections") > 0);
    assert_unharmed(&node);
}

#[test]
fn a_large_message_is_held_once_for_all_subscribers() {
    let Some(node) = contained("") else { return };
    let mut subscribers: Vec<_> = (0..30).map(|_| node.client()).collect();
    subscribers.iter_mut().for_each(|client| drop(client.run("SUBSCRIBE news")));
    let message = "m".repeat(6 * MB);
    assert_eq!(render(&node.client().call(&["PUBLISH", "news", &message]).unwrap()), "30");
    subscribers.iter_mut().for_each(|client| assert!(client.receive() == format!("[message, news, {message}]")));
    assert_unharmed(&node);
}

#[test]
fn a_frozen_follower_is_closed_before_its_primary_is_killed() {
    let Some(primary) = contained("--repl-diskless-sync-delay 0") else { return };
    let follower = Node::start(&format!("--replicaof 127.0.0.1 {}", primary.port()));
    let keys = fill(&mut primary.client(), "k", 56);
    await_follower(&primary, &follower);
    follower.freeze();
    (0..2).for_each(|_| _ = fill(&mut primary.client(), "k", 56));
    assert_eq!(number(&primary, "connected_slaves"), 0);
    follower.thaw();
    await_follower(&primary, &follower);
    assert_eq!(follower.run("DBSIZE"), keys.to_string());
    assert_unharmed(&primary);
}

#[test]
fn what_cannot_fit_is_refused_with_the_numbers_and_the_connection_goes_on() {
    let Some(node) = contained(CACHE) else { return };
    let mut client = node.client();
    fill(&mut client, "k", 56);
    let (large, small) = ("v".repeat(100 * MB), "v".repeat(10_000));
    let many = |command, word| [vec![command], vec![word; 10_000]].concat();
    for (words, start) in [
        (vec!["SET", "large", &large], "-OOM the request needs 10"),
        (many("MSET", &small), "-OOM the request needs"),
        (many("MGET", "k0"), "-OOM the reply needs 400"),
        (vec!["SETRANGE", "sparse", "200000000", "x"], "-OOM the command needs 200000001 bytes"),
        (vec!["SETBIT", "sparse", "1600000000", "1"], "-OOM the command needs 200000001 bytes"),
        (vec!["EVAL", "return #string.rep('x', 50000000)", "0"], "-ERR"),
        (vec!["EVAL", "local t = {} for i = 1, 1e5 do t[i] = redis.call('GET', 'k0') .. i end", "0"], "-ERR"),
    ] {
        let reply = render(&client.call(&words).unwrap());
        assert!(reply.starts_with(start) && reply.contains("memory"), "{}: {reply}", words[0]);
        assert_eq!(client.run("PING"), "PONG");
    }
    assert_eq!(client.run("EXISTS large sparse"), "0");
    assert_unharmed(&node);
}

#[test]
fn a_pop_whose_reply_cannot_fit_takes_nothing() {
    let Some(node) = contained("") else { return };
    let mut client = node.client();
    let script = "for i = 1, 12000 do redis.call('RPUSH', 'k', string.rep('x', 4000)) end";
    client.call(&["EVAL", script, "0"]).unwrap();
    assert!(client.run("LPOP k 12000").starts_with("-OOM the command needs"));
    assert!(client.run("LPOP k 100").starts_with("[xxx"));
    assert_eq!(client.run("LLEN k"), "11900");
}

#[test]
fn messages_for_a_frozen_node_do_not_cost_a_write() {
    let options = "--cluster-enabled yes --cluster-node-timeout 60000";
    let Some(node) = contained(options) else { return };
    let nodes = slotwise_testkit::cluster::form(vec![node, Node::start(options)], 2);
    let (mut client, message) = (nodes[0].client(), "m".repeat(100_000));
    fill(&mut client, "{b}", 56);
    nodes[1].freeze();
    for _ in 0..700 {
        assert_eq!(render(&client.call(&["PUBLISH", "news", &message]).unwrap()), "0");
        client.ok("SET {b}small 1");
    }
}

#[test]
fn a_script_that_writes_without_end_is_stopped() {
    let Some(node) = contained("") else { return };
    let script = "local v = string.rep('x', 4000) for i = 1, 1e6 do redis.call('SET', 'k' .. i, v) end";
    assert!(render(&node.client().call(&["EVAL", script, "0"]).unwrap()).contains("memory"));
    assert_eq!(node.run("FLUSHALL"), "OK");
    assert_unharmed(&node);
}

#[test]
fn a_transaction_that_cannot_fit_is_discarded_whole() {
    let Some(node) = contained("") else { return };
    let (mut client, value) = (node.client(), "v".repeat(100_000));
    client.ok("MULTI");
    let replies: Vec<_> =
        (0..1000).map(|key| render(&client.call(&["SET", &key.to_string(), &value]).unwrap())).collect();
    assert!(replies.iter().any(|reply| reply.starts_with("-OOM the command needs")));
    assert!(client.run("EXEC").starts_with("-EXECABORT"));
    assert_eq!(client.run("DBSIZE"), "0");
    assert_unharmed(&node);
}

#[test]
fn large_requests_take_turns() {
    let Some(node) = contained("") else { return };
    fill(&mut node.client(), "k", 40);
    let value = noise(1, 12 * MB);
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| set(&mut node.client(), "large", &value));
        }
    });
    assert_unharmed(&node);
}

#[test]
fn a_command_that_takes_far_more_than_its_request_is_refused() {
    let Some(node) = contained("") else { return };
    let mut client = node.client();
    let fill_stream = "for i = 1, 12000 do redis.call('XADD', 's', '*', 'f', string.rep('x', 4000)) end";
    client.call(&["EVAL", fill_stream, "0"]).unwrap();
    client.pipeline(["XGROUP CREATE s g 0", "SETRANGE v 99999 x"].map(String::from));
    client.pipeline((0..1000).map(|_| "RPUSH list v".to_owned()));
    let many_arguments =
        "local v, t = string.rep('x', 1e6), {} for i = 1, 99 do t[i] = v end redis.call('RPUSH', 'k', unpack(t))";
    for line in [
        "XREADGROUP GROUP g c STREAMS s >",
        "SORT list BY nosort GET *",
        "SORT list BY nosort GET * STORE sorted",
        "COPY s copy",
        &format!("EVAL \"{many_arguments}\" 0"),
    ] {
        let reply = client.run(line);
        assert!(reply.starts_with("-OOM"), "{line}: {:.100}", reply);
    }
    let sparse = (0..1000).map(|key| format!("SETRANGE sparse{key} 99999 x"));
    let replies = client.pipeline(["MULTI".into()].into_iter().chain(sparse).chain(["EXEC".into()]));
    assert!(replies.last().unwrap().contains("-OOM the next write"));
    client.ok("FLUSHALL");
    assert_unharmed(&node);
}

#[test]
fn one_write_that_many_wait_for_or_watch_kills_nothing() {
    let Some(node) = contained("") else { return };
    fill(&mut node.client(), "k", 50);
    let mut readers: Vec<_> = (0..300).map(|_| node.client()).collect();
    readers.iter_mut().for_each(|reader| reader.send("XREAD BLOCK 0 STREAMS s $"));
    wait_until("all wait", || number(&node, "blocked_clients") == 300);
    node.client().call(&["XADD", "s", "1-1", "f", &"v".repeat(200_000)]).unwrap();
    for mut reader in readers {
        let reply = reader.receive();
        assert!(reply.starts_with("[[s, [[1-1") || reply.starts_with("-OOM the reply"), "{reply:.100}");
    }
    let mut monitor = node.client();
    monitor.ok("MONITOR");
    set(&mut node.client(), "large", &noise(1, 10 * MB));
    assert_unharmed(&node);
}

#[test]
fn a_message_that_does_not_fit_another_node_does_not_kill_it() {
    let Some(node) = contained("--cluster-enabled yes") else { return };
    let nodes = slotwise_testkit::cluster::form(vec![node, Node::start("--cluster-enabled yes")], 2);
    fill(&mut nodes[0].client(), "{b}", 56);
    let mut subscriber = nodes[0].client();
    subscriber.run("SUBSCRIBE news");
    nodes[1].client().call(&["PUBLISH", "news", &"m".repeat(40 * MB)]).unwrap();
    wait_until("it is refused", || nodes[0].log().contains("no memory for a packet"));
    nodes[0].client().ok("SET {b}probe 1");
}

#[test]
fn tracked_keys_and_loaded_scripts_cost_no_other_client_a_write() {
    let Some(node) = contained("") else { return };
    let mut client = node.client();
    fill(&mut client, "k", 58);
    let filler = "x".repeat(10_000);
    let replies = client.pipeline((0..300).map(|number| format!("SCRIPT LOAD \"return '{number}{filler}'\"")));
    assert!(replies.last().unwrap().starts_with("-OOM the memory limit allows"));
    let mut listener = node.client();
    let id = listener.run("CLIENT ID");
    listener.run("SUBSCRIBE __redis__:invalidate");
    client.ok(&format!("CLIENT TRACKING ON REDIRECT {id}"));
    for step in 0..50 {
        client.pipeline((0..100).map(|key| format!("GET {step}:{key}{filler}")));
        node.client().ok("SET probe 1");
    }
    assert_unharmed(&node);
}

#[test]
fn a_change_of_value_sizes_after_deletions_is_defragmented_in_time() {
    let Some(node) = contained("") else { return };
    let mut client = node.client();
    let mut run = |first: usize, command: &str| {
        let script = format!("for i = {first}, {} do redis.call({command}) end", first + 999);
        assert_eq!(render(&client.call(&["EVAL", &script, "0"]).unwrap()), "nil");
    };
    (0..60).for_each(|step| run(step * 1000, "'SET', 'a' .. i, string.rep('x', 1000)"));
    (0..30).for_each(|step| run(step * 1000, "'DEL', 'a' .. 2 * i"));
    (0..14).for_each(|step| run(step * 1000, "'SET', 'b' .. i, string.rep('x', 2000)"));
    assert_eq!(node.run("DBSIZE"), "44000");
    assert_unharmed(&node);
}
