//! The steps that make room in a node's memory.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};

use super::nodes::Nodes;
use crate::connection::{Command, Connection};
use crate::observe::node::Info;
use crate::observe::usage;
use crate::plan::Target;
use crate::usage::{Aof, Eviction};

/// Eviction that takes longer goes on in the next pass.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(50);

impl Nodes<'_> {
    /// Gives nodes another `maxmemory` while `work` runs. If the operator dies meanwhile, the next plan puts it back
    /// like any other setting.
    pub async fn with_maxmemory(&self, values: &[(Target, u64)], work: impl Future<Output = Result<()>>) -> Result<()> {
        let mut former = Vec::new();
        for (node, bytes) in values {
            former.push((node, self.swap_maxmemory(node, *bytes).await?));
        }
        let mut outcome = work.await;
        for (node, bytes) in former {
            outcome = outcome.and(self.swap_maxmemory(node, bytes).await.map(drop));
        }
        outcome
    }

    async fn swap_maxmemory(&self, node: &Target, bytes: u64) -> Result<u64> {
        let mut node = self.connect(node).await?;
        let info = Info(node.text(Command::new("INFO memory")).await?);
        let former = info.number("maxmemory").context("it gives no maxmemory")?;
        node.call(Command::new("CONFIG SET maxmemory").arg(bytes)).await?;
        Ok(former)
    }

    pub async fn evict(&self, target: &Target, down_to: u64) -> Result<()> {
        let mut node = self.connect(target).await?;
        ensure!(usage::ask(&mut node).await?.eviction == Eviction::Any, "its maxmemory-policy has changed");
        // 0 would be no limit at all.
        self.with_maxmemory(&[(*target, down_to.max(1))], await_eviction(&mut node, down_to)).await
    }

    /// A rewrite that is already running is not taken for this one, since it may have begun with more data.
    pub async fn rewrite_aof(&self, node: &Target) -> Result<()> {
        let mut node = self.connect(node).await?;
        ensure!(usage::ask(&mut node).await?.aof == Aof::Idle, "another rewrite has begun");
        node.call(Command::new("BGREWRITEAOF")).await.map(drop)
    }
}

async fn await_eviction(node: &mut Connection, down_to: u64) -> Result<()> {
    let deadline = Instant::now() + EVICTION_TIMEOUT;
    loop {
        let info = Info(node.text(Command::new(usage::INFO_COMMAND)).await?);
        // Under writes a node stays a little above its `maxmemory`.
        if usage::parse(&info).data <= down_to + down_to / 32 || info.get("db0").is_none() {
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "it has not evicted enough yet");
        sleep(POLL).await;
    }
}
