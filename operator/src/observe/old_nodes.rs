//! Asks the nodes of a cluster that is being adopted for their views.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::{Context, Result};
use futures::future::join_all;

use super::node::read_view;
use crate::connection::Passwords;
use crate::observation::{Observation, OldNode, View};
use crate::plan::world::World;

/// The most that are asked.
const MAX_NODES: usize = 1000;

/// Once our nodes know the others, the one that the spec names may go.
pub async fn read(address: &str, seen: &Observation, passwords: &Passwords) -> Result<Vec<OldNode>, String> {
    let named = async { ask(tokio::net::lookup_host(address).await?.next().context("no such host")?, passwords).await };
    let (named, world) = (named.await, World::new(seen));
    let views = named.iter().map(|node| &node.view).chain(world.members().map(|member| member.view));
    let lines = views.flat_map(View::lines).filter(|line| !line.flags.handshake && !world.is_ours(line));
    let addresses = lines.filter_map(|line| Some(SocketAddr::new(line.ip.parse().ok()?, line.port)));
    let asked = BTreeSet::from_iter(addresses).into_iter().take(MAX_NODES).map(|address| ask(address, passwords));
    let (others, failure) = (join_all(asked).await, named.as_ref().err().map(|error| format!("{address}: {error:#}")));
    let found = named.into_iter().chain(others.into_iter().flatten()).filter(|node| !world.is_ours(&node.view.myself));
    let by_id: BTreeMap<_, _> = found.map(|node| (node.view.myself.id, node)).collect();
    match by_id.is_empty() {
        true => Err(failure.unwrap_or_else(|| format!("{address} is a node of this resource"))),
        false => Ok(by_id.into_values().collect()),
    }
}

async fn ask(address: SocketAddr, passwords: &Passwords) -> Result<OldNode> {
    let password = String::from_utf8_lossy(passwords.current.expose()).into_owned();
    let mut view = read_view(address, passwords, [("masterauth".into(), password)].into()).await?;
    Ok(OldNode { address, can_follow: std::mem::take(&mut view.wrong_settings).is_empty(), view })
}
