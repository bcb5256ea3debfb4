//! Moves of much data, and under many writes.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use slotwise_testkit::is_soak;

use super::*;

#[test]
fn a_huge_hash_arrives_in_pieces_and_once_though_the_link_is_cut() {
    let fields = if is_soak() { 3_000_000 } else { 20_000 };
    let nodes = form((0..4).map(|_| ours("")).collect(), 2);
    let ([source, target], mut client) = ([&nodes[0], &nodes[1]], nodes[0].client());
    for first in (0..fields).step_by(1000) {
        let pairs: Vec<_> = (first..first + 1000).map(|number| format!("field:{number} {number}")).collect();
        assert_eq!(client.run(&format!("HSET {{b}}huge {}", pairs.join(" "))), "1000");
    }
    let digest = source.run("DEBUG DIGEST-VALUE {b}huge");
    let pieces = || {
        let stats = target.client().info("cmdstat_hmset").unwrap_or("calls=0".into());
        stats.split(['=', ',']).nth(1).unwrap().parse::<usize>().unwrap()
    };

    // The target's follower keeps the move from ending before the cut.
    target.client().ok("CLIENT PAUSE 600000 WRITE");
    order(source, target, "3300 3300");
    await_state(&nodes[3], "occurring-on-primary");
    set_deaf(&nodes[3], true);
    target.client().ok("CLIENT UNPAUSE");
    wait_until("a part has arrived", || pieces() > 0);
    let clients = target.run("CLIENT LIST");
    let link = clients.lines().find(|line| line.contains("cmd=cluster|importslots")).unwrap();
    assert_eq!(target.run(&format!("CLIENT KILL ID {}", &link.split(' ').next().unwrap()[3..])), "1");
    assert!(outcome(source).starts_with("failed"));
    set_deaf(&nodes[3], false);
    wait_until("the part is gone", || keys_in_slot(target) + keys_in_slot(&nodes[3]) == 0);

    let before = pieces();
    move_slots(source, target, "3300 3300");
    assert!(pieces() - before >= fields / 100);
    assert!([target, &nodes[3]].iter().all(|node| node.run("DEBUG DIGEST-VALUE {b}huge") == digest));
    wait_until("the source's copies are gone", || keys_in_slot(source) + keys_in_slot(&nodes[2]) == 0);
    assert!(nodes.iter().all(|node| !node.log().contains("Asking for votes")));
}

/// The writer goes as fast as the node answers, in pipelines.
#[test]
fn counters_stay_exact_and_every_first_attempt_succeeds_under_writes() {
    let (counters, moves) = if is_soak() { (100_000, 20) } else { (2000, 4) };
    let nodes = form((0..4).map(|_| ours(STAY)).collect(), 2);
    move_slots(&nodes[1], &nodes[0], "8192 16382");
    let keys: Vec<_> = (0..counters).map(|number| format!("{{{}}}{number}", number % 1000)).collect();
    assert!(keys.iter().all(|key| slotwise_protocol::Slot::of_key(key.as_bytes()).number() != 16383));
    let (stop, batches) = (AtomicBool::new(false), AtomicUsize::new(0));
    let write = || {
        let (mut clients, mut at, mut counts) = ([nodes[0].client(), nodes[1].client()], 0, vec![0; counters]);
        for first in (0..counters).step_by(500).cycle().take_while(|_| !stop.load(SeqCst)) {
            let replies = clients[at].pipeline(keys[first..first + 500].iter().map(|key| format!("INCR {key}")));
            for (count, reply) in counts[first..].iter_mut().zip(&replies).filter(|it| !it.1.starts_with("-MOVED")) {
                *count += 1;
                assert_eq!(*reply, count.to_string());
            }
            at ^= usize::from(replies.iter().any(|reply| reply.starts_with("-MOVED")));
            batches.fetch_add(1, SeqCst);
        }
        counts
    };
    let began = std::time::Instant::now();
    let counts = std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        let mover = scope.spawn(|| {
            for round in 0..moves {
                let goal = batches.load(SeqCst) + counters / 500;
                wait_until("writes go on", || batches.load(SeqCst) > goal);
                move_slots(&nodes[round % 2], &nodes[1 - round % 2], "0 16382");
            }
        });
        let moved = mover.join();
        stop.store(true, SeqCst);
        let counts = writer.join().unwrap();
        moved.map(|()| counts).unwrap()
    });
    println!("{:.0} writes a second", counts.iter().sum::<u64>() as f64 / began.elapsed().as_secs_f64());
    for (keys, counts) in keys.chunks(500).zip(counts.chunks(500)) {
        let values = nodes[0].client().pipeline(keys.iter().map(|key| format!("GET {key}")));
        assert!(values.into_iter().eq(counts.iter().map(u64::to_string)));
    }
    wait_until("the follower agrees", || nodes[2].run("DEBUG DIGEST") == nodes[0].run("DEBUG DIGEST"));
}
