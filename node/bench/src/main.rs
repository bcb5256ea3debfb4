//! Measures the node beside Valkey and Redis, and prints Markdown tables. `docs/performance.md` gives the method.
//!
//! Arguments choose the sections to run. With none, all run.

mod delay;
mod failover;
mod footprint;
mod gateway;
mod latency;
mod load;
mod memory;
mod moves;
mod server;
mod snapshots;
mod speed;
mod table;
mod threads;
mod write_ack;

use std::process::ExitCode;

const SECTIONS: [(&str, fn()); 13] = [
    ("speed", speed::strings),
    ("memory", memory::run),
    ("commands", speed::others),
    ("ten-million", speed::ten_million),
    ("threads", threads::run),
    ("latency", latency::run),
    ("footprint", footprint::run),
    ("snapshots", snapshots::run),
    ("failover", failover::run),
    ("small-clusters", failover::small_clusters),
    ("moves", moves::run),
    ("write-ack", write_ack::run),
    ("gateway", gateway::run),
];

fn main() -> ExitCode {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("There is no section '{unknown}'. The sections are: {}.", names.join(", "));
        return ExitCode::FAILURE;
    }
    for (name, run) in SECTIONS {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            run();
        }
    }
    ExitCode::SUCCESS
}
