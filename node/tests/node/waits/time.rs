//! Expiry, timeouts and delivery times.

use slotwise_testkit::Frame;

use super::*;

const TTL: u64 = 1_000_000;

/// Runs the commands behind a stall. The last must give `{a}lock` a TTL, which must count from the end of the stall.
#[track_caller]
fn expect_full_ttl(node: &Node, stall: fn(&Node) -> Stall, before: &[&str], waiting: &[&str]) {
    let [mut client, mut observer] = [node.client(), node.client()];
    observer.ok("FLUSHALL");
    client.pipeline(before.iter().map(|line| line.to_string()));
    let stall = stall(node);
    send_all(&mut client, waiting.iter().copied());
    std::thread::sleep(WAIT);
    let released_at = unix_millis();
    stall.release();
    for _ in waiting {
        client.receive();
    }
    let expires_at: u64 = observer.run("PEXPIRETIME {a}lock").parse().unwrap();
    assert!(expires_at >= released_at + TTL, "{waiting:?} lost {} ms", released_at + TTL - expires_at);
}

#[test]
fn a_ttl_counts_from_the_end_of_the_wait_for_a_lock() {
    let node = Node::start(THREADS);
    let set = format!("SET {{a}}lock v NX PX {TTL}");
    let script = format!("EVAL \"redis.call('set', '{{a}}lock', 'v', 'PX', {TTL})\"");
    for stall in [Stall::of_part, Stall::of_script] {
        expect_full_ttl(&node, stall, &[], &[&set]);
        expect_full_ttl(&node, stall, &[], &["GET {a}other", "PING", &set]);
        expect_full_ttl(&node, stall, &["MULTI", &set], &["EXEC"]);
        expect_full_ttl(&node, stall, &["MULTI", "SET {b}other v", &set], &["EXEC"]);
        expect_full_ttl(&node, stall, &[], &[&format!("{script} 1 {{a}}lock")]);
        expect_full_ttl(&node, stall, &[], &[&format!("{script} 0")]);
        expect_full_ttl(&node, stall, &[], &[&format!("{script} 1 {{b}}other")]);
    }
}

#[test]
fn a_key_that_expires_during_the_wait_is_not_served() {
    let node = Node::start(THREADS);
    node.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    for (line, expected) in [("GET {a}k", "nil"), ("MGET {b}k {a}k", "[nil, nil]"), ("KEYS *k", "[]")] {
        let [mut client, mut observer] = [node.client(), node.client()];
        let expires_at = unix_millis() + 200;
        observer.ok(&format!("SET {{a}}k v PXAT {expires_at}"));
        let stall = Stall::of_part(&node);
        start_waiting(&mut client, &mut observer, &[line]);
        wait_until("the key has expired", || unix_millis() > expires_at + 1);
        stall.release();
        assert_eq!([client.receive(), client.receive()], ["OK", expected], "{line}");
    }
}

#[test]
fn a_blocked_client_is_served_by_the_time_at_the_end_of_a_slow_transaction() {
    let node = Node::start(THREADS);
    let [mut popper, mut reader, mut writer] = [(); 3].map(|()| node.client());
    writer.ok("XGROUP CREATE events group $ MKSTREAM");
    popper.send("BLPOP jobs 0");
    reader.send("XREADGROUP GROUP group me BLOCK 0 STREAMS events >");
    await_blocked(&mut writer, 2);
    let began = unix_millis();
    let slow = ["MULTI", "RPUSH jobs expired", "PEXPIRE jobs 10", "XADD events 1-1 a b", "DEBUG SLEEP 0.2", "EXEC"];
    writer.pipeline(slow.map(String::from));
    writer.run("RPUSH jobs fresh");
    assert_eq!(popper.receive(), "[jobs, fresh]");
    assert_eq!(reader.receive(), "[[events, [[1-1, [a, b]]]]]");
    let stream = writer.run("XINFO STREAM events FULL");
    let delivered_at: u64 = stream.split("[1-1, me, ").nth(1).unwrap().split(',').next().unwrap().parse().unwrap();
    assert!(delivered_at >= began + 200, "{stream}");
}

#[test]
fn a_blocked_client_whose_timeout_has_passed_takes_nothing() {
    let node = Node::start("--threads 1 --enable-debug-command yes");
    let [mut popper, mut writer] = [node.client(), node.client()];
    // The replies of a batch leave together, so the second command has blocked once the first is answered.
    send_all(&mut popper, ["PING", "BLPOP jobs 0.2"]);
    assert_eq!(popper.receive(), "PONG");
    writer.pipeline(["MULTI", "DEBUG SLEEP 0.3", "RPUSH jobs job", "EXEC"].map(String::from));
    assert_eq!(popper.receive(), "nil");
    assert_eq!(writer.run("LLEN jobs"), "1");
}

#[test]
fn a_pause_lasts_its_whole_time_after_the_writes_that_it_waited_for() {
    let node = Node::start(THREADS);
    let [mut pauser, mut observer] = [node.client(), node.client()];
    let stall = Stall::of_script(&node);
    start_waiting(&mut pauser, &mut observer, &["CLIENT PAUSE 50 WRITE", "SET k v PX 1000000"]);
    let released_at = unix_millis();
    stall.release();
    assert_eq!([(); 3].map(|()| pauser.receive()), ["OK"; 3]);
    let written_at = observer.run("PEXPIRETIME k").parse::<u64>().unwrap() - 1_000_000;
    assert!(written_at >= released_at + 50, "the pause lasted {} ms", written_at.saturating_sub(released_at));
}

#[test]
fn migrate_sends_the_ttl_that_is_left_after_logging_in() {
    let node = Node::start("");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = node.client();
    let expires_at = unix_millis() + TTL;
    client.ok(&format!("SET k v PXAT {expires_at}"));
    client.send(&format!("MIGRATE 127.0.0.1 {} k 0 60000 AUTH secret", listener.local_addr().unwrap().port()));
    let mut target = Client::over(accept(&listener)).unwrap();
    assert_eq!(target.receive(), "[AUTH, secret]");
    std::thread::sleep(WAIT);
    let logged_in_at = unix_millis();
    target.stream.write_all(b"+OK\r\n").unwrap();
    let Frame::Array(restore) = target.read().unwrap() else { panic!("MIGRATE sends commands") };
    let ttl: u64 = slotwise_testkit::render(&restore[2]).parse().unwrap();
    assert!(ttl <= expires_at - logged_in_at, "the key gains {} ms", logged_in_at + ttl - expires_at);
}
