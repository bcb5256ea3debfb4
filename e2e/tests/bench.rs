//! The operator's figures, which `e2e/run --bench` prints as rows of a table. `docs/performance.md` gives the method.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use slotwise_e2e::{Namespace, json, operator, output};

const IDLE_CLUSTERS: usize = 20;
/// Six looks at each cluster.
const IDLE: Duration = Duration::from_secs(60);
/// All that the operator may write, but for its Lease.
const WRITABLE: &str = "redisclusters statefulsets pods services configmaps secrets persistentvolumeclaims \
                        poddisruptionbudgets networkpolicies events";

#[test]
#[ignore = "needs Kubernetes"]
fn forming_and_upgrading() {
    let namespace = Namespace::alone("bench");
    let cluster = namespace.start(json!({}));
    let ready = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let started = |pod: &String| seconds(namespace.kubectl(&format!("logs {pod} --timestamps")).split(' ').next());
    let last_start = cluster.pods().iter().map(started).fold(0.0, f64::max);
    println!("| 3×1: seconds from the last pod's start to Ready | {:.1} |", ready - last_start);

    let writer = cluster.writer();
    cluster.edit(json!({"image": "localhost/slotwise-node:next"}));
    cluster.await_ready();
    println!("| Rolling upgrade: longest write gap, ms | {} |", writer.longest_gap().as_millis());
    writer.assert_nothing_lost();
}

fn seconds(timestamp: Option<&str>) -> f64 {
    output(Command::new("date").args(["--date", timestamp.unwrap(), "+%s.%N"]), "").unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs Kubernetes"]
fn idling() {
    let namespace = Namespace::alone("idle");
    let _webhook = namespace.pin_images("localhost/slotwise-node:next");
    for number in 0..IDLE_CLUSTERS {
        let (metadata, spec) =
            (json!({"name": format!("idle{number}")}), json!({"replicas": 1, "followersPerShard": 0}));
        let kind = "RedisCluster";
        let cluster = json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec});
        namespace.apply(&cluster).unwrap();
    }
    namespace.kubectl("wait rdc --all --for condition=Ready --timeout 10m");
    // Kubernetes has writes of its own to finish.
    sleep(IDLE / 4);
    let before = api_writes();
    sleep(IDLE);
    println!("| {IDLE_CLUSTERS} idle clusters: API writes in a minute | {} |", api_writes() - before);
    println!("| {IDLE_CLUSTERS} idle clusters: the operator's resident MB | {:.0} |", resident_kilobytes() / 1000.0);
}

/// By anyone, since the API server's counters name no user. Only kubelets may write the status of a pod.
fn api_writes() -> f64 {
    let has = |line: &str, label: &str, values: &str| {
        values.split(' ').any(|value| line.contains(&format!(",{label}=\"{value}\"")))
    };
    let metrics = operator("get --raw /metrics");
    let requests = metrics.lines().filter(|line| line.starts_with("apiserver_request_total{"));
    let requests = requests.filter(|line| !(has(line, "resource", "pods") && has(line, "subresource", "status")));
    let writes =
        requests.filter(|line| has(line, "verb", "POST PUT PATCH APPLY DELETE") && has(line, "resource", WRITABLE));
    let total = writes.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum();
    assert!(total > 0.0, "the API server counts no writes at all");
    total
}

fn resident_kilobytes() -> f64 {
    let sizes = output(Command::new("ps").args(["--no-headers", "--format", "rss", "-C", "slotwise-operator"]), "");
    // The standby has less.
    sizes.unwrap().split_whitespace().map(|size| size.parse().unwrap()).fold(0.0, f64::max)
}
