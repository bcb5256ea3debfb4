//! Moves slots atomically. The nodes carry a move through or roll it back by themselves, so the operator may die
//! at any point of it.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{Capabilities, SlotSet};

use super::nodes::{Nodes, myself};
use super::{key_by_key, libraries};
use crate::connection::{Command, Connection, text};
use crate::observe::node::ask_report;
use crate::plan::Target;

/// A source answers only once it has deleted the keys of the move before.
const PATIENCE: Duration = Duration::from_secs(40);
const POLL: Duration = Duration::from_millis(50);
/// What the nodes say where only the older protocol can move the slots.
const NOT_ATOMICALLY: [&str; 2] = ["key by key", "unknown subcommand"];

pub async fn move_slots(nodes: &Nodes<'_>, from: &Target, to: &Target, slots: &SlotSet) -> Result<()> {
    let (mut source, mut target) = (nodes.connect(from).await?, nodes.connect(to).await?);
    source.set_patience(PATIENCE);
    let ends = [myself(&mut source).await?, myself(&mut target).await?];
    let move_key_by_key = || libraries::carry(nodes, from, to, key_by_key::move_slots(nodes, from, to, slots));
    if ends.iter().any(|end| !end.migrating.is_empty() || !end.importing.is_empty()) {
        return move_key_by_key().await;
    } else if slots.difference(&ends[1].slots).is_empty() {
        return Ok(());
    }
    let reports = [ask_report(&mut source).await?, ask_report(&mut target).await?];
    let moving = move_atomically(&mut source, to, slots);
    let outcome = if reports.iter().all(|report| report.capabilities.contains(Capabilities::MOVES_LIBRARIES)) {
        moving.await
    } else {
        libraries::carry(nodes, from, to, moving).await
    };
    match outcome {
        Err(error) if NOT_ATOMICALLY.iter().any(|words| error.to_string().contains(words)) => move_key_by_key().await,
        outcome => outcome,
    }
}

async fn move_atomically(source: &mut Connection, to: &Target, slots: &SlotSet) -> Result<()> {
    let ranges: Vec<_> = slots.ranges().map(|range| format!("{}-{}", range.first, range.last)).collect();
    let wanted = [("operation", "EXPORT"), ("target_node", to.id.as_str()), ("slot_ranges", &ranges.join(" "))];
    let has_ended = |job: &Job| matches!(job.get("state"), "success" | "failed" | "cancelled");
    // An earlier operator may have ordered this very move.
    let earlier = newest_job(source, &wanted).await?;
    // It may also have succeeded since the caller looked, and then a second order would be refused.
    if earlier.as_ref().is_some_and(|job| job.get("state") == "success") && !myself(source).await?.slots.overlaps(slots)
    {
        return Ok(());
    }
    if earlier.is_none_or(|job| has_ended(&job)) {
        let order = Command::new("CLUSTER MIGRATESLOTS SLOTSRANGE");
        let order = slots.ranges().fold(order, |order, range| order.arg(range.first).arg(range.last));
        source.call(order.arg("NODE").arg(to.id)).await?;
    }
    loop {
        let job = newest_job(source, &wanted).await?.context("the source does not list the move")?;
        match (job.get("state"), job.get("message")) {
            ("success", _) => return Ok(()),
            (state, "") => ensure!(!has_ended(&job), "the move was {state}"),
            // It has failed, or waits for a target that the operator may have to replace.
            (_, reason) => bail!("{reason}"),
        }
        tokio::time::sleep(POLL).await;
    }
}

/// The text fields of an entry of `CLUSTER GETSLOTMIGRATIONS`.
struct Job(BTreeMap<String, String>);

impl Job {
    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

async fn newest_job(source: &mut Connection, wanted: &[(&str, &str)]) -> Result<Option<Job>> {
    let Frame::Array(jobs) = source.call(Command::new("CLUSTER GETSLOTMIGRATIONS")).await? else {
        bail!("GETSLOTMIGRATIONS gave no list")
    };
    let field = |[name, value]: &[Frame; 2]| text(name.clone()).ok().zip(text(value.clone()).ok());
    let mut jobs = jobs.iter().filter_map(|job| match job {
        Frame::Array(words) => Some(Job(words.as_chunks().0.iter().filter_map(field).collect())),
        _ => None,
    });
    Ok(jobs.find(|job| wanted.iter().all(|(name, value)| job.get(name) == *value)))
}
