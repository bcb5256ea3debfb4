//! `CLIENT` and `RESET`.

use slotwise_testkit::{Node, wait_until};

use super::{assert_closed, assert_starts};

#[test]
fn connections_are_listed_and_killed_by_filters() {
    let node = Node::start("");
    let (mut admin, mut listener, mut plain) = (node.client(), node.client(), node.client());
    listener.ok("CLIENT SETNAME ear");
    listener.ok("CLIENT SETINFO LIB-NAME lib");
    listener.run("SUBSCRIBE a");
    let line = admin.run("CLIENT LIST TYPE pubsub");
    assert_eq!(line.lines().count(), 1);
    assert!(
        ["name=ear ", "flags=P ", " sub=1 ", "user=default ", "lib-name=lib "].iter().all(|part| line.contains(part))
    );
    assert_starts(&plain.run("CLIENT SETNAME 'a b'"), "-ERR Client names cannot contain spaces");

    assert_eq!(admin.run("CLIENT KILL TYPE pubsub MAXAGE 100000"), "0");
    assert_eq!(admin.run("CLIENT KILL TYPE pubsub"), "1");
    assert_closed(&mut listener);
    admin.ok(&format!("CLIENT KILL {}", plain.stream.local_addr().unwrap()));
    assert_closed(&mut plain);
    assert_eq!(admin.run("CLIENT KILL USER default"), "0");
    assert_eq!(admin.run("CLIENT KILL USER default SKIPME no"), "1");
    assert_closed(&mut admin);
}

#[test]
fn a_pause_holds_writes_until_it_is_ended() {
    let node = Node::start("");
    let (mut admin, mut writer) = (node.client(), node.client());
    admin.ok("CLIENT PAUSE 1000000 WRITE");
    writer.send("SET a 1");
    wait_until("the write waits", || admin.info("blocked_clients").unwrap() == "1");
    assert_eq!(admin.run("GET a"), "nil");
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.receive(), "OK");
    admin.ok("CLIENT PAUSE 20");
    assert_eq!(writer.run("GET a"), "1");
}

#[test]
fn a_blocked_client_is_unblocked_in_either_way() {
    let node = Node::start("");
    let mut waiter = node.client();
    let id = waiter.run("CLIENT ID");
    for (wait, way, reply) in [
        ("BLPOP a 0", "TIMEOUT", "nil"),
        ("BLPOP a 0", "ERROR", "-UNBLOCKED"),
        ("WAIT 1 0", "TIMEOUT", "0"),
        ("WAIT 1 0", "ERROR", "-UNBLOCKED"),
    ] {
        assert_eq!(node.run(&format!("CLIENT UNBLOCK {id}")), "0");
        waiter.send(wait);
        wait_until("it is unblocked", || node.run(&format!("CLIENT UNBLOCK {id} {way}")) == "1");
        assert_starts(&waiter.receive(), reply);
    }
}

#[test]
fn replies_are_withheld_but_pushes_are_not() {
    let node = Node::start("");
    let mut client = node.client();
    client.run("HELLO 3");
    for silent in
        ["CLIENT REPLY SKIP", "BLPOP none 0.01", "CLIENT REPLY OFF", "INCR a", "NONSENSE", "CLIENT REPLY SKIP"]
    {
        client.send(silent);
    }
    assert_eq!(client.run("SUBSCRIBE news"), "[subscribe, news, 1]");
    assert_eq!(client.run("PUBLISH news hello"), "[message, news, hello]");
    client.ok("CLIENT REPLY ON");
    client.send("CLIENT REPLY SKIP");
    client.send("INCR a");
    assert_eq!(client.run("GET a"), "2");
}

#[test]
fn reset_undoes_every_state() {
    let node = Node::start("");
    let mut client = node.client();
    let states = "HELLO 3;SELECT 5;CLIENT SETNAME x;CLIENT TRACKING on;CLIENT NO-TOUCH on;CLIENT NO-EVICT on;WATCH a;\
                  SUBSCRIBE b;MULTI";
    client.pipeline(states.split(';').map(String::from));
    assert_eq!(client.run("RESET"), "RESET");
    let line = client.run("CLIENT INFO");
    assert!(line.contains(" name= ") && line.contains("flags=N db=0 sub=0 psub=0 ssub=0 multi=-1 watch=0"), "{line}");
    assert!(line.contains("redir=-1 resp=2"), "{line}");
}

#[test]
fn the_largest_client_is_evicted_unless_it_is_exempt() {
    let node = Node::start("--maxmemory-clients 3mb");
    let (mut exempt, mut large, mut admin) = (node.client(), node.client(), node.client());
    exempt.ok("CLIENT NO-EVICT on");
    for (client, chunks) in [(&mut exempt, 200), (&mut large, 130)] {
        client.ok("MULTI");
        (0..chunks).for_each(|_| _ = client.call(&["SET", "a", &"x".repeat(10_000)]));
    }
    assert_closed(&mut large);
    assert_eq!(admin.info("evicted_clients").unwrap(), "1");
    exempt.ok("DISCARD");
}
