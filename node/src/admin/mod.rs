//! The commands by which people and tools log in, look at a node and steer it.

pub mod acl;
pub mod client;
mod command;
mod config;
pub mod debug;
mod extras;
mod files;
pub mod info;
pub mod latency;
mod memory;
mod monitor;
mod observe;
mod redact;
pub mod service;
pub mod slowlog;

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Result};
use slotwise_config::Config;

use crate::call::Call;
use crate::server::Server;
use crate::table::{Command, Table};

/// The version of Redis whose commands the node has. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.2.4";

/// The flags of most commands that steer the node.
const STEERING: Flags = Flags::ADMIN.union(Flags::NOSCRIPT).union(Flags::ALWAYS);
/// The tips of a command that a cluster client sends to every node.
const EVERYWHERE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub fn commands() -> Vec<Command> {
    let families = [
        acl::commands,
        client::commands,
        command::commands,
        config::commands,
        debug::commands,
        extras::commands,
        info::commands,
        latency::commands,
        memory::commands,
        monitor::commands,
        slowlog::commands,
    ];
    families.into_iter().flat_map(|family| family()).collect()
}

/// What these commands remember.
#[derive(Debug)]
pub struct Admin {
    pub acl: acl::Acl,
    pub history: info::History,
    pub events: latency::Events,
    slowlog: slowlog::SlowLog,
    monitors: monitor::Monitors,
    threshold: observe::Threshold,
}

impl Admin {
    pub fn new(config: &Config, table: &Table) -> anyhow::Result<Self> {
        Ok(Self {
            acl: acl::Acl::new(config, table)?,
            history: info::History::new()?,
            events: Default::default(),
            slowlog: Default::default(),
            monitors: Default::default(),
            threshold: Default::default(),
        })
    }

    pub fn apply_settings(&self, server: &Server, config: &Config) {
        self.acl.apply_settings(config);
        self.threshold.review(server);
    }

    /// Its share of each round of housekeeping.
    pub fn review(&self, server: &Server) {
        self.history.sample(server);
        client::evict(server);
    }
}

/// The handler of a command that the node has no use for, and that tools expect to succeed.
fn accept(call: &mut Call, _: &Args) -> Result {
    call.reply.ok();
    Ok(())
}

/// Unguessable lower-case hexadecimal digits.
fn random_hex(digits: usize) -> anyhow::Result<String> {
    let mut bytes = vec![0; digits];
    getrandom::fill(&mut bytes).map_err(|cause| anyhow::anyhow!("the system gives no random bytes: {cause}"))?;
    Ok(bytes.iter().map(|byte| char::from(b"0123456789abcdef"[usize::from(byte & 15)])).collect())
}
