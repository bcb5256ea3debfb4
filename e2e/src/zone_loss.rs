//! The scenario in which a cluster with the default spec loses the Kubernetes Node that has most of its primaries, and
//! nobody acts. Each Node is a zone.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::{Cluster, Namespace, PATIENCE, leader, operator, until};

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub enum Loss {
    Stopped,
    Frozen,
}

impl Loss {
    /// Returns when the Node fell silent.
    fn inflict(self, cluster: &Cluster, host: &str) -> Instant {
        let silence = match self {
            // Killed processes close their connections, which a machine that loses power does not.
            Self::Stopped => format!("exec {host} ip link set eth0 down"),
            Self::Frozen => format!("pause {host}"),
        };
        cluster.engine(&silence).unwrap();
        let began = Instant::now();
        if let Self::Stopped = self {
            cluster.engine(&format!("kill {host}")).unwrap();
        }
        began
    }

    fn end(self, cluster: &Cluster, host: &str) {
        let verb = match self {
            Self::Stopped => "start",
            Self::Frozen => "unpause",
        };
        cluster.engine(&format!("{verb} {host}")).unwrap();
    }
}

pub struct ZoneLoss {
    pub shards: usize,
    pub followers: usize,
    pub losses: &'static [Loss],
    /// Whether the operator's leader is moved to that Node first, so that it is lost too.
    pub with_leader: bool,
}

impl ZoneLoss {
    pub fn run(&self) {
        let namespace = Namespace::alone(&format!("zone-{}x{}", self.shards, self.followers));
        let cluster = namespace.start(json!({"replicas": self.shards, "followersPerShard": self.followers}));
        let writer = cluster.writer();
        for &loss in self.losses {
            let conditions = cluster.status()["conditions"].take();
            let verdict = conditions.as_array().unwrap().iter().find(|it| it["type"] == "FaultTolerant").unwrap();
            assert_eq!(verdict["status"], "True", "{verdict}");
            let hosts: Vec<_> = (0..self.shards).map(|shard| cluster.host(&cluster.primary(shard))).collect();
            let doomed = hosts.iter().max_by_key(|&host| hosts.iter().filter(|other| *other == host).count()).unwrap();
            if self.with_leader {
                move_leader_to(&namespace, doomed);
            }
            let survivors = cluster.pods().into_iter().filter(|pod| cluster.host(pod) != *doomed);
            let (survivors, password): (Vec<_>, _) =
                (survivors.map(|pod| cluster.ip(&pod)).collect(), cluster.password());
            let (has_leader, ties) = (leader(".spec.nodeName") == *doomed, ties_broken(&cluster));

            let began = loss.inflict(&cluster, doomed);
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                while survivors.iter().filter(|ip| takes_writes(ip, &password)).count() < self.shards {
                    assert!(began.elapsed() < PATIENCE, "some shard takes no writes");
                    sleep(POLL);
                }
                let seconds = began.elapsed().as_secs_f64();
                writer.assert_nothing_lost();
                let (size, is_tie) = ((self.shards, self.followers), ties_broken(&cluster) > ties);
                println!("{size:?} {loss:?}: writes after {seconds:.1} s; tie: {is_tie}; leader lost: {has_leader}");
                cluster.await_condition("Degraded", "PodDown");
            }));
            loss.end(&cluster, doomed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
            cluster.assert_shape(self.shards, self.followers);
            writer.assert_nothing_lost();
            operator("rollout status deployment/slotwise-operator");
            // Until then the scheduler would put two pods of the next scenario on one Node.
            let taints = || namespace.kubectl(&format!("get node/{doomed} --output jsonpath={{.spec.taints}}"));
            until("the Node takes pods again", taints, String::is_empty);
        }
    }
}

fn ties_broken(cluster: &Cluster) -> usize {
    cluster.events().iter().filter(|reason| *reason == "BreakTie").count()
}

/// Whether this node acknowledges a write to one of its own slots. Each of up to six shards has one of the keys.
fn takes_writes(ip: &str, password: &str) -> bool {
    let attempt = || {
        let client = redis::Client::open(format!("redis://:{password}@{ip}"))?;
        let mut connection = client.get_connection_with_timeout(5 * POLL)?;
        connection.set_read_timeout(Some(5 * POLL))?;
        for number in 0..32 {
            match redis::cmd("SET").arg(format!("probe:{number}")).arg(1).exec(&mut connection) {
                Err(error) if error.redirect_node().is_some() => {}
                answer => return answer.map(|()| true),
            }
        }
        Ok(false)
    };
    attempt().unwrap_or(false)
}

/// The standby is elsewhere afterwards.
fn move_leader_to(namespace: &Namespace, host: &str) {
    if leader(".spec.nodeName") == host {
        return;
    }
    let others = format!("--selector topology.kubernetes.io/zone,kubernetes.io/hostname!={host}");
    operator("scale deployment/slotwise-operator --replicas 0");
    until("the operator has stopped", || operator("get pods --output name"), String::is_empty);
    namespace.kubectl(&format!("cordon {others}"));
    operator("scale deployment/slotwise-operator --replicas 1");
    until("it leads there", || leader(".spec.nodeName"), |found| found == host);
    namespace.kubectl(&format!("uncordon {others}"));
    operator("scale deployment/slotwise-operator --replicas 2");
    operator("rollout status deployment/slotwise-operator");
}
