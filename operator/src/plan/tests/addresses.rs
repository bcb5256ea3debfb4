//! Another node answers at a pod's address.

use super::model::{Model, at, view_of};
use super::scenarios::blocked;
use crate::observation::{Phase, Shape};
use crate::observe::identity;
use crate::plan::world::World;
use crate::plan::{Step, plan};

/// Shard 0 has gone on without its follower, and then the Kubernetes Node of its primary has died.
fn with_stale_follower_and_dead_primary(shards: u16) -> Model {
    let mut model = Model::new(1, Shape { shards, followers: 1 });
    (model.settings.replica_acks, model.keeps_writes) = (true, true);
    model.fill();
    model.take_down(at(0, 1), Phase::Running);
    model.rest();
    model.lose_host(at(0, 0));
    model.down.remove(&at(0, 1));
    model
}

fn expect_wait_for_the_primary(mut model: Model, stranger: &str) {
    let message = blocked(&mut model, "FailoverUnsafe").message;
    assert!(message.contains(&format!("demo-0-0: another node, {stranger}, answers at its address")), "{message}");
    assert!(!model.taken.iter().any(|step| matches!(step, Step::Failover { .. } | Step::Forget { .. })));
    model.mend();
    model.settle();
}

#[test]
fn a_stale_follower_is_not_promoted_because_another_clusters_pod_has_its_primarys_address() {
    for (cluster, namespace) in [("other", "shop"), ("demo", "staging")] {
        let mut model = with_stale_follower_and_dead_primary(1);
        model.start_neighbour(at(0, 0), cluster, namespace);
        expect_wait_for_the_primary(model, &format!("{cluster}-0-0.{cluster}-nodes.{namespace}.svc"));
    }
}

#[test]
fn a_stale_follower_is_not_promoted_because_another_pod_of_the_cluster_has_its_primarys_address() {
    let mut model = with_stale_follower_and_dead_primary(2);
    model.delete_pod(at(1, 1));
    expect_wait_for_the_primary(model, "demo-1-1.demo-nodes.shop.svc");
}

#[test]
fn a_new_node_id_replaces_the_one_on_a_volume_only_if_the_node_holds_nothing() {
    let (model, place) = (Model::settled(1, 1), at(0, 0));
    let is_marked_anew = |is_blank: bool| {
        let mut seen = model.observe();
        let view = view_of(&mut seen, place);
        view.myself.id = "f".repeat(40).parse().unwrap();
        view.report.node_id = view.myself.id;
        view.peers.clear();
        view.has_keys = !is_blank;
        identity::screen(&mut seen);
        let is_new =
            |step: &Step| matches!(step, Step::MarkVolume { marks, .. } if marks.node.as_str() == "f".repeat(40));
        plan(&seen).upkeep.iter().any(is_new)
    };
    assert!(is_marked_anew(true));
    assert!(!is_marked_anew(false));
}

#[test]
fn a_cluster_of_the_same_name_in_another_namespace_is_not_ours() {
    let mut seen = Model::settled(1, 0).observe();
    let mut line = view_of(&mut seen, at(0, 0)).myself.clone();
    assert_eq!(World::new(&seen).announced_place(&line), Some(at(0, 0)));
    line.hostname = "demo-0-0.demo-nodes.staging.svc".into();
    assert_eq!(World::new(&seen).announced_place(&line), None);
}
