//! Scaling, a new image and drains, with a follower that lags. The soak has the same scenario at full size.

use slotwise_e2e::PlannedWork;

#[test]
#[ignore = "needs Kubernetes"]
fn planned_work_loses_nothing_over_a_slow_link() {
    PlannedWork { shards: 1, most_shards: 2, bytes: 6 << 20, large_values: &[2 << 20], link_bytes_per_second: 1 << 20 }
        .run();
}
