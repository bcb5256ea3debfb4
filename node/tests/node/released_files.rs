//! Files that a released version wrote, in `node/tests/samples`. Every later version opens them whole.

use std::path::Path;
use std::process::Command;

use slotwise_testkit::{Node, Program, wait_until};

/// The sample is of a primary under `write-ack replica` that stopped in good order. Its follower does not run here, so
/// it serves only if its stop mark and its in-sync set still count.
#[test]
fn a_primary_of_version_0_1_0_has_its_keys_and_has_survived_its_stop() {
    let mut node = Node::prepare(
        Program::Slotwise,
        "--cluster-enabled yes --appendonly yes --write-ack replica --cluster-node-timeout 2000",
    );
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/0.1.0/.");
    assert!(Command::new("cp").arg("-R").arg(sample).arg(node.dir()).status().unwrap().success());
    node.launch();
    assert_eq!(node.run("CLUSTER MYID"), "114b6f886a6f0b7ab0834a38a1c0af5f1b1d9993");
    wait_until("it serves", || node.run("GET in-base") == "1");
    assert_eq!(node.run("GET in-increment"), "2");
}
