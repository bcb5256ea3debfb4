//! A real Prometheus over both binaries, with the chart's rules and dashboard.

use std::process::Stdio;

use serde_json::Value;
use slotwise_e2e::{Namespace, Process, curl, eventually, json, leader, output, program, until};
use slotwise_testkit::Port;

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/slotwise/monitoring");

#[test]
#[ignore = "needs Kubernetes"]
fn prometheus_scrapes_both_binaries_and_every_dashboard_query_has_data() {
    let namespace = Namespace::shared("metrics");
    let cluster = namespace.start(json!({"replicas": 1}));
    let _writer = cluster.writer();
    let operator = format!("{}:9121", leader(".status.podIP"));
    let pods = ["demo-0-0", "demo-0-1"].map(|pod| (pod, format!("{}:9121", cluster.ip(pod))));
    for address in pods.iter().map(|(_, address)| address).chain([&operator]) {
        let page = curl(&[&format!("http://{address}/metrics")]).unwrap() + "\n";
        output(program("prometheus", "promtool").args(["check", "metrics"]), &page).unwrap();
    }

    // These are the labels that the chart's PodMonitors give.
    let labels = |pod| json!({"namespace": namespace.name, "pod": pod, "rediscluster": "demo", "shard": "0"});
    let nodes = pods.map(|(pod, address)| json!({"targets": [address], "labels": labels(pod)}));
    let jobs = json!([{"job_name": "nodes", "static_configs": nodes}, {"job_name": "operator", "static_configs": [{"targets": [operator]}]}]);
    let global = json!({"scrape_interval": "2s", "evaluation_interval": "2s"});
    let config = json!({"global": global, "scrape_configs": jobs, "rule_files": [format!("{MONITORING}/rules.yaml")]});
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    std::fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
    let mut prometheus = program("prometheus", "prometheus");
    prometheus.args([
        "--config.file=config.json",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address=127.0.0.1:{}", port.number),
    ]);
    let _prometheus = Process(prometheus.current_dir(folder.path()).stderr(Stdio::null()).spawn().unwrap());
    let query = |text: &str| {
        let url = format!("http://127.0.0.1:{}/api/v1/query", port.number);
        let answer = eventually("Prometheus answers", || curl(&[&url, "--data-urlencode", &format!("query={text}")]));
        serde_json::from_str::<Value>(&answer).unwrap()["data"]["result"].take()
    };
    until("all three are scraped", || query("sum(up)"), |sum| sum[0]["value"][1] == "3");

    let dashboard = std::fs::read_to_string(format!("{MONITORING}/dashboard.json")).unwrap();
    let dashboard =
        dashboard.replace("$namespace", &namespace.name).replace("$cluster", "demo").replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<_> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(queries.len() > 10);
    for text in queries {
        until(text, || query(text), |result| result[0]["value"][1].is_string());
    }
    assert_eq!(query(&format!("ALERTS{{namespace='{}'}} or ALERTS{{namespace=''}}", namespace.name)), json!([]));
}
