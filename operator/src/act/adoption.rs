//! The steps that involve the nodes of a cluster that is being adopted.

use anyhow::{Result, ensure};
use slotwise_protocol::NodeId;

use super::nodes::{Nodes, myself, promote};
use crate::connection::{Command, tolerate};
use crate::plan::{Consent, OldTarget, Target};

impl Nodes<'_> {
    pub async fn join(&self, node: &Target, old: &OldTarget, bus_port: u16) -> Result<()> {
        self.connect_at(old.address, old.id).await?;
        self.send(node, [Command::new("CLUSTER MEET").arg(old.address.ip()).arg(old.address.port()).arg(bus_port)])
            .await
    }

    pub async fn hand_back(&self, old: &OldTarget, primary: NodeId) -> Result<()> {
        promote(self.connect_at(old.address, old.id).await?, primary, Consent::Primary).await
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
