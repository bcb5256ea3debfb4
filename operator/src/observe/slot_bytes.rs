//! Adds the bytes of each hash slot to an observation, while slots are to move.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use futures::future::join_all;

use super::{node, usage};
use crate::connection::{Command, Passwords};
use crate::observation::{Observation, View};
use crate::plan::has_slots_to_move;
use crate::plan::world::World;
use crate::ports::CLIENT_PORT;
use crate::usage::SlotBytes;

/// A primary that fails to answer this is left without them, and the planner then moves none of its slots.
pub async fn add(seen: &mut Observation, passwords: &Passwords) {
    if !has_slots_to_move(&World::new(seen)) {
        return;
    }
    let views = seen.pods.values_mut().flat_map(|pod| &mut pod.view).filter(|view| !view.myself.slots.is_empty());
    join_all(views.map(async |view| view.usage.slots = ask(view, passwords).await.ok())).await;
}

async fn ask(view: &View, passwords: &Passwords) -> Result<SlotBytes> {
    let mut node = node::connect(SocketAddr::new(view.ip, CLIENT_PORT), passwords).await?;
    ensure!(node.text(Command::new("CLUSTER MYID")).await? == view.myself.id.as_str(), "another node answers");
    match usage::ask_slot_bytes(&mut node, view.report.capabilities).await? {
        Some(bytes) => Ok(bytes),
        None => usage::estimate_slot_bytes(&mut node, &view.myself.slots, view.usage.data).await,
    }
}
