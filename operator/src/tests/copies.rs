//! Who answers, and whether it is a copy. Redis stands for the versions that do not know `CLUSTER REPORT`.

use slotwise_protocol::{Capabilities, CopyState};
use slotwise_testkit::{Program, wait_until};

use super::rig::{Rig, Server};
use crate::observation::{Place, Shape};
use crate::plan::{Candidate, Consent, Copies, Step, plan};

const PAIR: Shape = Shape { shards: 1, followers: 1 };
const PRIMARY: Place = Place { shard: 0, ordinal: 0 };
const FOLLOWER: Place = Place { shard: 0, ordinal: 1 };

fn hands_over(steps: &[Step]) -> bool {
    matches!(steps, [Step::Failover { consent: Consent::Primary, .. }])
}

#[tokio::test]
async fn a_node_that_takes_the_password_at_a_dead_primarys_address_is_not_believed() {
    let mut rig = Rig::settled(Program::Slotwise, PAIR, "").await;
    let stranger = Server::start(Program::Slotwise, "--cluster-announce-hostname demo-0-0.demo-nodes.staging.svc");
    rig.servers.get_mut(&PRIMARY).unwrap().process.kill();
    rig.addresses.insert(PRIMARY, stranger.address());

    let plan = rig.await_message("another node, demo-0-0.demo-nodes.staging.svc, answers at its address").await;
    assert_eq!(plan.steps, []);
    let marks_stranger = |step: &Step| matches!(step, Step::MarkVolume { marks, .. } if marks.node == stranger.id);
    assert!(!plan.upkeep.iter().any(marks_stranger));
}

#[tokio::test]
async fn a_rollout_does_not_hand_over_to_a_follower_that_is_writing_its_first_aof() {
    for (program, capabilities) in [(Program::Slotwise, Capabilities::OURS), (Program::Redis, Capabilities(0))] {
        let mut rig = Rig::settled(program, PAIR, "").await;
        rig.api.pods.get_mut(&PRIMARY).unwrap().outdated = true;
        rig.await_plan(|plan| hands_over(&plan.steps)).await;
        let report = rig.observe().await.pods.remove(&FOLLOWER).unwrap().view.unwrap().report;
        assert_eq!(report.capabilities, capabilities);

        let (primary, follower) = (&rig.servers[&PRIMARY], &rig.servers[&FOLLOWER]);
        primary.client().pipeline((0..1000).map(|number| format!("SET key:{number} value")));
        wait_until("the keys are copied", || follower.run("DBSIZE") == "1000");
        follower.ok("CONFIG SET rdb-key-save-delay 200000");
        follower.ok("CONFIG SET appendonly yes");
        assert_eq!(rig.await_message(CopyState::NotPersisted.describe()).await.steps, []);

        // The steps that were planned before are refused too.
        let (nodes, target) = (rig.nodes(), rig.target(FOLLOWER));
        let handover = nodes.fail_over(&target, primary.id, Consent::Primary, Candidate::of(&report)).await;
        assert_eq!(handover.unwrap_err().to_string(), CopyState::NotPersisted.describe());
        assert!(nodes.confirm(Some(&Copies { primary: rig.target(PRIMARY), followers: vec![target] })).await.is_err());
        assert!(primary.is_primary());
        // This ends the child process in which Redis writes.
        follower.ok("CONFIG SET appendonly no");
    }
}

#[tokio::test]
async fn a_follower_with_no_report_is_judged_by_its_offset_and_not_by_its_link() {
    let mut rig = Rig::settled(Program::Redis, PAIR, "").await;
    rig.api.pods.get_mut(&PRIMARY).unwrap().outdated = true;
    let (primary, follower) = (&rig.servers[&PRIMARY], &rig.servers[&FOLLOWER]);

    // The follower's view is from before the write, as if the write were still on its way.
    let mut seen = rig.observe().await;
    primary.client().call(&["SET", "large", &"x".repeat(5 << 20)]).unwrap();
    seen.pods.insert(PRIMARY, rig.observe().await.pods.remove(&PRIMARY).unwrap());
    crate::observe::upgrade::compare_offsets(seen.views_mut());
    assert_eq!(follower.client().info("master_link_status").as_deref(), Some("up"));
    assert_eq!(seen.pods[&FOLLOWER].view.as_ref().unwrap().report.copy, CopyState::Behind);
    assert_eq!(plan(&seen).steps, []);

    rig.await_plan(|plan| hands_over(&plan.steps)).await;
}
