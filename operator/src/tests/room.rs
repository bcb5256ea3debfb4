//! Measuring real nodes, and making room in them.

use slotwise_protocol::Slot;
use slotwise_testkit::{Program, wait_until};

use super::rig::{Rig, Server};
use crate::api::AdoptionStage;
use crate::observation::{Origin, Place, Shape};
use crate::plan::Step;
use crate::sizing::MIB;

const FIRST: Place = Place { shard: 0, ordinal: 0 };
const SECOND: Place = Place { shard: 1, ordinal: 0 };
/// A hash tag of slot 16383, which is the first to move. That of `b` is in the first shard.
const LAST_TAG: &str = "6ZJ";

fn fill(server: &Server, tag: &str, mebibytes: usize) {
    server.await_up();
    server.client().pipeline((0..mebibytes * 16).map(|key| format!("SETRANGE {{{tag}}}{key} 65000 x")));
}

#[tokio::test]
async fn a_scale_in_is_refused_by_what_the_nodes_hold_and_a_cache_evicts_for_it() {
    for program in [Program::Slotwise, Program::Valkey] {
        let mut rig = Rig::settled(program, Shape { shards: 2, followers: 0 }, "--maxmemory 48mb").await;
        fill(&rig.servers[&FIRST], "b", 32);
        fill(&rig.servers[&SECOND], LAST_TAG, 16);
        rig.api.shape.shards = 1;
        assert_eq!(rig.await_message("more than 90% of its maxmemory of 48Mi").await.steps, []);
        let slots = rig.observe().await.pods[&SECOND].view.clone().unwrap().usage.slots.unwrap();
        assert_eq!(Vec::from_iter(slots.keys().copied()), [Slot::of_key(LAST_TAG.as_bytes())]);

        rig.servers[&FIRST].ok("CONFIG SET maxmemory-policy allkeys-lru");
        let plan = rig.await_plan(|plan| matches!(plan.steps[..], [Step::Evict { .. }, Step::MoveSlots { .. }])).await;
        let Step::Evict { node, down_to } = plan.steps[0] else { unreachable!() };
        rig.nodes().evict(&node, down_to).await.unwrap();
        let usage = rig.observe().await.pods[&FIRST].view.clone().unwrap().usage;
        assert_eq!(usage.maxmemory, Some(48 * MIB));
        assert!((16 * MIB..30 * MIB).contains(&usage.data), "{usage:?}");
    }
}

#[tokio::test]
async fn an_aof_is_rewritten_on_request() {
    let rig = Rig::settled(Program::Slotwise, Shape { shards: 1, followers: 0 }, "--appendonly yes").await;
    let server = &rig.servers[&FIRST];
    fill(server, "b", 1);
    let is_idle = || server.run("INFO persistence").contains("aof_rewrite_in_progress:0");
    let base = || server.run("INFO persistence").lines().find(|it| it.starts_with("aof_base_size")).map(String::from);
    wait_until("the first base is written", is_idle);
    let before = base();
    rig.nodes().rewrite_aof(&rig.target(FIRST)).await.unwrap();
    wait_until("the base has the keys", || base() != before);
}

#[tokio::test]
async fn an_old_cluster_that_would_not_fit_is_not_joined() {
    let old = Server::start(Program::Redis, "");
    old.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    fill(&old, "b", 16);
    let mut rig = Rig::start(Program::Slotwise, Shape { shards: 1, followers: 0 }, "--maxmemory 12mb");
    rig.api.wishes.origin = Origin::Adoption(AdoptionStage::Follow);
    rig.old_address = Some(old.address().to_string());
    assert_eq!(rig.await_message("more than its maxmemory of 12Mi").await.steps, []);
    rig.servers[&FIRST].ok("CONFIG SET maxmemory 64mb");
    rig.await_plan(|plan| matches!(plan.steps[..], [Step::Join { .. }])).await;
}
