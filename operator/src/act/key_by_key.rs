//! Moves slots key by key, where that was begun or an atomic move is impossible. Each command is pipelined over a batch
//! of slots.
//!
//! The order is the protocol's: the target opens a slot before the source sends clients there, and owns it before the
//! source lets go. Cut short anywhere, it leaves a flag on one end from which the planner finishes the move.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::{join_all, try_join_all};
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{NodeId, Slot, SlotSet};

use super::nodes::Nodes;
use crate::connection::{Command, Connection, Password, tolerate};
use crate::plan::Target;
use crate::ports::CLIENT_PORT;

/// Slots open at once. Commands on several keys of an open slot may have to try again.
const SLOTS_PER_BATCH: usize = 128;
/// Connections to each end. A node syncs nodes.conf before it answers SETSLOT, once for all that arrive together.
const LANES: usize = 32;
const KEYS_PER_MIGRATE: usize = 100;
/// The keys of the MIGRATEs that are sent together, during which the source may serve nobody else.
const KEYS_PER_PIPELINE: usize = 1000;
/// How long the source waits for the target, and how long we wait for the source.
const MIGRATE_TIMEOUT: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(40);

pub async fn move_slots(nodes: &Nodes<'_>, from: &Target, to: &Target, slots: &SlotSet) -> Result<()> {
    let lanes = |node| try_join_all((0..LANES.min(slots.len())).map(move |_| nodes.connect(node)));
    let (mut source, mut target) = (lanes(from).await?, lanes(to).await?);
    source.iter_mut().chain(&mut target).for_each(|lane| lane.set_patience(PATIENCE));
    let slots: Vec<Slot> = slots.iter().collect();
    for batch in slots.chunks(SLOTS_PER_BATCH) {
        set_slots(&mut target, batch, "IMPORTING", from.id).await.context("the target")?;
        set_slots(&mut source, batch, "MIGRATING", to.id).await.context("the source")?;
        move_keys(&mut source[0], &mut target[0], batch, to, &nodes.passwords.current).await.context("the source")?;
        set_slots(&mut target, batch, "NODE", to.id).await.context("the target")?;
        // A source that hears of losing its last slot may already be following the target.
        tolerate(set_slots(&mut source, batch, "NODE", to.id).await, "only with masters").context("the source")?;
    }
    Ok(())
}

/// Every lane is heard out, so that none has replies left over.
async fn set_slots(lanes: &mut [Connection], slots: &[Slot], state: &str, id: NodeId) -> Result<()> {
    let command = |slot: &Slot| Command::new("CLUSTER SETSLOT").arg(slot).arg(state).arg(id);
    let mut calls = Vec::new();
    for (share, lane) in slots.chunks(slots.len().div_ceil(lanes.len())).zip(lanes) {
        calls.push(lane.pipeline(share.iter().map(command).collect::<Vec<_>>()));
    }
    join_all(calls).await.into_iter().try_for_each(|replies| replies.map(drop))
}

/// This ends, because the source sends new keys of a migrating slot to the target.
async fn move_keys(
    source: &mut Connection,
    target: &mut Connection,
    slots: &[Slot],
    to: &Target,
    password: &Password,
) -> Result<()> {
    // While the source has a key, it serves it. So its value wins over one that an interrupted MIGRATE left behind.
    let migrate = Command::new("MIGRATE").arg(to.ip).arg(CLIENT_PORT).arg("").arg(0).arg(MIGRATE_TIMEOUT.as_millis());
    let migrate = migrate.arg("REPLACE").arg("AUTH").bytes(password.expose()).arg("KEYS");
    let mut pending = slots.to_vec();
    while !pending.is_empty() {
        let list = |slot: &Slot| Command::new("CLUSTER GETKEYSINSLOT").arg(slot).arg(KEYS_PER_MIGRATE);
        let listings = source.pipeline(pending.iter().map(list).collect::<Vec<_>>()).await?;
        let (mut commands, mut queued) = (Vec::new(), 0);
        for (slot, listing) in std::mem::take(&mut pending).into_iter().zip(listings) {
            let keys = keys_of(listing)?;
            if keys.is_empty() {
                continue;
            }
            pending.push(slot);
            queued += keys.len();
            commands.push(keys.into_iter().fold(migrate.clone(), Command::bytes));
            if queued >= KEYS_PER_PIPELINE {
                send_keys(source, target, std::mem::take(&mut commands)).await?;
                queued = 0;
            }
        }
        send_keys(source, target, commands).await?;
    }
    Ok(())
}

/// `MIGRATE` names only an address, and the source deletes what anybody there accepts. A batch can outlast the target's
/// pod, so the target first shows that it still has the address, on the connection on which it has given its id.
async fn send_keys(source: &mut Connection, target: &mut Connection, commands: Vec<Command>) -> Result<()> {
    target.call(Command::new("PING")).await.context("its target no longer answers")?;
    source.pipeline(commands).await.map(drop)
}

fn keys_of(listing: Frame) -> Result<Vec<Vec<u8>>> {
    let Frame::Array(items) = listing else { bail!("GETKEYSINSLOT gave no list") };
    let key = |item| match item {
        Frame::Bulk(key) => Ok(key),
        _ => bail!("GETKEYSINSLOT listed something that is no key"),
    };
    items.into_iter().map(key).collect()
}
