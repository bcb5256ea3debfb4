//! A large value is held once, on its way in and on its way out.

use slotwise_testkit::{Frame, Node, render};

use super::rig::*;

#[test]
fn a_large_set_is_held_once_by_the_primary_its_aof_and_its_follower() {
    let options = "--appendonly yes --auto-aof-rewrite-percentage 0 --repl-diskless-sync-delay 0";
    let mut primary = Node::start(options);
    let follower = Node::start(&format!("{options} --replicaof 127.0.0.1 {}", primary.port()));
    await_follower(&primary, &follower);
    let value = noise(1, 30 * MB);
    for (key, is_transaction) in [("plain", false), ("queued", true)] {
        let mut on_primary = 0;
        let on_follower = growth(&follower, || {
            on_primary = growth(&primary, || {
                let mut client = primary.client();
                if is_transaction {
                    client.ok("MULTI");
                    client.call(&[b"SET", key.as_bytes(), &value]).unwrap();
                    client.run("INCR counter");
                    assert_eq!(client.run("EXEC"), "[OK, 1]");
                } else {
                    set(&mut client, key, &value);
                }
                await_follower(&primary, &follower);
            });
        });
        assert!(on_primary < 42 * MB, "{key}: {on_primary}");
        assert!(on_follower < 42 * MB, "{key}: {on_follower}");
    }
    let is_whole = |node: &Node| {
        ["plain", "queued"].iter().all(|key| node.client().call(&["GET", key]).unwrap() == Frame::Bulk(value.clone()))
    };
    assert!(is_whole(&follower));
    primary.kill();
    primary.launch();
    assert!(is_whole(&primary));
}

#[test]
fn a_string_grows_in_place() {
    let Some(node) = contained("--appendonly yes --auto-aof-rewrite-percentage 0") else { return };
    let mut client = node.client();
    // The write log holds this value too, until the first edit needs it to let go.
    set(&mut client, "seen", &noise(1, 48 * MB));
    for megabytes in 49..=60 {
        assert_eq!(client.run(&format!("SETBIT seen {} 1", megabytes * 8 * MB - 1)), "0");
    }
    assert_eq!(client.run("STRLEN seen"), (60 * MB).to_string());
    assert_unharmed(&node);
}

#[test]
fn a_reply_keeps_the_string_that_it_was_asked_for() {
    let node = Node::start("");
    let (mut client, value) = (node.client(), noise(1, 20 * MB));
    set(&mut client, "k", &value);
    let mut readers = [(); 5].map(|()| node.client());
    let grown = growth(&node, || {
        readers.iter_mut().for_each(|reader| reader.send("GET k"));
        slotwise_testkit::wait_until("all have asked", || {
            node.run("INFO commandstats").contains("cmdstat_get:calls=5,")
        });
    });
    assert!(grown < 5 * MB, "{grown}");
    client.run("SETRANGE k 20000000 changed");
    readers.iter_mut().for_each(|reader| expect_bulk(reader, &value));
    assert_eq!(client.run("GETRANGE k 20000000 20000006"), "changed");
}

#[test]
fn a_whole_collection_is_streamed_as_it_was_when_the_command_ran() {
    const COUNT: usize = 12_000;
    let Some(node) = contained("") else { return };
    let element = |number: usize| format!("{number:04000}");
    let elements = || (0..COUNT).map(element);
    let mut client = node.client();
    for (add, read, is_ordered, expected) in [
        ("'RPUSH', 'k', e", "LRANGE k 1 -2", true, elements().skip(1).take(COUNT - 2).collect::<Vec<_>>()),
        ("'ZADD', 'k', i, e", "ZREVRANGE k 0 -3", true, elements().skip(2).rev().collect()),
        ("'SADD', 'k', e", "SMEMBERS k", false, elements().collect()),
        ("'HSET', 'k', i, e", "HVALS k", false, elements().collect()),
    ] {
        let pad = "local e = string.rep('0', 4000 - #tostring(i)) .. i";
        let script = format!("for i = 0, {} do {pad} redis.call({add}) end", COUNT - 1);
        assert_eq!(render(&client.call(&["EVAL", &script, "0"]).unwrap()), "nil");
        let replies = {
            client.ok("MULTI");
            client.run(read);
            client.run("DEL k");
            client.call(&["EXEC"]).unwrap()
        };
        let Frame::Array(replies) = replies else { panic!("{read} has failed") };
        let Frame::Array(found) = &replies[0] else { panic!("{read}: {:?}", replies[0]) };
        let mut found: Vec<_> = found.iter().map(render).collect();
        if !is_ordered {
            found.sort();
        }
        assert!(found == expected, "{read}");
    }
    assert_unharmed(&node);
}
