//! Starting the servers alike, and reading the kernel's accounts of them.

use std::fs;
use std::sync::LazyLock;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use slotwise_testkit::{Node, Program, wait_until};

#[derive(Clone, Copy, Debug)]
pub enum Core {
    Server,
    Load,
    Both,
}

/// Pins this thread, and so the processes that it starts.
pub fn pin(core: Core) {
    static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
        let allowed = sched_getaffinity(None).unwrap();
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        assert!(cores.len() >= 2, "the benchmark needs two cores");
        vec![cores[0], cores[cores.len() - 1]]
    });
    let cores = match core {
        Core::Server => &CORES[..1],
        Core::Load => &CORES[1..],
        Core::Both => &CORES[..],
    };
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set).unwrap();
}

pub fn standalone(program: Program, core: Core, options: &str) -> Node {
    let threads = if program == Program::Slotwise { "--threads 1" } else { "" };
    let mut node = Node::prepare(program, &format!("{threads} --repl-diskless-sync-delay 0 {options}"));
    launch(&mut node, core);
    node
}

pub fn launch(node: &mut Node, core: Core) {
    pin(core);
    node.launch();
    pin(Core::Load);
}

/// A cluster of one node on the server's core.
pub fn clustered(program: Program, options: &str) -> Node {
    let node = standalone(program, Core::Server, &format!("--cluster-enabled yes {options}"));
    let mut client = node.client();
    client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || client.run("CLUSTER INFO").contains("cluster_state:ok"));
    node
}

fn each_thread(node: &Node, file: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
    threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join(file)).ok()).collect()
}

/// User and system time of all its threads, those that have ended too.
pub fn cpu_seconds(node: &Node) -> f64 {
    cpu_seconds_of(node.pid())
}

pub fn cpu_seconds_of(pid: u32) -> f64 {
    const TICKS_A_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let times = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_A_SECOND
}

/// The same to the nanosecond, but only of the threads that are still there.
pub fn fine_cpu_seconds(node: &Node) -> f64 {
    let nanoseconds = |line: &String| line.split(' ').next().unwrap().parse::<f64>().unwrap();
    each_thread(node, "schedstat").iter().map(nanoseconds).sum::<f64>() / 1e9
}

/// Resident bytes of the process and of any that it has forked, with each shared page counted once.
pub fn resident_bytes(node: &Node) -> f64 {
    let field = |pid: &str, name: &str| {
        let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
        let line = text.lines().find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB"));
        line.map_or(0.0, |kilobytes| kilobytes.parse::<f64>().unwrap() * 1024.0)
    };
    let children = each_thread(node, "children").concat();
    let forked: f64 = children.split_whitespace().map(|child| field(child, "Private_Dirty:")).sum();
    field(&node.pid().to_string(), "Rss:") + forked
}
