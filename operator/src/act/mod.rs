//! Carries out a plan.

mod adoption;
mod casting_vote;
mod copies;
mod key_by_key;
mod kubernetes;
mod libraries;
mod memory;
mod mover;
mod nodes;
mod restore;
mod secrets;

use anyhow::Result;
use serde_json::json;
use slotwise_protocol::NodeId;
use slotwise_protocol::tie_break::Loan;
use tracing::{debug, warn};

use crate::api::Cause;
use crate::connection::Command;
use crate::objects::{
    CLUSTER_ID_ANNOTATION, COPY_OF_ANNOTATION, HOST_ANNOTATION, MEMORY_LIMIT_ANNOTATION, NODE_ID_ANNOTATION,
    REPLACED_BY_ANNOTATION, RETIRED_ANNOTATION,
};
use crate::observe::Provided;
use crate::plan::Step;
use crate::scope::Scope;
use crate::{metrics, report};

pub use copies::catch_up;
pub use nodes::{Nodes, myself};

pub const RESTORE_FAILED: &str = "RestoreFailed";

#[derive(Clone, Debug)]
pub struct Failure {
    /// The description of the step.
    pub step: String,
    pub cause: Cause,
}

/// Takes every step, whatever becomes of the others, and returns the first failure.
pub async fn take_each(scope: &Scope<'_>, provided: &Provided, steps: &[Step]) -> Result<(), Failure> {
    let mut outcome = Ok(());
    for step in steps {
        outcome = outcome.and(attempt(scope, provided, step).await);
    }
    outcome
}

/// Takes the steps as far as the first that fails.
pub async fn take_in_order(scope: &Scope<'_>, provided: &Provided, steps: &[Step]) -> Result<(), Failure> {
    for step in steps {
        attempt(scope, provided, step).await?;
    }
    Ok(())
}

async fn attempt(scope: &Scope<'_>, provided: &Provided, step: &Step) -> Result<(), Failure> {
    let (reason, message) = step.describe(&scope.objects.name);
    let outcome = perform(scope, provided, step).await;
    metrics::count_step(reason, outcome.is_ok());
    if let Err(error) = outcome {
        let reason = match step {
            Step::MoveSlots { .. } => "MoveFailed",
            Step::Restore { .. } => RESTORE_FAILED,
            Step::Write { object } | Step::Remove { object } => object.failure_reason(),
            _ => "StepFailed",
        };
        let cause = Cause::new(reason, format!("{message}: {error:#}"));
        warn!("{}", cause.message);
        return Err(Failure { step: message, cause });
    }
    if step.deserves_event() {
        report::announce(scope, &Cause::new(reason, message)).await;
    } else {
        debug!("{message}");
    }
    Ok(())
}

async fn perform(scope: &Scope<'_>, provided: &Provided, step: &Step) -> Result<()> {
    let (nodes, wanted) = (&Nodes { passwords: &provided.passwords }, &provided.secrets.wanted);
    match step {
        Step::Write { object } => kubernetes::write_shared(scope, provided, *object).await,
        Step::Remove { object } => kubernetes::remove_shared(scope, *object).await,
        Step::ApplyShard { shard, pods } => kubernetes::apply_shard(scope, *shard, *pods).await,
        Step::RemoveShard { shard } => kubernetes::remove_shard(scope, *shard).await,
        Step::Label { pod, role } => kubernetes::label_pod(scope, pod, *role).await,
        Step::RelabelPod { pod } => kubernetes::relabel_pod(scope, pod).await,
        Step::RelabelVolume { volume } => kubernetes::relabel_volume(scope, volume).await,
        Step::Restart { pod, staying } => {
            nodes.confirm(staying.as_ref()).await?;
            kubernetes::delete_pod(scope, pod).await
        }
        Step::MarkVolume { volume, marks } => {
            let annotations = json!({
                NODE_ID_ANNOTATION: marks.node.as_str(),
                CLUSTER_ID_ANNOTATION: marks.cluster_id,
                HOST_ANNOTATION: marks.host,
                COPY_OF_ANNOTATION: marks.copy_of.as_ref().map(NodeId::as_str),
                REPLACED_BY_ANNOTATION: marks.replaced_by.as_ref().map(NodeId::as_str),
                MEMORY_LIMIT_ANNOTATION: marks.memory_limit.map(|bytes| bytes.to_string()),
            });
            kubernetes::mark_volume(scope, volume, annotations).await
        }
        Step::OwnVolume { volume, owned } => kubernetes::own_volume(scope, volume, *owned).await,
        Step::UnlabelVolume { volume } => kubernetes::unlabel_volume(scope, volume).await,
        Step::GrowVolume { volume, bytes } => kubernetes::grow_volume(scope, volume, *bytes).await,
        // The report writes it, with the rest of the status.
        Step::PutInForce { .. } => Ok(()),
        Step::RewriteAof { node, volume, memory_limit } => {
            nodes.rewrite_aof(node).await?;
            kubernetes::mark_volume(scope, volume, json!({MEMORY_LIMIT_ANNOTATION: memory_limit.to_string()})).await
        }
        Step::Evict { node, down_to } => nodes.evict(node, *down_to).await,
        Step::ClearOverride => kubernetes::clear_override(scope).await,
        Step::Retire { volume, staying } => {
            nodes.confirm(staying.as_ref()).await?;
            kubernetes::mark_volume(scope, volume, json!({RETIRED_ANNOTATION: "true"})).await
        }
        Step::Reinstate { volume } => kubernetes::mark_volume(scope, volume, json!({RETIRED_ANNOTATION: null})).await,
        Step::DeleteVolume { volume } => kubernetes::delete_volume(scope, volume).await,
        Step::Meet { node, peers } => nodes.meet(node, peers).await,
        Step::Forget { gone, nodes: knowing } => nodes.forget(*gone, knowing).await,
        Step::AddSlots { node, slots } => nodes.add_slots(node, slots).await,
        Step::MoveSlots { from, to, slots } => mover::move_slots(nodes, from, to, slots).await,
        Step::CloseSlots { node, slots } => nodes.close_slots(node, slots).await,
        Step::Replicate { node, primary } => nodes.replicate(node, primary.id).await,
        Step::Follow { node, primary } => nodes.replicate(node, *primary).await,
        Step::Join { node, old, bus_port } => nodes.join(node, old, *bus_port).await,
        Step::TakeOver { node, primary } => nodes.take_over(node, *primary).await,
        Step::HandBack { old, primary } => nodes.hand_back(old, primary.id).await,
        Step::Leave { old, forgotten, nodes: ours } => nodes.leave(old, forgotten, ours).await,
        Step::Restore { shards, headroom } => {
            nodes.with_maxmemory(headroom, restore::restore(scope, nodes, shards)).await
        }
        Step::Unload { node } => nodes.send(node, [Command::new("FLUSHALL")]).await,
        Step::Detach { node, primary } => nodes.detach(node, primary).await,
        Step::Failover { follower, primary, consent, candidate } => {
            nodes.fail_over(follower, *primary, *consent, *candidate).await
        }
        Step::Release { primary, follower } => nodes.release(primary, *follower).await,
        Step::LendCastingVote { node, ticket, stopped, version } => {
            if version.is_some() {
                casting_vote::record(scope, version.as_deref(), Some(Loan { holder: node.id, ticket: *ticket }))
                    .await?;
            }
            nodes.lend_casting_vote(node, *ticket, *stopped).await
        }
        Step::ClearCastingVote { version } => casting_vote::record(scope, version.as_deref(), None).await,
        Step::Lead { node } => nodes.lead(node).await,
        Step::DropKeys { node } => nodes.drop_keys(node).await,
        Step::Configure { node, settings } => nodes.configure(node, settings).await,
        Step::SetPassword { node } => nodes.set_password(node).await,
        Step::SetClusterSecret { node } => nodes.set_cluster_secret(node, &wanted.cluster_secret).await,
        Step::SetUsers { node, names } => nodes.set_users(node, names, &wanted.users).await,
        Step::SaveUsers { names } => secrets::save_users(scope, &provided.secrets, names).await,
        Step::AdvanceCertificates => secrets::advance_certificates(scope, &provided.secrets).await,
    }
}
