//! Taking a shard over from a real Redis or Valkey, and handing it back.

use slotwise_protocol::CopyState;
use slotwise_testkit::Program;

use super::rig::{Rig, Server, state};
use crate::api::AdoptionStage;
use crate::observation::{Origin, Place, Shape};
use crate::plan::{Step, plan};

const POD: Place = Place { shard: 0, ordinal: 0 };

/// An old cluster of one node, and a pod that is ready to take over from it.
async fn following(old: Program, pod: Program, pod_options: &str) -> (Server, Rig) {
    let old = Server::start(old, "");
    old.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    old.await_up();
    old.ok("SET kept 1");
    let mut rig = Rig::start(pod, Shape { shards: 1, followers: 0 }, pod_options);
    rig.api.wishes.origin = Origin::Adoption(AdoptionStage::TakeOver);
    rig.old_address = Some(old.address().to_string());
    rig.servers[&POD].meet(&old);
    rig.servers[&POD].follow(&old);
    rig.await_plan(|plan| matches!(plan.steps[..], [Step::TakeOver { .. }])).await;
    (old, rig)
}

#[tokio::test]
async fn neither_side_is_given_a_shard_that_is_over_its_maxmemory() {
    for program in [Program::Redis, Program::Valkey] {
        let (old, mut rig) = following(program, Program::Slotwise, "--cluster-adopting yes").await;
        let target = rig.target(POD);
        rig.servers[&POD].ok("CONFIG SET maxmemory 1 maxmemory-policy allkeys-lru");
        let refusal = rig.await_message("demo-0-0 holds more than its maxmemory").await;
        assert_eq!((state(&refusal).0, &refusal.steps[..]), ("CannotAdopt", &[][..]));
        assert!(rig.nodes().take_over(&target, old.id).await.is_err());
        assert!(old.is_primary());

        rig.servers[&POD].ok("CONFIG SET maxmemory 0");
        rig.await_plan(|plan| matches!(plan.steps[..], [Step::TakeOver { .. }])).await;
        rig.nodes().take_over(&target, old.id).await.unwrap();
        rig.await_plan(|plan| state(plan).0 == "TookOver").await;
        assert_eq!(rig.servers[&POD].run("GET kept"), "1");

        rig.api.wishes.origin = Origin::Adoption(AdoptionStage::RollBack);
        rig.await_plan(|plan| matches!(plan.steps[..], [Step::HandBack { .. }])).await;
        old.ok("CONFIG SET maxmemory 1");
        assert_eq!(rig.await_message("holds more than its maxmemory").await.steps, []);
    }
}

/// The two programs change places here, since Redis 7.0 cannot run a command that our node can.
#[tokio::test]
async fn a_pod_that_has_skipped_a_command_does_not_take_over() {
    let (old, rig) = following(Program::Slotwise, Program::Redis, "").await;
    old.run("HSET hash field value");
    assert_eq!(old.run("HEXPIRE hash 1000 FIELDS 1 field"), "[1]");

    let refusal = rig.await_message(CopyState::Diverged.describe()).await;
    assert_eq!((state(&refusal).0, &refusal.steps[..]), ("CannotAdopt", &[][..]));
    let outcome = rig.nodes().take_over(&rig.target(POD), old.id).await;
    assert_eq!(outcome.unwrap_err().to_string(), CopyState::Diverged.describe());
}

#[tokio::test]
async fn a_node_of_a_third_cluster_at_an_old_nodes_address_is_not_taken_for_it() {
    let (mut old, rig) = following(Program::Redis, Program::Slotwise, "--cluster-adopting yes").await;
    old.process.kill();
    std::fs::remove_file(old.process.dir().join("nodes.conf")).unwrap();
    old.process.launch();
    old.ok("CLUSTER ADDSLOTSRANGE 0 16383");

    let plan = plan(&rig.observe().await);
    assert!(state(&plan).1.contains("not part of the cluster that the pods have joined"), "{plan:?}");
    assert_eq!(plan.steps, []);
}
