//! Repeating a flush or a change of function libraries on shards that got their first slots while it was under way.
//!
//! The gateway sends such a command to each node that has slots. A source that is handing slots over makes it wait, and
//! runs it after the switch. If those were the target's first slots, the target was not asked and has the old keys and
//! libraries, yet the client would be told OK. This node's own view may not show the switch yet. So the nodes that ran
//! the command are asked who has slots, and the reply waits until all of those have run it.

use std::time::Duration;

use slotwise_cluster::{Route, View};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{NodeId, NodeLine, Slot};

use super::Requester;
use super::round::{Nature, Round};

pub const QUESTION: &Args = &[b"CLUSTER", b"NODES"];
const MAX_ROUNDS: usize = 50;
/// The longest that a round waits for this node's view to catch up.
const VIEW_TIMEOUT: Duration = Duration::from_millis(100);
/// How the errors end of a node to which the move itself has brought the change.
const ALREADY_APPLIED: [&str; 2] = [" already exists", " Library not found"];
const UNSETTLED: Error = Error::fixed("TRYAGAIN Slots are changing hands, and a new shard may have missed the command");

/// Each node that has slots, with one of them.
pub fn owners(view: &View) -> Vec<(NodeId, Slot)> {
    let owner = |slot| match view.route(slot) {
        Route::Mine | Route::Migrating(_) => view.id(),
        Route::Importing(owner) | Route::Primary(owner) | Route::Other(owner) => Some(owner.id),
        Route::Unassigned => None,
    };
    view.slot_of_each_owner().into_iter().filter_map(|slot| Some((owner(slot)?, slot))).collect()
}

/// `reached` are the owners that have run the command. Unless the user `may_ask` them, this node's view must do.
pub async fn repeat(requester: &Requester, args: &Args<'_>, mut reached: Vec<(NodeId, Slot)>, may_ask: bool) -> Result {
    let Some(cluster) = requester.server.cluster.get() else { return Ok(()) };
    for _ in 0..MAX_ROUNDS {
        let mut changes = cluster.changes();
        let named = if may_ask { ask_for_owners(requester, &reached).await } else { Vec::new() };
        let is_reached = |id: &NodeId| reached.iter().any(|(other, _)| other == id);
        let mut missed = owners(&cluster.view());
        missed.retain(|(id, _)| !is_reached(id));
        if !missed.is_empty() {
            run_on(requester, args, &missed).await?;
            reached.extend(missed);
        } else if named.iter().all(is_reached) {
            return Ok(());
        } else {
            _ = tokio::time::timeout(VIEW_TIMEOUT, changes.changed()).await;
        }
    }
    Err(UNSETTLED)
}

async fn send_to_each(requester: &Requester, nature: Nature, args: &Args<'_>, nodes: &[(NodeId, Slot)]) -> Round {
    let mut round = Round::default();
    for (_, slot) in nodes {
        round.add(*slot, nature, [args]);
    }
    round.run(requester).await;
    round
}

/// The nodes that have slots, by the account of any of these.
async fn ask_for_owners(requester: &Requester, nodes: &[(NodeId, Slot)]) -> Vec<NodeId> {
    let round = send_to_each(requester, Nature::Reads, QUESTION, nodes).await;
    let mut named = Vec::new();
    for reply in round.outcomes().flatten() {
        let text = match Frame::decode(reply) {
            Ok((Frame::Bulk(text), _)) => text,
            // In RESP3 it starts with its format.
            Ok((Frame::Verbatim(text), _)) => text.get("txt:".len()..).unwrap_or_default().to_vec(),
            _ => continue,
        };
        let lines = NodeLine::parse_all(&String::from_utf8_lossy(&text)).unwrap_or_default();
        named.extend(lines.iter().filter(|line| !line.slots.is_empty()).map(|line| line.id));
    }
    named
}

async fn run_on(requester: &Requester, args: &Args<'_>, nodes: &[(NodeId, Slot)]) -> Result {
    let round = send_to_each(requester, Nature::Writes, args, nodes).await;
    for reply in round.outcomes() {
        let Some(error) = reply?.strip_prefix(b"-") else { continue };
        let error = String::from_utf8_lossy(error.trim_ascii_end());
        if !ALREADY_APPLIED.iter().any(|ending| error.ends_with(ending)) {
            return Err(error.into_owned().into());
        }
    }
    Ok(())
}
