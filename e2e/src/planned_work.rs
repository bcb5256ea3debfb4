//! The scenario in which a cluster with much data and a slow link is scaled, upgraded and drained, and loses nothing.
//! The quick suite and the soak run it at different sizes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use serde_json::json;

use crate::ballast::Ballast;
use crate::{Cluster, Namespace, PATIENCE, operator, until};

const NEXT_IMAGE: &str = "localhost/slotwise-node:next";
const ORDINARY_BYTES: usize = 256 << 10;
/// A key of hash slot 0, which stays in shard 0 at every size.
const BURST_KEY: &str = "{06S}burst";
/// How long the slow link takes to carry one burst.
const BURST_SECONDS: usize = 4;

pub struct PlannedWork {
    pub shards: usize,
    /// How many shards it has in between.
    pub most_shards: usize,
    /// The size of all ordinary values together.
    pub bytes: usize,
    /// The size of each further, large value.
    pub large_values: &'static [usize],
    /// The rate of the link between the two pods of shard 0.
    pub link_bytes_per_second: usize,
}

impl PlannedWork {
    pub fn run(&self) {
        let namespace = Namespace::alone("planned-work");
        // The values would shrink to almost nothing in a full sync.
        let cluster = namespace.start(json!({"replicas": self.shards, "config": {"rdbcompression": "no"}}));
        let (writer, mut ballast) = (cluster.writer(), cluster.ballast());
        for number in 0..self.bytes.div_ceil(ORDINARY_BYTES) {
            ballast.write(&format!("ordinary:{number}"), ORDINARY_BYTES);
        }
        for (number, &bytes) in self.large_values.iter().enumerate() {
            ballast.write(&format!("large:{number}"), bytes);
        }

        cluster.with_slow_link(self.link_bytes_per_second, |link| {
            self.put_follower_behind(&mut ballast);
            until("the link is slow", || link.dropped_packets(), |&packets| packets > 0);
            for shards in [self.most_shards, self.shards] {
                cluster.scale(shards);
                cluster.await_ready();
                assert_eq!(cluster.status()["replicas"], shards);
                writer.assert_nothing_lost();
            }

            self.put_follower_behind(&mut ballast);
            cluster.edit(json!({"image": NEXT_IMAGE}));
            cluster.await_ready();
            assert_eq!(namespace.each("pods", ".spec.containers[0].image"), vec![NEXT_IMAGE; 2 * self.shards]);
            writer.assert_nothing_lost();
            ballast.assert_intact();
            cluster.assert_never_degraded();

            // As in an upgrade of Kubernetes, nothing but the PodDisruptionBudgets holds the next drain back.
            let before = cluster.pod_uids();
            for host in namespace.each("nodes --selector topology.kubernetes.io/zone", ".metadata.name") {
                while_drained(&cluster, &host, || self.put_follower_behind(&mut ballast));
            }
            assert!(cluster.pod_uids().iter().all(|uid| !before.contains(uid)), "a pod was never evicted");
        });

        // The operator was drained too. With a new generation, Ready cannot be left over from before that.
        operator("rollout status deployment/slotwise-operator");
        cluster.edit(json!({"config": {"rdbcompression": "yes"}}));
        cluster.assert_shape(self.shards, 1);
        writer.assert_nothing_lost();
        ballast.assert_intact();
    }

    fn put_follower_behind(&self, ballast: &mut Ballast) {
        ballast.write(BURST_KEY, BURST_SECONDS * self.link_bytes_per_second);
    }
}

/// The evicted pods cannot return while `during` runs, since their volumes are on that Kubernetes Node.
fn while_drained(cluster: &Cluster, host: &str, during: impl FnOnce()) {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let options = format!("--ignore-daemonsets --delete-emptydir-data --timeout {}s", PATIENCE.as_secs());
        cluster.namespace.kubectl(&format!("drain {host} {options}"));
        during();
    }));
    cluster.namespace.kubectl(&format!("uncordon {host}"));
    if let Err(panic) = outcome {
        resume_unwind(panic);
    }
}
