//! The loss of a Kubernetes Node, at every size.

use slotwise_e2e::{Loss, ZoneLoss};

fn lose_a_zone(shards: usize, followers: usize) {
    ZoneLoss { shards, followers, losses: &[Loss::Stopped, Loss::Frozen], with_leader: true }.run();
}

#[test]
#[ignore = "needs Kubernetes"]
fn one_shard_with_one_follower_survives_losing_a_zone() {
    lose_a_zone(1, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn one_shard_with_two_followers_survives_losing_a_zone() {
    lose_a_zone(1, 2);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_of_two_shards_survives_losing_a_zone() {
    lose_a_zone(2, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_of_three_shards_survives_losing_a_zone() {
    lose_a_zone(3, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_of_four_shards_survives_losing_a_zone() {
    lose_a_zone(4, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_of_six_shards_survives_losing_a_zone() {
    lose_a_zone(6, 1);
}
