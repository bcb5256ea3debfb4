//! `MEMORY`, and the figures that `INFO memory` shares with it.

use slotwise_commands::args::Words;
use slotwise_commands::spec::{Flags, KeyUse, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_store::Entry;

use super::info;
use crate::call::Call;
use crate::client::Class;
use crate::process;
use crate::server::Server;
use crate::table::{Command, ServerHandler, command};

/// Below this, the node's fixed costs drown whatever `MEMORY DOCTOR` could find.
const LEAST_TO_DIAGNOSE: u64 = 32 << 20;

pub fn commands() -> Vec<Command> {
    let report = |name, handler: ServerHandler, summary| {
        let tips = &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
        command(name, 2, handler).tips(tips).docs("", summary)
    };
    group(
        "server",
        [
            Command::container("memory", "Reports on memory."),
            report("memory|doctor", doctor, "Names what takes more memory than it should."),
            report("memory|malloc-stats", malloc_stats, "Says that the allocator keeps no statistics.")
                .flags(Flags::LOADING),
            report("memory|stats", stats, "Returns where the memory goes."),
            command("memory|purge", 2, super::accept)
                .flags(Flags::LOADING)
                .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
                .docs("", "Does nothing: the allocator returns free pages by itself."),
            command("memory|usage", -3, usage)
                .flags(Flags::READONLY)
                .key(2, KeyUse::RO)
                .docs("key [SAMPLES count]", "Returns the bytes that a key and its value take."),
        ],
    )
}

/// All in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Figures {
    pub used: u64,
    pub peak: u64,
    pub resident: u64,
    pub startup: u64,
    /// The part of the write log that is in memory.
    pub log: u64,
    pub followers: u64,
    pub clients: u64,
    /// What `maxmemory` is held against.
    pub data: u64,
}

impl Figures {
    pub fn of(server: &Server) -> Self {
        let (history, used, mut by_class) = (&server.admin.history, crate::memory::used(), [0; 2]);
        for client in server.clients.all() {
            let status = client.status();
            by_class[usize::from(status.class == Class::Follower)] += status.own_memory() as u64;
        }
        let [clients, followers] = by_class;
        let (peak, log) = (history.peak_memory(used), server.log.own_bytes());
        Self {
            used,
            peak,
            resident: process::resident_bytes(),
            startup: history.startup_memory(),
            log,
            followers,
            clients,
            data: server.counted_bytes(),
        }
    }

    /// Where the resident memory goes, by the names of `INFO memory`.
    pub fn parts(&self, server: &Server) -> [(&'static str, u64); 8] {
        let gateway = crate::gateway::buffer_bytes() as u64;
        let scripts = server.scripting.memory() as u64;
        let named = self.data + self.clients + self.followers + self.log + gateway + scripts;
        let anonymous = process::anonymous_bytes();
        [
            ("mem_part_data", self.data),
            ("mem_part_connections", self.clients + self.followers),
            ("mem_part_write_log", self.log),
            ("mem_part_gateway", gateway),
            ("mem_part_scripts", scripts),
            ("mem_part_copies", self.used.saturating_sub(named)),
            ("mem_part_unused_pages", anonymous.saturating_sub(self.used)),
            ("mem_part_program", self.resident.saturating_sub(anonymous)),
        ]
    }

    pub fn overhead(&self) -> u64 {
        (self.startup + self.log + self.followers + self.clients).min(self.used)
    }

    pub fn dataset(&self) -> u64 {
        self.used - self.overhead()
    }

    /// Of what was allocated since the start.
    pub fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    pub fn fragmentation(&self) -> f64 {
        ratio(self.resident, self.used)
    }

    pub fn fragmentation_bytes(&self) -> i64 {
        self.resident as i64 - self.used as i64
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// Every value knows its size, so nothing is sampled.
fn usage(call: &mut Call, args: &Args) -> Result {
    let mut words = Words(&args[3..]);
    while let Some(option) = words.keyword() {
        if option.as_str() != "samples" || words.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    call.keyspace(|keyspace, reply| {
        reply.integer_or_null(keyspace.glance(args[2]).map(Entry::memory).map(|n| n as i64))
    });
    Ok(())
}

fn stats(call: &mut Call, _: &Args) -> Result {
    let keys: u64 = info::databases(call)?.values().map(|stats| stats.keys as u64).sum();
    let figures = Figures::of(call.server);
    let counts = [
        ("peak.allocated", figures.peak),
        ("total.allocated", figures.used),
        ("startup.allocated", figures.startup),
        ("replication.backlog", figures.log),
        ("clients.slaves", figures.followers),
        ("clients.normal", figures.clients),
        ("overhead.total", figures.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", figures.used.saturating_sub(figures.startup).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", figures.dataset()),
    ];
    let ratios = [
        ("dataset.percentage", figures.dataset_percent()),
        ("peak.percentage", figures.peak_percent()),
        ("fragmentation", figures.fragmentation()),
    ];
    let reply = &mut *call.reply;
    reply.map(counts.len() + ratios.len() + 1);
    for (name, count) in counts {
        reply.bulk(name);
        reply.integer(count as i64);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    reply.bulk("fragmentation.bytes");
    reply.integer(figures.fragmentation_bytes());
    Ok(())
}

fn doctor(call: &mut Call, _: &Args) -> Result {
    let figures = Figures::of(call.server);
    let findings = [
        (figures.peak_percent() < 66.0, "Memory use was once over half as much again as now.\n"),
        (figures.fragmentation() > 1.4, "The process holds over 1.4 times the memory that is in use.\n"),
        (figures.clients > figures.used / 4, "Clients' buffers take over a quarter of the memory: see CLIENT LIST.\n"),
        (figures.log > figures.used / 4, "The write log takes over a quarter of the memory: see INFO replication.\n"),
    ];
    let report: String = findings.into_iter().filter_map(|(holds, text)| holds.then_some(text)).collect();
    let report = match report.as_str() {
        _ if figures.peak < LEAST_TO_DIAGNOSE => "The node uses too little memory to judge.\n",
        "" => "No memory problem was found.\n",
        findings => findings,
    };
    call.reply.verbatim(b"txt", report);
    Ok(())
}

fn malloc_stats(call: &mut Call, _: &Args) -> Result {
    call.reply.bulk("Stats not supported for the current allocator");
    Ok(())
}
