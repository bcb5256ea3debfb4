//! The commands by which people and tools log in, look at a node and steer it.

pub mod acl;
pub mod client;
mod config;
pub mod debug;
pub mod info;

use slotwise_config::Config;

use crate::table::{Command, Table};

/// The version of Redis whose commands the node has. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.2.4";

pub fn commands() -> Vec<Command> {
    [acl::commands(), client::commands(), config::commands(), debug::commands(), info::commands()].concat()
}

/// What these commands remember.
#[derive(Debug)]
pub struct Admin {
    pub acl: acl::Acl,
    pub history: info::History,
}

impl Admin {
    pub fn new(config: &Config, table: &Table) -> anyhow::Result<Self> {
        Ok(Self { acl: acl::Acl::new(config, table)?, history: info::History::new()? })
    }
}

/// Unguessable lower-case hexadecimal digits.
fn random_hex(digits: usize) -> Result<String, getrandom::Error> {
    let mut bytes = vec![0; digits];
    getrandom::fill(&mut bytes)?;
    Ok(bytes.iter().map(|byte| char::from(b"0123456789abcdef"[usize::from(byte & 15)])).collect())
}
