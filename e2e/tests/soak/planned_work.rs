//! Scaling, a new image and drains, on real amounts of data.

use slotwise_e2e::PlannedWork;

#[test]
#[ignore = "needs Kubernetes"]
fn planned_work_loses_nothing_of_320_mb_over_a_slow_link() {
    let large_values = &[20 << 20; 4];
    PlannedWork { shards: 3, most_shards: 5, bytes: 240 << 20, large_values, link_bytes_per_second: 4 << 20 }.run();
}
