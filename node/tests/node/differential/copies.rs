//! Followers and restarts end with the data that random requests have left.

use slotwise_testkit::{Node, Program, wait_until};

use super::contents::Contents;
use super::pair::Pair;
use super::{LOW_THRESHOLDS, expect_agreement, rounds, script};

/// Pairs whose values stay small, are unpacked early, and grow large.
fn pairs(first_seed: u64, options: &str) -> impl Iterator<Item = Pair> {
    let profiles = (first_seed..).zip([(12, ""), (16, LOW_THRESHOLDS), (600, "")]);
    profiles.map(move |(seed, (names, limits))| Pair::start(script(seed, names), 2, &format!("{options} {limits}")))
}

#[track_caller]
fn expect_copy(what: &str, original: &Contents, copy: &Node) {
    if let Err(difference) = original.equals(&Contents::of(copy)) {
        panic!("in {what}, {difference}");
    }
}

/// A node with the same thresholds, since they decide the bytes of a HyperLogLog.
fn prepare_like(original: &Node, program: Program, options: &str) -> Node {
    let mut node = Node::prepare(program, options);
    node.options.extend_from_slice(&original.options);
    node
}

/// Starts a node on a copy of another's files.
fn restart(program: Program, original: &Node, files: &str) -> Node {
    let mut copy = prepare_like(original, program, "");
    let (from, to) = (original.dir().join(files), copy.dir().join(files));
    if from.is_dir() {
        std::fs::create_dir(&to).unwrap();
        for file in from.read_dir().unwrap().map(|file| file.unwrap().file_name()) {
            std::fs::copy(from.join(&file), to.join(&file)).unwrap();
        }
    } else {
        std::fs::copy(from, to).unwrap();
    }
    copy.launch();
    copy
}

#[test]
fn a_restart_from_the_rdb_has_the_same_data() {
    for mut pair in pairs(10, "") {
        for _ in 0..rounds(2) {
            expect_agreement(&mut pair, 1);
            for (original, loader) in [
                (&pair.ours.node, Program::Slotwise),
                (&pair.ours.node, Program::Valkey),
                (&pair.theirs.node, Program::Slotwise),
            ] {
                original.client().ok("SAVE");
                let what = format!("{loader:?} on the RDB of {:?}", original.program);
                expect_copy(&what, &Contents::of(original), &restart(loader, original, "dump.rdb"));
            }
        }
    }
}

#[test]
fn a_restart_from_the_aof_has_the_same_data() {
    for mut pair in pairs(20, "--appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0") {
        for round in 0..rounds(3) {
            let mut client = pair.ours.node.client();
            if round % 2 == 1 {
                client.run("BGREWRITEAOF");
            }
            expect_agreement(&mut pair, 1);
            wait_until("the rewrite has ended", || client.info("aof_rewrite_in_progress").as_deref() == Some("0"));
            let original = Contents::of(&pair.ours.node);
            for loader in [Program::Slotwise, Program::Valkey] {
                let copy = restart(loader, &pair.ours.node, "appendonlydir");
                expect_copy(&format!("{loader:?} on our AOF"), &original, &copy);
            }
        }
    }
}

#[test]
fn followers_that_join_early_or_late_have_the_same_data() {
    for mut pair in pairs(30, "--repl-diskless-sync-delay 0") {
        let mut followers = Vec::new();
        for program in [Program::Slotwise, Program::Valkey, Program::Slotwise] {
            let primary = &pair.ours.node;
            followers
                .push_mut(prepare_like(primary, program, &format!("--replicaof 127.0.0.1 {}", primary.port())))
                .launch();
            for _ in 0..rounds(1) {
                expect_agreement(&mut pair, 1);
                let (mut client, count) = (pair.ours.node.client(), followers.len().to_string());
                // `WAIT` covers only what came before its own connection's last write.
                assert_eq!(client.pipeline(["SET mark 1", "DEL mark"].map(String::from)), ["OK", "1"]);
                wait_until("the followers have caught up", || client.run(&format!("WAIT {count} 1000")) == count);
                let original = Contents::of(&pair.ours.node);
                followers.iter().for_each(|it| expect_copy(&format!("a {:?} follower", it.program), &original, it));
            }
        }
    }
}
