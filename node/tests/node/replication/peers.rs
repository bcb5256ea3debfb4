//! Replication with real Redis and Valkey, in both directions.

use slotwise_testkit::Program::{self, Redis, Slotwise, Valkey};

use super::*;

const PAIRS: [[Program; 2]; 4] = [[Slotwise, Redis], [Redis, Slotwise], [Slotwise, Valkey], [Valkey, Slotwise]];

fn start(program: Program, options: &str) -> Node {
    Node::start_program(program, &format!("--repl-diskless-sync-delay 0 --repl-backlog-size 64mb {options}"))
}

#[test]
fn each_follows_the_other_by_both_transfers_and_resumes() {
    for (programs, is_diskless) in PAIRS.into_iter().flat_map(|pair| [(pair, "yes"), (pair, "no")]) {
        let [primary, follower] = programs.map(|it| start(it, &format!("--repl-diskless-sync {is_diskless}")));
        scribble(&mut primary.client(), 1, 500);
        let writer = Writer::scribbling(&primary);
        follow(&follower, primary.port());
        await_field(&follower, "master_link_status", "up");
        let mut client = primary.client();
        client.ok("SET k v");
        assert_eq!([client.run("WAIT 1 0"), follower.run("GET k")], ["1", "v"]);
        assert_eq!(client.run("CLIENT KILL TYPE replica"), "1");
        scribble(&mut client, 2, 500);
        writer.stop();
        assert_copy(&primary, &follower);
        assert_eq!((syncs(&primary), number(&follower, "unexpected_error_replies")), ([1, 1], 0), "{programs:?}");
    }
}

#[test]
fn each_takes_over_from_the_other_without_a_copy() {
    for peer in [Redis, Valkey] {
        let [mut primary, mut follower] = [peer, Slotwise].map(|program| start(program, ""));
        follow(&follower, primary.port());
        await_copy(&primary, &follower);
        for round in 0..2 {
            scribble(&mut primary.client(), round, 200);
            primary.client().ok("FAILOVER");
            std::mem::swap(&mut primary, &mut follower);
            await_copy(&primary, &follower);
            scribble(&mut primary.client(), round + 2, 200);
            assert_copy(&primary, &follower);
        }
        assert_eq!([syncs(&primary), syncs(&follower)], [[1, 1], [0, 1]], "{peer:?}");
    }
}

#[test]
fn a_chain_of_all_three_passes_one_stream_on() {
    let chain = [Redis, Slotwise, Valkey, Slotwise].map(|program| start(program, ""));
    for (round, pair) in chain.windows(2).enumerate() {
        scribble(&mut chain[0].client(), round as u64, 200);
        follow(&pair[1], pair[0].port());
        await_copy(&pair[0], &pair[1]);
    }
    scribble(&mut chain[0].client(), 9, 200);
    chain.windows(2).for_each(|pair| assert_copy(&pair[0], &pair[1]));
}

#[test]
fn field_deadlines_and_synced_offsets_cross_to_and_from_valkey() {
    for programs in &PAIRS[2..] {
        let [primary, follower] = programs.map(|program| start(program, "--appendonly yes"));
        let mut client = primary.client();
        client.run("HSETEX h PXAT 4000000000000 FIELDS 1 early v");
        follow(&follower, primary.port());
        await_copy(&primary, &follower);
        client.run("HSETEX h PXAT 4000000000001 FIELDS 1 late v");
        assert_eq!(client.run("WAITAOF 1 1 0"), "[1, 1]");
        assert_eq!(follower.run("HPEXPIRETIME h FIELDS 2 early late"), "[4000000000000, 4000000000001]");
    }
}

#[test]
fn a_follower_resumes_from_the_rdb_file_of_the_other_program() {
    let primary = start(Redis, "");
    let mut follower = start(Redis, &format!("--replicaof 127.0.0.1 {} --save '3600 1'", primary.port()));
    for (round, program) in [(1, Slotwise), (2, Valkey)] {
        scribble(&mut primary.client(), round, 200);
        await_copy(&primary, &follower);
        assert!(follower.terminate().success());
        scribble(&mut primary.client(), round + 2, 200);
        follower.program = program;
        follower.launch();
        assert_copy(&primary, &follower);
        assert_eq!(syncs(&primary), [1, round]);
    }
}
