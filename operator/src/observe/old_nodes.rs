//! Asks the nodes of a cluster that is being adopted for their views.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use slotwise_protocol::{NodeId, NodeLine};

use super::node::read_view;
use crate::connection::Passwords;
use crate::observation::{Observation, OldNode, View};
use crate::plan::world::World;

/// The most that are asked.
const MAX_NODES: usize = 1000;

/// Starts from the node that the spec names. Once our nodes know the others, that one may go.
///
/// The addresses of old nodes are reused like any others. A node of a third cluster that was taken for an old one would
/// be met, and the two clusters would merge. So each must answer under the id that is listed for its address.
pub async fn read(address: &str, seen: &Observation, passwords: &Passwords) -> Result<Vec<OldNode>, String> {
    let world = World::new(seen);
    let named = ask_named(address, &world, passwords).await;
    let views = named.iter().map(|node| &node.view).chain(world.members().map(|member| member.view));
    let listed: BTreeSet<(SocketAddr, NodeId)> = views
        .flat_map(|view| old_lines(&world, view))
        .filter_map(|line| Some((SocketAddr::new(line.ip.parse().ok()?, line.port), line.id)))
        .collect();
    let ask_listed = async |(address, id)| ask(address, passwords).await.ok().filter(|node| node.view.myself.id == id);
    let others = join_all(listed.into_iter().take(MAX_NODES).map(ask_listed)).await;

    let failure = named.as_ref().err().map(|error| format!("{address}: {error:#}"));
    let found = named.into_iter().chain(others.into_iter().flatten());
    let by_id: BTreeMap<_, _> = found.map(|node| (node.view.myself.id, node)).collect();
    match failure {
        Some(failure) if by_id.is_empty() => Err(failure),
        _ => Ok(by_id.into_values().collect()),
    }
}

/// Once our nodes have joined a cluster, the node at the spec's address counts only if it is part of that cluster.
async fn ask_named(address: &str, world: &World<'_>, passwords: &Passwords) -> Result<OldNode> {
    let node = ask(tokio::net::lookup_host(address).await?.next().context("no such host")?, passwords).await?;
    ensure!(!world.is_ours(&node.view.myself), "it is a node of this resource");
    let joined: Vec<_> = world.members().flat_map(|member| old_lines(world, member.view)).collect();
    let is_related = joined.is_empty() || joined.iter().any(|line| node.view.line(line.id).is_some());
    ensure!(is_related, "it is not part of the cluster that the pods have joined");
    Ok(node)
}

fn old_lines<'a>(world: &World, view: &'a View) -> impl Iterator<Item = &'a NodeLine> {
    view.lines().filter(|line| !line.flags.handshake && !world.is_ours(line))
}

async fn ask(address: SocketAddr, passwords: &Passwords) -> Result<OldNode> {
    let password = String::from_utf8_lossy(passwords.current.expose()).into_owned();
    let mut view = read_view(address, passwords, [("masterauth".into(), password)].into()).await?;
    Ok(OldNode { address, can_follow: std::mem::take(&mut view.wrong_settings).is_empty(), view })
}
