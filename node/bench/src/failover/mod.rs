//! What faults cost a cluster, and what a large one costs. Each node is on a host of a test network, so it needs root.

mod faults;
mod writers;

use std::thread::sleep;
use std::time::{Duration, Instant};

use slotwise_testkit::cluster::{deal_followers, deal_slots, lines, meet, settle};
use slotwise_testkit::{Network, Node, Program, wait_until};

use self::faults::{Cluster, Fault};
use crate::server::{Core, pin};
use crate::table::{self, PROGRAMS};

const TIMEOUT: &str = "--cluster-node-timeout 2000";
const LARGE: usize = 48;
/// Four rounds of pings at the large cluster's node timeout.
const IDLE: Duration = Duration::from_secs(10);

pub fn run() {
    if Network::create().is_none() {
        return;
    }
    pin(Core::Both);
    faults();
    size();
}

fn faults() {
    table::header("3 shards with a follower each, node timeout 2 s");
    let suffer = |rounds, options, fault| on_fresh_clusters(rounds, options, |_, cluster| cluster.suffer(fault));
    let [gap, _] = suffer(3, |_| TIMEOUT.into(), Fault::Kill);
    table::row("Primary killed: longest write gap, ms", 0, gap);
    let [gap, _] = suffer(1, |_| "--cluster-node-timeout 15000".into(), Fault::Kill);
    table::row("The same with a node timeout of 15 s", 0, gap);
    let [gap, _] = suffer(3, |_| TIMEOUT.into(), Fault::Freeze);
    table::row("Primary frozen: longest write gap, ms", 0, gap);
    let [gap, _] = suffer(1, |_| TIMEOUT.into(), Fault::Silence);
    table::row("Primary's host silent: longest write gap, ms", 0, gap);
    // A median could hide a loss, so these are summed.
    let mut lost = [0.0; 3];
    let [gap] = on_fresh_clusters(3, handing_over, |program, cluster| {
        let [gap, missing] = cluster.suffer(Fault::Terminate);
        lost[program] += missing;
        [gap]
    });
    table::row("Primary gets SIGTERM: longest write gap, ms", 0, gap);
    table::row("Primary gets SIGTERM: acknowledged writes lost", 0, lost);
    let [_, lost] = suffer(1, safest, Fault::CutOff);
    table::row("Primary cut off with its client: acknowledged writes lost (`write-ack replica`)", 0, lost);
    let [left] = on_fresh_clusters(1, |_| TIMEOUT.into(), |_, cluster| cluster.restart_empty());
    table::row("Primary restarts empty: members left of 1,000", 0, left);
}

/// Redis and Valkey replace no primary at these sizes.
pub fn small_clusters() {
    if Network::create().is_none() {
        return;
    }
    pin(Core::Both);
    println!(
        "\n| Primary frozen, node timeout 2 s, `write-ack replica` | Longest write gap of three runs, ms |\n| --- | --- |"
    );
    for (name, shards, followers) in [("1 shard with 2 followers", 1, 2), ("2 shards with a follower each", 2, 1)] {
        let form = || Cluster::of_size(&network(), Program::Slotwise, &safest(Program::Slotwise), shards, followers);
        println!("| {name} | {:.0} |", (0..3).map(|_| form().suffer(Fault::Freeze)[0]).fold(0.0, f64::max));
    }
}

fn size() {
    let [forming, traffic] = table::medians(1, |program| large_cluster(PROGRAMS[program]));
    table::header("24 shards with a follower each, node timeout 5 s");
    table::row("Seconds to form", 1, forming);
    table::row("Idle traffic that a node sends, kB/s", 1, traffic);
}

/// Valkey hands over only if asked to, and Redis cannot.
fn handing_over(program: Program) -> String {
    format!("{TIMEOUT} {}", if program == Program::Valkey { "--shutdown-on-sigterm failover" } else { "" })
}

fn safest(program: Program) -> String {
    format!("{TIMEOUT} --appendonly yes {}", if program == Program::Slotwise { "--write-ack replica" } else { "" })
}

fn network() -> Network {
    Network::create().expect("root's rights")
}

fn start(network: &Network, program: Program, options: &str) -> Node {
    let threads = if program == Program::Slotwise { "--threads 1" } else { "" };
    let options = format!("{threads} --cluster-enabled yes --repl-diskless-sync-delay 0 {options}");
    Node::start_on(network.add_host(), program, &options)
}

/// The clusters of a round form side by side, which is mostly waiting, and are then measured in turn.
fn on_fresh_clusters<const N: usize>(
    rounds: usize,
    options: fn(Program) -> String,
    mut measure: impl FnMut(usize, Cluster) -> [f64; N],
) -> [[f64; 3]; N] {
    let mut formed = [None, None, None];
    table::medians(rounds, |program| {
        if formed[program].is_none() {
            let form = |program| std::thread::spawn(move || Cluster::form(&network(), program, &options(program)));
            formed = PROGRAMS.map(form).map(|forming| Some(forming.join().unwrap()));
        }
        measure(program, formed[program].take().unwrap())
    })
}

/// The seconds from the first `MEET` until every node is up and linked to all others. Then, once the followers have
/// synced, the mean kilobytes a second that a node's host sends, headers included.
fn large_cluster(program: Program) -> [f64; 2] {
    let network = network();
    let nodes: Vec<_> = (0..LARGE).map(|_| start(&network, program, "--cluster-node-timeout 5000")).collect();
    deal_slots(&nodes, LARGE / 2);
    let began = Instant::now();
    nodes[1..].iter().for_each(|node| meet(&nodes[0], node));
    for node in &nodes {
        let mut client = node.client();
        wait_until("the node knows the whole cluster", || {
            client.run("CLUSTER INFO").contains("cluster_state:ok")
                && lines(node).iter().filter(|line| line.connected && !line.flags.handshake).count() == LARGE
        });
    }
    let forming = began.elapsed().as_secs_f64();

    deal_followers(&nodes, LARGE / 2);
    settle(&nodes);
    sleep(IDLE / 2);
    let sent = || nodes.iter().map(|node| node.host.as_ref().unwrap().sent_bytes()).sum::<u64>();
    let (began, before) = (Instant::now(), sent());
    sleep(IDLE);
    [forming, (sent() - before) as f64 / began.elapsed().as_secs_f64() / LARGE as f64 / 1000.0]
}
