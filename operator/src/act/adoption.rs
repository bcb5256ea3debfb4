//! The steps that involve the nodes of a cluster that is being adopted.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use slotwise_protocol::NodeId;

use super::nodes::{Nodes, myself, promote};
use crate::connection::{Command, Connection, tolerate};
use crate::observe::node::ask_view;
use crate::plan::{Candidate, Consent, OldTarget, Target};

impl Nodes<'_> {
    pub async fn join(&self, node: &Target, old: &OldTarget, bus_port: u16) -> Result<()> {
        self.connect_at(old.address, old.id).await?;
        self.send(node, [Command::new("CLUSTER MEET").arg(old.address.ip()).arg(old.address.port()).arg(bus_port)])
            .await
    }

    pub async fn take_over(&self, node: &Target, primary: NodeId) -> Result<()> {
        hand_over(self.connect(node).await?, node.ip, primary).await
    }

    pub async fn hand_back(&self, old: &OldTarget, primary: NodeId) -> Result<()> {
        hand_over(self.connect_at(old.address, old.id).await?, old.address.ip(), primary).await
    }

    /// The old nodes go first, since Valkey meets a node again that it knows and that does not know it.
    pub async fn leave(&self, old: &[OldTarget], forgotten: &[NodeId], nodes: &[Target]) -> Result<()> {
        for old in old {
            let mut node = self.connect_at(old.address, old.id).await?;
            for id in forgotten {
                tolerate(node.call(Command::new("CLUSTER FORGET").arg(id)).await, "Unknown node")?;
            }
        }
        for target in nodes {
            let mut node = self.connect(target).await?;
            ensure!(myself(&mut node).await?.slots.is_empty(), "a pod has been given slots");
            node.call(Command::new("CLUSTER RESET SOFT")).await?;
        }
        Ok(())
    }
}

/// The two clusters have different memory limits and spend different amounts on a key, so the data may not fit.
async fn hand_over(mut follower: Connection, ip: IpAddr, primary: NodeId) -> Result<()> {
    let view = ask_view(&mut follower, ip, BTreeMap::new()).await?;
    ensure!(!view.usage.is_over_capacity(), "it holds more than its maxmemory or its volume allows");
    promote(follower, primary, Consent::Primary, Candidate::of(&view.report)).await
}
