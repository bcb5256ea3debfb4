//! The gateway, Sentinel discovery and the plugin.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::Value;
use slotwise_e2e::{Cluster, Namespace, Process, eventually, json, until};
use slotwise_testkit::Client;

/// A client that knows nothing of clusters.
fn connect(cluster: &Cluster, address: &str) -> Client {
    let mut client = eventually("it connects", || Client::over(TcpStream::connect(address)?));
    client.ok(&format!("AUTH {}", cluster.password()));
    client
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_client_with_one_address_reaches_every_key_through_a_failover_and_a_scale_out() {
    let namespace = Namespace::shared("gateway");
    let cluster = namespace.start(json!({"replicas": 2, "gateway": {"serviceType": "NodePort"}}));
    let port = &namespace.get("service/demo-gateway")["spec"]["ports"][0]["nodePort"];
    let mut client = connect(&cluster, &format!("{}:{port}", cluster.pod_field("demo-0-0", ".status.hostIP")));
    let mut rounds = 0;
    let mut count_until = |is_done: &mut dyn FnMut() -> bool| {
        eventually("the change is over", || {
            let was_done = is_done();
            for _ in 0..20 {
                rounds += 1;
                assert_eq!(
                    client.pipeline((0..200).map(|key| format!("INCR key:{key}"))),
                    vec![rounds.to_string(); 200]
                );
            }
            was_done.then_some(()).ok_or("it goes on")
        });
    };
    count_until(&mut || true);

    let heir = cluster.follower(1);
    std::thread::scope(|scope| {
        let failover = scope.spawn(|| namespace.plugin(&format!("failover {heir}")).unwrap());
        count_until(&mut || failover.is_finished());
    });
    assert!(cluster.ask(&heir, "ROLE").starts_with("master"));

    let mut watch = Process(namespace.plugin_command("status --watch").stdout(Stdio::piped()).spawn().unwrap());
    let shown = BufReader::new(watch.0.stdout.take().unwrap()).lines().map_while(Result::ok);
    let progress = std::thread::spawn(move || shown.take(100_000).find(|line| line.starts_with("Moved  ")));
    cluster.scale(3);
    count_until(&mut || cluster.status()["shards"][2]["slotCount"].as_u64() >= Some(5461));
    cluster.assert_shape(3, 1);
    drop(watch);
    assert!(progress.join().unwrap().unwrap().ends_with("slots are left"));
    assert_eq!(cluster.primary(1), heir);

    // That is `kubectl port-forward` and plain `redis-cli`.
    assert_eq!(namespace.plugin("cli -- DBSIZE").unwrap(), "200");
    assert_eq!(namespace.plugin("cli demo -- MGET key:0 key:199").unwrap(), format!("{rounds}\n{rounds}"));

    let status: Value = serde_json::from_str(&namespace.plugin("status -o json").unwrap()).unwrap();
    let pods: Vec<_> =
        status["shards"].as_array().unwrap().iter().flat_map(|shard| shard["pods"].as_array().unwrap()).collect();
    let keys = pods.iter().filter(|pod| pod["role"] == "primary").map(|pod| pod["keys"].as_u64().unwrap());
    assert_eq!((keys.sum::<u64>(), pods.len(), &status["state"]), (200, 6, &json!("Settled")));
    assert!(pods.iter().all(|pod| pod["zone"].is_string() && pod["lagBytes"].is_u64() == (pod["role"] == "follower")));
    println!("{}", namespace.plugin("status").unwrap());
    assert!(namespace.plugin("accept-loss --yes").unwrap_err().contains("not waiting for an override"));
}

#[test]
#[ignore = "needs Kubernetes"]
fn sentinel_is_added_by_a_rollout_and_names_each_new_primary() {
    let namespace = Namespace::shared("sentinel");
    let cluster = namespace.start(json!({"replicas": 1}));
    cluster.edit(json!({"sentinel": {"masterName": "main"}}));
    cluster.await_ready();
    let service = namespace.kubectl("get service/demo-sentinel --output jsonpath={.spec.clusterIP}");
    let primary = || {
        let answer = || connect(&cluster, &format!("{service}:26379")).run("SENTINEL get-master-addr-by-name main");
        let ip = cluster.ip(&cluster.primary(0));
        until("it names the primary", answer, |named| *named == format!("[{ip}, 6379]"));
        connect(&cluster, &format!("{ip}:6379"))
    };
    primary().ok("MSET a 1 b 2");

    let pods = cluster.pod_uids();
    namespace.plugin("restart").unwrap();
    cluster.await_ready();
    assert!(cluster.pod_uids().iter().all(|uid| !pods.contains(uid)));
    assert_eq!(primary().run("MGET a b"), "[1, 2]");

    cluster.edit(json!({"sentinel": null}));
    until(
        "its Service has gone",
        || namespace.each("services", ".metadata.name"),
        |all| all == &["demo", "demo-nodes"],
    );
}
