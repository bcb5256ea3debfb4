//! The record of who holds the casting vote: a ConfigMap that changes only by compare-and-swap.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::json;
use slotwise_protocol::NodeId;
use slotwise_protocol::tie_break::Loan;

use super::Nodes;
use crate::connection::{Command, tolerate};
use crate::objects::{HOLDER_KEY, MANAGER, TICKET_KEY};
use crate::plan::Target;
use crate::scope::{Scope, plain};

/// Fails unless the record still has this resource version, or with `None` still does not exist.
pub async fn record(scope: &Scope<'_>, version: Option<&str>, loan: Option<Loan>) -> Result<()> {
    let (name, api) = (scope.objects.casting_vote_name(), scope.api::<ConfigMap>());
    let field_manager = Some(MANAGER.into());
    let written = match version {
        None => {
            let empty = ConfigMap { metadata: scope.objects.metadata(&name), ..ConfigMap::default() };
            api.create(&PostParams { field_manager, ..PostParams::default() }, &empty).await
        }
        Some(version) => {
            let (holder, ticket) = loan.map(|loan| (loan.holder, loan.ticket.to_string())).unzip();
            let patch =
                json!({"metadata": {"resourceVersion": version}, "data": {HOLDER_KEY: holder, TICKET_KEY: ticket}});
            api.patch(&name, &PatchParams { field_manager, ..PatchParams::default() }, &Patch::Merge(patch)).await
        }
    };
    written.map(drop).map_err(plain).with_context(|| format!("ConfigMap {name}"))
}

impl Nodes<'_> {
    pub async fn lend_casting_vote(&self, node: &Target, ticket: u64, stopped: Option<NodeId>) -> Result<()> {
        let command = Command::new("CLUSTER BREAKTIE").arg(ticket);
        let command = stopped.into_iter().fold(command, |command, id| command.arg("STOPPED").arg(id));
        tolerate(self.send(node, [command]).await, "handed back")
    }
}
