//! The loss of a Kubernetes Node. The soak has the other sizes.

use slotwise_e2e::{Loss, ZoneLoss};

#[test]
#[ignore = "needs Kubernetes"]
fn one_shard_survives_losing_its_primary_together_with_the_operators_leader() {
    ZoneLoss { shards: 1, followers: 1, losses: &[Loss::Frozen], with_leader: true }.run();
}
