//! Snapshots in a memory cgroup that is nearly three quarters full.

use std::fs;

use super::*;

const LIMIT: u64 = 256 << 20;
/// With its key, a value fills a block of 4 kB.
const VALUE_BYTES: usize = 4000;
const STEP: usize = 100;

fn write_step(client: &mut Client, step: usize, round: usize) {
    for key in step * STEP..(step + 1) * STEP {
        client.write(&["SET", &format!("k{key}"), &format!("{round:0VALUE_BYTES$}")]).unwrap();
    }
    (0..STEP).for_each(|_| assert_eq!(client.receive(), "OK"));
}

/// Keys are overwritten in order, so at any instant some first ones are one round ahead of all the rest.
fn assert_one_instant(node: &Node, keys: usize) {
    let rounds = node.client().pipeline((0..keys).map(|key| format!("GETRANGE k{key} -8 -1")));
    let mut rounds: Vec<usize> = rounds.iter().map(|round| round.parse().unwrap()).collect();
    rounds.dedup();
    assert!(rounds.len() == 1 || rounds == [rounds[0], rounds[0] - 1], "{rounds:?}");
}

#[test]
fn overwriting_every_key_during_a_save_and_a_sync_stays_within_the_limit() {
    let Some(primary) = Node::start_within(LIMIT, "--repl-diskless-sync-delay 0 --rdbcompression no") else { return };
    let (mut client, mut steps) = (primary.client(), 0);
    while number(&primary, "used_memory") < LIMIT * 3 / 4 - (8 << 20) {
        write_step(&mut client, steps, 0);
        steps += 1;
    }
    // The delay keeps the snapshots behind the writer, so that most old values have to be handed over.
    client.ok("CONFIG SET rdb-key-save-delay 50");
    let writer = Writer::start(&primary, move |client, count| {
        write_step(client, count as usize % steps, 1 + count as usize / steps);
    });
    let follower = Node::start("");
    assert_eq!(client.run("BGSAVE"), "Background saving started");
    follow(&follower, primary.port());
    await_field(&primary, "rdb_bgsave_in_progress", "0");
    await_field(&follower, "master_link_status", "up");
    wait_until("every key is overwritten", || {
        client.run(&format!("GETRANGE k{} -8 -1", steps * STEP - 1)) != "00000000"
    });
    writer.stop();

    await_copy(&primary, &follower);
    assert_eq!((syncs(&primary), field(&primary, "rdb_last_bgsave_status")), ([1, 0], "ok".into()));
    assert_one_instant(&follower, steps * STEP);
    let mut restored = Node::prepare(primary.program, "");
    fs::copy(primary.dir().join("dump.rdb"), restored.dir().join("dump.rdb")).unwrap();
    restored.launch();
    assert_one_instant(&restored, steps * STEP);
}
