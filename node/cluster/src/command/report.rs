//! The subcommands that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use slotwise_protocol::resp::Reply;
use slotwise_protocol::{Capabilities, NodeId, NodeLine, NodeReport, SlotRange};

use super::{LinkUsage, Query};
use crate::fields::{number_field, text_field};
use crate::in_sync::list;
use crate::links::Direction;
use crate::node::Node;
use crate::{Cluster, EndpointKind};

impl Cluster {
    /// `over_tls` says how the client has connected, and so which ports it is told.
    pub fn query(&self, query: &Query, over_tls: bool, usage: &impl LinkUsage, reply: &mut Reply) {
        match query {
            Query::CountFailureReports(name) => match self.find(name) {
                Ok(node) => reply.count(self.count_reports(node)),
                Err(unknown) => reply.error(unknown),
            },
            Query::Info => reply.verbatim(b"txt", self.info(usage)),
            Query::Links => self.report_links(usage, reply),
            Query::MyId => reply.bulk(self.me.id.as_bytes()),
            Query::MyShardId => reply.bulk(self.head_of(&self.me).shard.as_bytes()),
            Query::Nodes => reply.verbatim(b"txt", self.describe_nodes_to(over_tls)),
            Query::Replicas(name) => match self.find(name) {
                Ok(node) if node.is_primary() => {
                    let lines =
                        self.followers_of(node.id).map(|follower| self.line_for(follower, over_tls).to_string());
                    reply.bulks(lines.collect::<Vec<_>>());
                }
                Ok(_) => reply.error("ERR The specified node is not a master"),
                Err(unknown) => reply.error(unknown),
            },
            Query::Report => reply.bulk(serde_json::to_string(&self.report()).expect("a report is plain data")),
            Query::Sentinels => self.report_sentinels(reply),
            Query::Shards => self.report_shards(reply),
            Query::Slots => self.report_slots(over_tls, reply),
            Query::SlotMigrations => self.report_migrations(reply),
        }
    }

    /// What `CLUSTER REPORT` says.
    pub fn report(&self) -> NodeReport {
        let followers = self.followers_of(self.me.id).filter(|follower| self.is_complete(follower));
        NodeReport {
            node_id: self.me.id,
            hostname: self.me.hostname.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            capabilities: Capabilities::OURS,
            primary: self.me.primary(),
            copy: self.copy_state(),
            offset: self.replication.offset,
            complete_followers: followers.map(|node| node.id).collect(),
            voting: self.report_voting(),
        }
    }

    /// The text of `CLUSTER NODES`.
    pub fn describe_nodes(&self) -> String {
        self.describe_nodes_to(self.settings.tls)
    }

    fn describe_nodes_to(&self, over_tls: bool) -> String {
        self.nodes().map(|node| format!("{}\n", self.line_for(node, over_tls))).collect()
    }

    fn line_for(&self, node: &Node, over_tls: bool) -> NodeLine {
        NodeLine { port: self.settings.client_port(&node.address, over_tls), ..self.line_of(node) }
    }

    /// The text of `CLUSTER INFO`.
    pub fn info(&self, usage: &impl LinkUsage) -> String {
        let slots =
            |test: fn(&Node) -> bool| self.owners().filter(|it| test(it)).map(|it| it.slots.count).sum::<usize>();
        let mut text = String::new();
        let mut field = |name: &str, value: &dyn Display| {
            let _ = write!(text, "{name}:{value}\r\n");
        };
        field("cluster_state", &if self.up { "ok" } else { "fail" });
        field("cluster_slots_assigned", &slots(|_| true));
        field("cluster_slots_ok", &slots(Node::is_fine));
        field("cluster_slots_pfail", &slots(|node| node.flags().suspected));
        field("cluster_slots_fail", &slots(Node::has_failed));
        field("cluster_known_nodes", &self.nodes().count());
        field("cluster_size", &self.owners().count());
        field("cluster_current_epoch", &self.current_epoch);
        field("cluster_my_epoch", &self.head_of(&self.me).config_epoch);
        for (way, counts) in [("sent", &self.sent), ("received", &self.received)] {
            counts.iter().for_each(|(kind, n)| field(&format!("cluster_stats_messages_{}_{way}", kind.name()), n));
            field(&format!("cluster_stats_messages_{way}"), &counts.values().sum::<u64>());
        }
        field("total_cluster_links_buffer_limit_exceeded", &usage.overflows());
        if self.electorate().counts_followers() {
            let quorum = self.quorum();
            let voters = || self.nodes().filter(|node| quorum.nodes().any(|id| *id == node.id));
            field("cluster_voters", &voters().count());
            field("cluster_voters_reachable", &voters().filter(|voter| voter.is_fine()).count());
            field("cluster_tied", &u8::from(self.is_tied()));
            field("cluster_has_casting_vote", &u8::from(self.casting_vote.is_held));
        }
        self.report_in_sync_set(&mut field);
        if let running @ 1.. = self.moves.running() {
            field("cluster_slot_migrations_running", &running);
        }
        if let records @ 1.. = self.moves.ledger.records.len() {
            field("cluster_slot_migrations_recorded", &records);
        }
        let unheard: Vec<_> = self.unheard_followers().chain(self.unheard_copies()).collect();
        if !unheard.is_empty() {
            field("cluster_awaiting_followers", &list(&unheard));
        }
        if let Some(obstacle) = self.obstacle {
            field("cluster_waiting_because", &obstacle);
        }
        text
    }

    fn report_sentinels(&self, reply: &mut Reply) {
        let port = |peer: &Node| peer.native.filter(|native| !native.leaving).map_or(0, |native| native.sentinel_port);
        let peers: Vec<_> = self.peers.values().filter(|peer| peer.is_fine() && port(peer) != 0).collect();
        reply.map(peers.len());
        peers.into_iter().for_each(|peer| number_field(reply, peer.id.as_str(), port(peer).into()));
    }

    fn report_links(&self, usage: &impl LinkUsage, reply: &mut Reply) {
        let links: Vec<_> = self.links.iter().filter_map(|(id, link)| Some((*id, link, link.peer?))).collect();
        reply.array(links.len());
        for (id, link, peer) in links {
            let queued = usage.queued(id);
            let writing = queued > 0 || matches!(link.direction, Direction::Dialing);
            reply.map(6);
            text_field(reply, "direction", if link.is_inbound() { "from" } else { "to" });
            text_field(reply, "node", peer.as_str());
            number_field(reply, "create-time", link.created);
            text_field(reply, "events", if writing { "rw" } else { "r" });
            number_field(reply, "send-buffer-allocated", queued as u64);
            number_field(reply, "send-buffer-used", queued as u64);
        }
    }

    fn report_slots(&self, over_tls: bool, reply: &mut Reply) {
        let mut ranges: Vec<(SlotRange, &Node)> =
            self.owners().flat_map(|owner| owner.slots.set.ranges().map(move |range| (range, owner))).collect();
        ranges.sort_unstable_by_key(|(range, _)| *range);
        let mut readable: BTreeMap<Option<NodeId>, Vec<&Node>> = BTreeMap::new();
        for node in self.nodes().filter(|node| health(node) == "online") {
            readable.entry(node.primary()).or_default().push(node);
        }
        reply.array(ranges.len());
        for (range, owner) in ranges {
            let followers = readable.get(&Some(owner.id)).map_or(&[][..], Vec::as_slice);
            reply.array(3 + followers.len());
            put_range(reply, range);
            std::iter::once(&owner).chain(followers).for_each(|node| self.report_slot_server(node, over_tls, reply));
        }
    }

    fn report_slot_server(&self, node: &Node, over_tls: bool, reply: &mut Reply) {
        let kind = self.settings.endpoint_kind;
        reply.array(4);
        reply.bulk_or_null(Some(self.endpoint(node).host).filter(|_| kind != EndpointKind::Unknown));
        reply.integer(self.settings.client_port(&node.address, over_tls).into());
        reply.bulk(node.id.as_bytes());
        let ip = (kind != EndpointKind::Ip).then_some(("ip", &node.address.ip));
        let hostname =
            (kind != EndpointKind::Hostname && !node.hostname.is_empty()).then_some(("hostname", &node.hostname));
        reply.map(ip.iter().chain(&hostname).count());
        ip.into_iter().chain(hostname).for_each(|(name, value)| text_field(reply, name, value));
    }

    fn report_shards(&self, reply: &mut Reply) {
        let mut shards: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
        for node in self.nodes().filter(|node| node.is_member()) {
            shards.entry(self.head_of(node).shard).or_default().push(node);
        }
        reply.array(shards.len());
        for mut nodes in shards.into_values() {
            nodes.sort_by_key(|node| (!node.owns_slots(), node.id));
            let ranges: Vec<_> = nodes.iter().flat_map(|node| node.slots.set.ranges()).collect();
            reply.map(2);
            reply.bulk("slots");
            reply.array(2 * ranges.len());
            ranges.into_iter().for_each(|range| put_range(reply, range));
            reply.bulk("nodes");
            reply.array(nodes.len());
            nodes.into_iter().for_each(|node| self.report_shard_member(node, reply));
        }
    }

    fn report_shard_member(&self, node: &Node, reply: &mut Reply) {
        let endpoint = self.endpoint(node);
        let ports = [("port", endpoint.plain_port), ("tls-port", endpoint.tls_port)];
        let ports = ports.iter().filter(|(_, port)| *port != 0);
        reply.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
        text_field(reply, "id", node.id.as_str());
        ports.for_each(|&(name, port)| number_field(reply, name, port.into()));
        text_field(reply, "ip", &node.address.ip);
        text_field(reply, "endpoint", &endpoint.host);
        if !node.hostname.is_empty() {
            text_field(reply, "hostname", &node.hostname);
        }
        text_field(reply, "role", if node.is_primary() { "master" } else { "replica" });
        number_field(reply, "replication-offset", node.offset);
        text_field(reply, "health", health(node));
    }
}

fn health(node: &Node) -> &'static str {
    if node.has_failed() {
        "fail"
    } else if !node.is_primary() && !node.serves_reads() {
        "loading"
    } else {
        "online"
    }
}

fn put_range(reply: &mut Reply, range: SlotRange) {
    reply.count(range.first.index());
    reply.count(range.last.index());
}
