//! Asks one node for its view.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use slotwise_protocol::NodeLine;
use slotwise_protocol::resp::Frame;

use crate::connection::{Command, Connection, Passwords, text};
use crate::observation::{Roster, View};

/// How long a node may be silent before it counts as not answering.
const PATIENCE: Duration = Duration::from_secs(3);
/// The most seconds since its last acknowledgement at which a follower counts as in sync.
const LAG_LIMIT: u64 = 5;

/// `settings` are those that the node should have.
pub async fn read_view(
    address: SocketAddr,
    passwords: &Passwords,
    mut settings: BTreeMap<String, String>,
) -> Result<View> {
    let mut node = Connection::open_at(address, passwords, PATIENCE).await?;
    let commands = ["CLUSTER NODES", "CLUSTER INFO", "INFO replication memory keyspace"].map(Command::new);
    let config_get = settings.keys().fold(Command::new("CONFIG GET"), Command::arg);
    let replies = node.pipeline(commands.into_iter().chain([config_get])).await?;
    let [nodes, cluster, info, config] = replies.try_into().map_err(|_| anyhow!("a reply is missing"))?;
    let actual = pairs(config)?;
    settings.retain(|name, value| actual.get(name) != Some(value));
    let view = parse_view(address.ip(), &text(nodes)?, &Info(text(cluster)?), &Info(text(info)?))?;
    Ok(View { wrong_settings: settings, has_old_password: node.has_old_password(), ..view })
}

/// What follows from the replies to `CLUSTER NODES`, `CLUSTER INFO` and `INFO`.
pub fn parse_view(ip: IpAddr, nodes: &str, cluster: &Info, info: &Info) -> Result<View> {
    let mut peers = NodeLine::parse_all(nodes)?;
    let myself = peers.iter().position(|line| line.flags.myself).context("CLUSTER NODES has no line for the node")?;
    let evicts = info.get("maxmemory_policy").is_some_and(|policy| policy.starts_with("allkeys"));
    Ok(View {
        ip,
        myself: peers.swap_remove(myself),
        peers,
        serving: cluster.get("cluster_state") == Some("ok"),
        is_moving: cluster.get("cluster_slot_migrations_running").is_some(),
        linked: info.is_linked(),
        was_linked: info.is_linked() || info.number("master_link_down_since_seconds").is_some(),
        offset: info.number("slave_repl_offset").unwrap_or(0),
        feeds: info.feeds(),
        roster: cluster.roster(),
        // DBSIZE would wait along with the writes that it counts.
        has_keys: info.get("db0").is_some(),
        used_memory: info.number("used_memory").unwrap_or(0),
        capacity: info.number("maxmemory").filter(|&bytes| bytes > 0 && !evicts),
        wrong_settings: BTreeMap::new(),
        has_old_password: false,
    })
}

fn pairs(reply: Frame) -> Result<BTreeMap<String, String>> {
    let Frame::Array(items) = reply else { bail!("CONFIG GET gave no list") };
    let words: Vec<String> = items.into_iter().map(text).collect::<Result<_>>()?;
    Ok(words.as_chunks().0.iter().map(|[name, value]| (name.clone(), value.clone())).collect())
}

/// A reply to INFO.
pub struct Info(pub String);

impl Info {
    pub fn is_linked(&self) -> bool {
        self.get("master_link_status") == Some("up")
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    /// Nothing also where the value is -1, for "never".
    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    fn roster(&self) -> Option<Roster> {
        let ids = |name| self.get(name).map(|ids: &str| ids.split(',').filter_map(|id| id.parse().ok()).collect());
        Some(Roster {
            in_sync: self.number("cluster_in_sync")? == 1,
            followers: ids("cluster_in_sync_follower_ids"),
            unreleased: ids("cluster_awaiting_release_of").unwrap_or_default(),
            is_waiting: self.get("cluster_waiting_because").is_some(),
            awaited: ["cluster_awaiting_witnesses", "cluster_awaiting_former_witnesses"]
                .into_iter()
                .filter_map(ids)
                .filter(|group: &Vec<_>| !group.is_empty())
                .collect(),
        })
    }

    fn feeds(&self) -> Vec<IpAddr> {
        let in_sync = |follower: &str| {
            let field = |name| follower.split(',').find_map(|field| field.strip_prefix(name));
            let is_current = field("state=")? == "online" && field("lag=")?.parse::<u64>().ok()? <= LAG_LIMIT;
            field("ip=").filter(|_| is_current)?.parse().ok()
        };
        (0..).map_while(|index: u32| self.get(&format!("slave{index}"))).filter_map(in_sync).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_followers_that_are_online_and_heard_from_are_fed() {
        let info = Info(
            "role:master\r\nslave0:ip=10.0.0.1,port=6379,state=wait_bgsave,offset=0,lag=0\r\n\
             slave1:ip=10.0.0.2,port=6379,state=online,offset=9,lag=1\r\n\
             slave2:ip=10.0.0.3,port=6379,state=online,offset=2,lag=40\r\n"
                .into(),
        );
        assert_eq!(info.feeds(), [IpAddr::from([10, 0, 0, 2])]);
    }
}
