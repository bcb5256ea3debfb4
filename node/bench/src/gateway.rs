//! The gateway beside Twemproxy. Each has the server's core, and three of our nodes behind it on the load's.

use std::process::{Command, Stdio};
use std::time::Instant;

use slotwise_testkit::cluster::form;
use slotwise_testkit::{Client, Node, Port, Process, Program, wait_until};

use crate::load::{Load, RANDOM_KEY, VALUE};
use crate::server::{Core, cpu_seconds_of, pin, standalone};
use crate::table::median;

const KEYS: usize = 100_000;
const ROUNDS: usize = 3;

fn twemproxy([port, stats]: &[Port; 2], servers: &[Node]) -> Process {
    let list: String = servers.iter().map(|node| format!("    - {}:1\n", node.address())).collect();
    let pool = format!("listen: 127.0.0.1:{}\n  redis: true\n  hash: crc16\n  distribution: modula", port.number);
    let file = servers[0].dir().join("nutcracker.yml");
    std::fs::write(&file, format!("pool:\n  {pool}\n  servers:\n{list}")).unwrap();
    pin(Core::Server);
    let mut command = Command::new("/usr/sbin/nutcracker");
    command.arg("--conf-file").arg(file).args(["--stats-addr", "127.0.0.1", "--stats-port", &stats.number.to_string()]);
    let proxy = Process(command.stderr(Stdio::null()).spawn().expect("nutcracker is installed"));
    pin(Core::Load);
    wait_until("Twemproxy listens", || Client::connect(port.number).is_ok());
    proxy
}

pub fn run() {
    let (ours, theirs) = (Port::reserve(), [Port::reserve(), Port::reserve()]);
    let servers = [(); 3].map(|()| standalone(Program::Slotwise, Core::Load, ""));
    let proxy = twemproxy(&theirs, &servers);
    // The gateway's node has no slots, so it forwards every command as Twemproxy does.
    let nodes = Vec::from([(); 3].map(|()| standalone(Program::Slotwise, Core::Load, "--cluster-enabled yes")));
    let nodes = form(nodes, 3);
    let gateway =
        standalone(Program::Slotwise, Core::Server, &format!("--cluster-enabled yes --gateway-port {}", ours.number));
    slotwise_testkit::cluster::meet(&nodes[0], &gateway);
    slotwise_testkit::cluster::settle(nodes.iter().chain([&gateway]));

    println!("\n| Thousand commands through a proxy | Twemproxy | Gateway | Ratio |\n| --- | --- | --- | --- |");
    for (pipeline, requests) in [(32, 1_000_000), (1, 100_000)] {
        for words in [&["SET", RANDOM_KEY, VALUE][..], &["GET", RANDOM_KEY]] {
            let measure = |(port, pid): (u16, u32)| {
                let (start, before) = (Instant::now(), cpu_seconds_of(pid));
                Load::at(port, KEYS, pipeline, requests, words).finish();
                [start.elapsed().as_secs_f64(), cpu_seconds_of(pid) - before]
                    .map(|time| requests as f64 / time / 1000.0)
            };
            let proxies = [(theirs[0].number, proxy.0.id()), (ours.number, gateway.pid())];
            let rounds: Vec<_> = (0..ROUNDS).map(|_| proxies.map(measure)).collect();
            for (figure, unit) in ["a second", "a CPU-second of the proxy"].into_iter().enumerate() {
                let [theirs, ours] = [0, 1].map(|proxy| median(rounds.iter().map(|round| round[proxy][figure])));
                println!(
                    "| {}, pipeline {pipeline}, {unit} | {theirs:.0} | {ours:.0} | {:.2} |",
                    words[0],
                    ours / theirs
                );
            }
        }
    }
}
