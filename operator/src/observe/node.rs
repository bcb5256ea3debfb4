//! Asks one node for its view.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{Capabilities, NodeId, NodeLine, NodeReport};

use super::{refusals, upgrade, usage};
use crate::connection::{Command, Connection, Passwords, text, tolerate};
use crate::observation::{Roster, View};
use crate::settings::{MEMORY_LIMIT, VOLUME_SIZE};
use crate::usage::Limits;

/// How long a node may be silent before it counts as not answering.
const PATIENCE: Duration = Duration::from_secs(3);

pub async fn connect(address: SocketAddr, passwords: &Passwords) -> Result<Connection> {
    Connection::open_at(address, passwords, PATIENCE).await
}

/// `settings` are those that the node should have.
pub async fn read_view(address: SocketAddr, passwords: &Passwords, settings: BTreeMap<String, String>) -> Result<View> {
    ask_view(&mut connect(address, passwords).await?, address.ip(), settings).await
}

/// As [`read_view`], of a node at `ip` to which there is a connection.
pub async fn ask_view(node: &mut Connection, ip: IpAddr, mut settings: BTreeMap<String, String>) -> Result<View> {
    let report = ask_report(node).await?;
    let [nodes, cluster, info] = ask_texts(node, "INFO memory persistence keyspace replication clients").await?;
    if !settings.is_empty() {
        let actual = pairs(node.call(settings.keys().fold(Command::new("CONFIG GET"), Command::arg)).await?)?;
        settings.retain(|name, value| actual.get(name) != Some(value));
    }
    let info = Info(info);
    let mut view = parse_view(ip, report, &nodes, &Info(cluster), &info)?;
    view.write_refusal = refusals::ask(node, &info).await?;
    if view.report.capabilities.contains(Capabilities::BUDGET) {
        let actual = pairs(node.call(Command::new("CONFIG GET").arg(MEMORY_LIMIT).arg(VOLUME_SIZE)).await?)?;
        let bytes = |name| actual.get(name).and_then(|value| value.parse().ok()).unwrap_or(0);
        view.usage.limits = Limits { memory: bytes(MEMORY_LIMIT), volume: bytes(VOLUME_SIZE) };
    }
    Ok(View { wrong_settings: settings, has_old_password: node.has_old_password(), ..view })
}

/// The node's own report, or the best that can be derived if its version has none.
pub async fn ask_report(node: &mut Connection) -> Result<NodeReport> {
    match node.text(Command::new("CLUSTER REPORT")).await {
        Ok(json) => return serde_json::from_str(&json).context("its report cannot be read"),
        refused => tolerate(refused, "unknown subcommand")?,
    }
    let [nodes, cluster, info] = ask_texts(node, upgrade::INFO_COMMAND).await?;
    let (myself, _) = parse_nodes(&nodes)?;
    Ok(upgrade::derive_report(&myself, &Info(cluster), &Info(info)))
}

/// The replies to `CLUSTER NODES`, to `CLUSTER INFO` and to this form of `INFO`.
async fn ask_texts(node: &mut Connection, info: &'static str) -> Result<[String; 3]> {
    let replies = node.pipeline(["CLUSTER NODES", "CLUSTER INFO", info].map(Command::new)).await?;
    let texts: Vec<String> = replies.into_iter().map(text).collect::<Result<_>>()?;
    texts.try_into().map_err(|_| anyhow!("a reply is missing"))
}

/// What follows from a node's report, and its replies to `CLUSTER NODES`, `CLUSTER INFO` and `INFO`.
pub fn parse_view(ip: IpAddr, report: NodeReport, nodes: &str, cluster: &Info, info: &Info) -> Result<View> {
    let (myself, peers) = parse_nodes(nodes)?;
    Ok(View {
        ip,
        myself,
        peers,
        report,
        serving: cluster.get("cluster_state") == Some("ok"),
        is_moving: cluster.get("cluster_slot_migrations_running").is_some(),
        has_move_record: cluster.get("cluster_slot_migrations_recorded").is_some(),
        awaited_followers: cluster.ids("cluster_awaiting_followers").unwrap_or_default(),
        waiting_because: cluster.get("cluster_waiting_because").map(String::from),
        write_refusal: None,
        roster: cluster.roster(),
        // DBSIZE would wait along with the writes that it counts.
        has_keys: info.get("db0").is_some(),
        usage: usage::parse(info),
        wrong_settings: BTreeMap::new(),
        has_old_password: false,
    })
}

/// The node's own line of `CLUSTER NODES`, and the others.
pub fn parse_nodes(nodes: &str) -> Result<(NodeLine, Vec<NodeLine>)> {
    let mut lines = NodeLine::parse_all(nodes)?;
    let myself = lines.iter().position(|line| line.flags.myself).context("CLUSTER NODES has no line for the node")?;
    Ok((lines.swap_remove(myself), lines))
}

pub fn pairs(reply: Frame) -> Result<BTreeMap<String, String>> {
    let Frame::Array(items) = reply else { bail!("CONFIG GET gave no list") };
    let words: Vec<String> = items.into_iter().map(text).collect::<Result<_>>()?;
    Ok(words.as_chunks().0.iter().map(|[name, value]| (name.clone(), value.clone())).collect())
}

/// A reply to INFO.
pub struct Info(pub String);

impl Info {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    /// Nothing also where the value is -1, for "never".
    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    /// Whether a flag or a counter is above zero.
    pub fn is_set(&self, name: &str) -> bool {
        self.number(name).is_some_and(|number| number > 0)
    }

    fn ids(&self, name: &str) -> Option<Vec<NodeId>> {
        Some(self.get(name)?.split(',').filter_map(|id| id.parse().ok()).collect())
    }

    fn roster(&self) -> Option<Roster> {
        Some(Roster {
            in_sync: self.number("cluster_in_sync")? == 1,
            followers: self.ids("cluster_in_sync_follower_ids"),
            unreleased: self.ids("cluster_awaiting_release_of").unwrap_or_default(),
            is_waiting: self.get("cluster_waiting_because").is_some(),
            awaited: ["cluster_awaiting_witnesses", "cluster_awaiting_former_witnesses"]
                .into_iter()
                .filter_map(|name| self.ids(name))
                .filter(|group| !group.is_empty())
                .collect(),
        })
    }
}
