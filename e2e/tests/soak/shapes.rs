//! Clusters of each size that has rules of its own.

use slotwise_e2e::{Cluster, Namespace, Writer, json};

/// With no follower, the shard waits for its pod.
fn kill_a_primary(cluster: &Cluster, writer: &Writer, followers: usize) {
    let primary = cluster.primary(0);
    writer.paused(|| {
        if followers > 0 {
            cluster.await_caught_up(&cluster.follower(0), &primary);
        }
        cluster.signal(&primary, "KILL").unwrap();
    });
    writer.assert_nothing_lost();
}

fn kill_and_resize(name: &str, sizes: [(usize, usize); 2]) {
    let namespace = Namespace::shared(name);
    let spec = |(shards, followers)| json!({"replicas": shards, "followersPerShard": followers});
    let cluster = namespace.start(spec(sizes[0]));
    let writer = cluster.writer();
    for (shards, followers) in sizes {
        cluster.edit(spec((shards, followers)));
        cluster.assert_shape(shards, followers);
        kill_a_primary(&cluster, &writer, followers);
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_lone_node_survives_a_kill_and_grows_to_two_shards_that_do() {
    kill_and_resize("lone", [(1, 0), (2, 1)]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn two_shards_survive_a_kill_and_shrink_to_one_with_two_followers_that_does() {
    kill_and_resize("pair", [(2, 1), (1, 2)]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn one_shard_with_two_followers_survives_a_kill_and_grows_to_three_that_do() {
    kill_and_resize("trio", [(1, 2), (3, 2)]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn three_shards_with_two_followers_survive_a_kill_and_shrink_to_a_lone_node() {
    kill_and_resize("nine", [(3, 2), (1, 0)]);
}
