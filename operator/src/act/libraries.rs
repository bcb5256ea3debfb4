//! Carrying function libraries along with slots, where the nodes cannot: in a move key by key, or if an end is too old.
//!
//! The operator merges them before the move, again and again during it, and once after it, by the nodes' own rule in
//! [`slotwise_protocol::libraries`]. It cannot do so inside the switch, so a change made just before reaches the target
//! a moment late.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use slotwise_protocol::libraries::{History, Libraries, Unchanged, merge};
use slotwise_protocol::resp::Frame;

use super::nodes::{Nodes, myself};
use crate::connection::{Command, Connection, Refusal, text, tolerate};
use crate::plan::Target;

const PERIOD: Duration = Duration::from_millis(50);
/// A change of libraries waits for a running script, and for a pause.
const TIMEOUT: Duration = Duration::from_secs(40);
const FAILURE: &str = "cannot copy the function libraries";

/// Runs `moving`, which moves slots between the two nodes.
pub async fn carry(
    nodes: &Nodes<'_>,
    from: &Target,
    to: &Target,
    moving: impl Future<Output = Result<()>>,
) -> Result<()> {
    let mut source = End::open(nodes, from).await.context(FAILURE)?;
    let mut target = End::open(nodes, to).await.context(FAILURE)?;
    let has_slots = !myself(&mut target.node).await?.slots.is_empty();
    merge_once(&mut source, &mut target, Unchanged::for_target(has_slots)).await.context(FAILURE)?;

    let has_ended = AtomicBool::new(false);
    let moving = async {
        let outcome = moving.await;
        has_ended.store(true, Relaxed);
        outcome
    };
    let merging = async {
        while !has_ended.load(Relaxed) {
            match merge_once(&mut source, &mut target, Unchanged::Keep).await {
                // A node that is busy with a script refuses for now.
                Err(error) if !error.is::<Refusal>() => return Err(error),
                _ => tokio::time::sleep(PERIOD).await,
            }
        }
        merge_once(&mut source, &mut target, Unchanged::Keep).await
    };
    let (moved, merged) = tokio::join!(moving, merging);
    moved.and(merged.context(FAILURE))
}

struct End {
    /// It is never opened again. A source that had restarted empty would seem to have deleted every library.
    node: Connection,
    /// Its libraries after the last merge.
    seen: Libraries,
}

impl End {
    async fn open(nodes: &Nodes<'_>, target: &Target) -> Result<Self> {
        let mut node = nodes.connect(target).await?;
        node.set_patience(TIMEOUT);
        let seen = list(&mut node).await?;
        Ok(Self { node, seen })
    }
}

async fn merge_once(source: &mut End, target: &mut End, unchanged: Unchanged) -> Result<()> {
    let of_source = list(&mut source.node).await?;
    let of_target = list(&mut target.node).await?;
    let merged = merge(
        History { before: &source.seen, now: &of_source },
        History { before: &target.seen, now: &of_target },
        unchanged,
    );
    change(&mut target.node, &of_target, &merged).await?;
    source.seen = of_source;
    target.seen = merged;
    Ok(())
}

/// Touches only the libraries that differ, since clients may be changing the others.
async fn change(node: &mut Connection, present: &Libraries, wanted: &Libraries) -> Result<()> {
    for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
        tolerate(node.call(Command::new("FUNCTION DELETE").arg(name)).await, "Library not found")?;
    }
    // A function that has gone from one library to another is refused there until its old library is replaced.
    let mut refused = Vec::new();
    for (_, code) in wanted.iter().filter(|(name, code)| present.get(*name) != Some(code)) {
        let load = Command::new("FUNCTION LOAD REPLACE").bytes(&**code);
        match node.call(load.clone()).await {
            Err(error) if error.is::<Refusal>() => refused.push(load),
            outcome => drop(outcome?),
        }
    }
    node.pipeline(refused).await.map(drop)
}

async fn list(node: &mut Connection) -> Result<Libraries> {
    let Frame::Array(entries) = node.call(Command::new("FUNCTION LIST WITHCODE")).await? else {
        bail!("FUNCTION LIST gave no list")
    };
    let mut libraries = Libraries::new();
    for entry in entries {
        let Frame::Array(words) = entry else { bail!("FUNCTION LIST gave no fields") };
        let field = |wanted: &str| {
            let is_wanted = |name: &Frame| text(name.clone()).is_ok_and(|name| name == wanted);
            words.as_chunks().0.iter().find(|[name, _]| is_wanted(name)).map(|[_, value]| value.clone())
        };
        let (Some(name), Some(Frame::Bulk(code))) = (field("library_name"), field("library_code")) else {
            bail!("FUNCTION LIST gave a library with no name or no code")
        };
        libraries.insert(text(name)?, code.into());
    }
    Ok(libraries)
}
