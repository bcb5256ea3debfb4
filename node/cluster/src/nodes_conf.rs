//! nodes.conf: a line for each node as in `CLUSTER NODES`, then a line of variables.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use slotwise_protocol::{Epoch, NodeFlags, NodeId, NodeLine, SlotRange, SlotSet};

use crate::electorate::Suffrage;
use crate::in_sync::{self, Register};
use crate::membership::MAX_NODES;
use crate::message::{Address, Holding};
use crate::moves::Record;
use crate::node::{Node, Role};
use crate::{Cluster, Version, restart};

/// A variable of our own, written only while a follower has not synced with its primary. Redis skips it.
const HOLDING: &str = "slotwiseHolding";
/// Those of `write-ack replica`. The first stands once for each shard, and the others only beside it.
const REGISTER: &str = "slotwiseInSync";
const INTACT: &str = "slotwiseIntact";
const SYNCS: &str = "slotwiseSyncs";
const TERM: &str = "slotwiseTerm";
/// Another, once for each atomic slot move that the shard has a part in.
const MOVE: &str = "slotwiseMove";
/// Once for each range of lost slots that may still have keys here.
const STRAYS: &str = "slotwiseStrays";
/// Once for each range of slots that a node's line has, and that the node no longer claims. Its epoch may be newer than
/// that of their real owner, so after a restart they would pass for its claim, and the real owner would drop their keys.
const DISOWNED: &str = "slotwiseDisowned";
/// The fields of [`restart::Saved`]. The last stands once for each node.
const RUN: &str = "slotwiseRun";
const UNPROVEN_AT: &str = "slotwiseUnprovenAt";
const GENERATION: &str = "slotwiseGeneration";
const CUT_OFF: &str = "slotwiseCutOff";
/// Once for each primary that has shut down with no successor.
const FINAL_OFFSET: &str = "slotwiseFinalOffset";
/// Once for each node that takes part in `cluster-replica-voting`, this one included.
const SUFFRAGE: &str = "slotwiseSuffrage";
/// The ticket of the next casting vote, or of the one that this node holds.
const TICKET: &str = "slotwiseTicket";
const CASTING_VOTE: &str = "slotwiseCastingVote";
/// Beside each in-sync set whose witnesses have tie-breakers. It stands apart so that version 0.1.0 reads the set.
const TIE_BREAKERS: &str = "slotwiseTieBreakers";

/// The contents of a sound nodes.conf.
#[derive(Clone, Debug)]
pub struct SavedState {
    myself: NodeLine,
    peers: Vec<NodeLine>,
    variables: Variables,
}

#[derive(Clone, Debug, Default)]
struct Variables {
    current_epoch: Epoch,
    last_vote: Epoch,
    holding: Option<Holding>,
    in_sync: in_sync::Saved,
    moves: Vec<Record>,
    strays: SlotSet,
    disowned: SlotSet,
    restart: restart::Saved,
    final_offsets: Vec<(NodeId, u64)>,
    suffrages: Vec<(NodeId, Suffrage)>,
    casting_vote: (u64, bool),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DamagedFile {
    /// Counted from 1.
    pub line: usize,
    pub cause: String,
}

impl fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

impl std::error::Error for DamagedFile {}

impl SavedState {
    /// Reads a file of Redis 3 to 8, Valkey or Slotwise. An empty one, as Redis creates to lock it, is `None`.
    pub fn parse(file: &[u8]) -> Result<Option<Self>, DamagedFile> {
        let mut reader = Reader::default();
        let lines = file.split(|&byte| byte == b'\n').zip(1..).filter(|(text, _)| !text.trim_ascii().is_empty());
        let mut last = None;
        for (text, line) in lines {
            reader.read(text, line).map_err(|cause| DamagedFile { line, cause })?;
            last = Some(line);
        }
        last.map(|last| reader.finish(last)).transpose()
    }
}

#[derive(Default)]
struct Reader {
    /// Each node with the number of its line.
    nodes: BTreeMap<NodeId, (usize, NodeLine)>,
    myself: Option<NodeId>,
    assigned: SlotSet,
    variables: Option<Variables>,
}

impl Reader {
    fn read(&mut self, text: &[u8], number: usize) -> Result<(), String> {
        let text = std::str::from_utf8(text).map_err(|_| "it is not text")?;
        if let Some(pairs) = text.strip_prefix("vars ") {
            self.variables = Some(read_variables(pairs)?);
            return Ok(());
        }
        let line = text.parse::<NodeLine>().map_err(|error| error.to_string())?;
        if let Some(shard) = line.aux("shard-id").filter(|shard| shard.parse::<NodeId>().is_err()) {
            return Err(format!("invalid shard id {shard:?}"));
        } else if let Some(slot) = self.assigned.intersection(&line.slots).iter().next() {
            return Err(format!("slot {slot} has a second owner"));
        } else if line.flags.follower && !line.slots.is_empty() {
            return Err("a replica has slots".into());
        } else if line.primary == Some(line.id) {
            return Err("a node is its own replica".into());
        } else if line.flags.myself && self.myself.replace(line.id).is_some() {
            return Err("a second node is marked myself".into());
        } else if self.nodes.len() >= MAX_NODES {
            return Err(format!("there are more than {MAX_NODES} nodes"));
        }
        self.assigned = self.assigned.union(&line.slots);
        match self.nodes.insert(line.id, (number, line)) {
            Some((earlier, line)) => Err(format!("node {} is on line {earlier} too", line.id)),
            None => Ok(()),
        }
    }

    fn finish(mut self, last: usize) -> Result<SavedState, DamagedFile> {
        let damaged = |line, cause: &str| DamagedFile { line, cause: cause.into() };
        // Without the last vote, this node could vote twice in one epoch.
        let variables = self.variables.ok_or_else(|| damaged(last, "the file ends before its vars line"))?;
        let myself = self.myself.and_then(|id| self.nodes.remove(&id));
        let (line, myself) = myself.ok_or_else(|| damaged(last, "no node is marked myself"))?;
        let mut partners = myself.primary.iter().chain(myself.migrating.values()).chain(myself.importing.values());
        if let Some(id) = partners.find(|id| **id != myself.id && !self.nodes.contains_key(id)) {
            return Err(damaged(line, &format!("node {id} has no line")));
        } else if myself.flags.follower && myself.primary.is_none() {
            return Err(damaged(line, "this node is a replica of no node"));
        }
        let peers = self.nodes.into_values().map(|(_, line)| line).filter(|line| !line.flags.handshake).collect();
        Ok(SavedState { myself, peers, variables })
    }
}

fn read_variables(pairs: &str) -> Result<Variables, String> {
    let words: Vec<_> = pairs.split_ascii_whitespace().collect();
    let (pairs, []) = words.as_chunks::<2>() else { return Err("a variable has no value".into()) };
    let find = |name: &str| {
        let value = pairs.iter().find(|[key, _]| *key == name).map(|[_, value]| value);
        value.map(|value| value.parse::<u64>().map_err(|_| format!("invalid {name} {value:?}"))).transpose()
    };
    let epoch = |name: &str| find(name)?.map(Epoch).ok_or_else(|| format!("{name} is missing"));
    let holding = find(HOLDING)?.map(|value| if value == 0 { Holding::Nothing } else { Holding::Earlier });
    let tie_breakers: BTreeMap<_, _> =
        read_each(pairs, TIE_BREAKERS, |value| about_node(value, |text| Some(format!("/{text}"))))?;
    let register = |value: &str| {
        let (shard, text) = about_node(value, |text| Some(text.to_owned()))?;
        Some((shard, Register::parse(&(text + tie_breakers.get(&shard).map_or("", String::as_str)))?))
    };
    let in_sync = in_sync::Saved {
        registers: read_each(pairs, REGISTER, register)?,
        intact: find(INTACT)? == Some(1),
        syncs: find(SYNCS)? == Some(1),
        term: find(TERM)?.unwrap_or(0),
    };
    let restart = restart::Saved {
        run: find(RUN)?,
        unproven_at: read_each::<_, Vec<_>>(pairs, UNPROVEN_AT, Version::parse)?.pop(),
        generation: read_each::<_, Vec<_>>(pairs, GENERATION, |value| value.parse().ok())?.pop().unwrap_or(0),
        cut_off: read_each(pairs, CUT_OFF, |value| about_node(value, Version::parse))?,
    };
    Ok(Variables {
        current_epoch: epoch("currentEpoch")?,
        last_vote: epoch("lastVoteEpoch")?,
        holding,
        in_sync,
        moves: read_each(pairs, MOVE, Record::parse)?,
        strays: read_each(pairs, STRAYS, SlotRange::parse)?,
        disowned: read_each(pairs, DISOWNED, SlotRange::parse)?,
        restart,
        final_offsets: read_each(pairs, FINAL_OFFSET, |value| about_node(value, |offset| offset.parse().ok()))?,
        suffrages: read_each(pairs, SUFFRAGE, |value| about_node(value, Suffrage::parse))?,
        casting_vote: (find(TICKET)?.unwrap_or(0), find(CASTING_VOTE)? == Some(1)),
    })
}

/// The values of a variable that may stand several times.
fn read_each<T, C: FromIterator<T>>(
    pairs: &[[&str; 2]],
    name: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Result<C, String> {
    let values = pairs.iter().filter(|[key, _]| *key == name).map(|[_, value]| read(value));
    values.collect::<Option<C>>().ok_or_else(|| format!("invalid {name}"))
}

/// Reads `id:value`.
fn about_node<T>(text: &str, read: impl Fn(&str) -> Option<T>) -> Option<(NodeId, T)> {
    let (id, value) = text.split_once(':')?;
    Some((id.parse().ok()?, read(value)?))
}

/// The client port of the bus's kind, and the other. Redis names one kind, and the address then holds the other.
fn ports_of(line: &NodeLine, tls: bool) -> (u16, u16) {
    let named = |key| line.aux(key).and_then(|port| port.parse::<u16>().ok());
    let (plain, encrypted) = (named("tcp-port"), named("tls-port"));
    match if tls { (encrypted, plain) } else { (plain, encrypted) } {
        // The file is from before `tls-cluster` changed. The address is the best guess, until the node is heard from.
        (Some(0), _) => (line.port, 0),
        (Some(port), other) => (port, other.unwrap_or(line.port)),
        (None, other) => (line.port, other.unwrap_or(0)),
    }
}

impl Cluster {
    /// Suspicions and failures are not restored: they are found out afresh.
    pub(crate) fn restore(&mut self, SavedState { myself, peers, variables }: SavedState, tls: bool) {
        self.me = self.node_from(&myself, tls);
        (self.migrating, self.importing) = (myself.migrating, myself.importing);
        self.peers = peers.iter().map(|line| (line.id, self.node_from(line, tls))).collect();
        for peer in self.peers.values_mut().filter(|peer| peer.slots.set.overlaps(&variables.disowned)) {
            peer.disowned = peer.slots.set.intersection(&variables.disowned).into();
        }
        let followed: Vec<_> = self.nodes().filter_map(Node::primary).collect();
        self.nodes_mut().for_each(|node| node.wants_followers = followed.contains(&node.id));
        self.last_vote = variables.last_vote;
        let epochs = self.nodes().map(|node| node.config_epoch);
        self.current_epoch = epochs.fold(variables.current_epoch.max(variables.last_vote), Epoch::max);
        self.set_holding(variables.holding.unwrap_or(Holding::Current));
        self.strays.slots = variables.strays.into();
        self.restart.saved = variables.restart;
        for (id, offset) in variables.final_offsets {
            if let Some(peer) = self.peers.get_mut(&id) {
                peer.saved_final_offset = offset;
                peer.contact.final_offset = offset;
            }
        }
        for (id, suffrage) in variables.suffrages {
            self.node_mut(id).into_iter().for_each(|node| node.suffrage = suffrage);
        }
        (self.casting_vote.ticket, self.casting_vote.is_held) = variables.casting_vote;
        if !self.me.is_primary() {
            self.forget_followers();
        }
        self.in_sync.saved = variables.in_sync;
        self.moves.ledger.records = variables.moves;
    }

    fn node_from(&mut self, line: &NodeLine, tls: bool) -> Node {
        let shard = line.aux("shard-id").and_then(|shard| shard.parse().ok()).unwrap_or_else(|| self.random_id());
        let (port, other_port) = ports_of(line, tls);
        let ip = if line.flags.no_address { String::new() } else { line.ip.clone() };
        Node {
            hostname: line.hostname.clone(),
            human_name: line.aux("nodename").unwrap_or_default().to_owned(),
            role: if line.flags.follower { Role::Follower(line.primary) } else { Role::Primary },
            config_epoch: line.config_epoch,
            slots: line.slots.clone().into(),
            no_failover: line.flags.no_failover,
            ..Node::new(line.id, shard, Address { ip, port, other_port, bus_port: line.bus_port })
        }
    }

    pub(crate) fn nodes_conf(&self) -> String {
        let mut file = String::new();
        for node in self.nodes().filter(|node| node.is_member()) {
            let mut line = self.line_of(node);
            // A follower's line would carry its primary's epoch, which is not its own to claim slots with.
            line.config_epoch = node.config_epoch;
            if !node.human_name.is_empty() {
                line.aux.push(("nodename".into(), node.human_name.clone()));
            }
            if self.settings.tls || node.address.other_port != 0 {
                let port = |over_tls| self.settings.client_port(&node.address, over_tls).to_string();
                line.aux.extend([("tcp-port".into(), port(false)), ("tls-port".into(), port(true))]);
            }
            line.aux.push(("shard-id".into(), self.head_of(node).shard.to_string()));
            let _ = writeln!(file, "{line}");
        }
        let _ = write!(file, "vars currentEpoch {} lastVoteEpoch {}", self.current_epoch, self.last_vote);
        if !self.me.is_primary() && self.saved_holding != Holding::Current {
            let _ = write!(file, " {HOLDING} {}", self.saved_holding as u8);
        }
        let in_sync::Saved { registers, intact, syncs, term } = &self.in_sync.saved;
        for (shard, register) in registers {
            let _ = write!(file, " {REGISTER} {shard}:{}", register.without_tie_breakers());
            register.tie_breakers().iter().for_each(|text| _ = write!(file, " {TIE_BREAKERS} {shard}:{text}"));
        }
        if !registers.is_empty() {
            let _ = write!(file, " {INTACT} {} {SYNCS} {} {TERM} {term}", u8::from(*intact), u8::from(*syncs));
        }
        self.moves.ledger.records.iter().for_each(|record| _ = write!(file, " {MOVE} {record}"));
        self.strays.slots.set.ranges().for_each(|range| _ = write!(file, " {STRAYS} {range}"));
        for peer in self.peers.values().filter(|peer| peer.disowned.count > 0) {
            peer.disowned.set.ranges().for_each(|range| _ = write!(file, " {DISOWNED} {range}"));
        }
        let restart::Saved { run, unproven_at, generation, cut_off } = &self.restart.saved;
        let _ = write!(file, " {GENERATION} {generation}");
        run.iter().for_each(|run| _ = write!(file, " {RUN} {run}"));
        unproven_at.iter().for_each(|version| _ = write!(file, " {UNPROVEN_AT} {version}"));
        cut_off.iter().for_each(|(id, version)| _ = write!(file, " {CUT_OFF} {id}:{version}"));
        for peer in self.peers.values().filter(|peer| peer.saved_final_offset > 0) {
            let _ = write!(file, " {FINAL_OFFSET} {}:{}", peer.id, peer.saved_final_offset);
        }
        for node in self.nodes().filter(|_| self.is_small()) {
            node.suffrage.name().into_iter().for_each(|name| _ = write!(file, " {SUFFRAGE} {}:{name}", node.id));
        }
        if self.casting_vote.ticket > 0 || self.casting_vote.is_held {
            let (ticket, is_held) = (self.casting_vote.ticket, u8::from(self.casting_vote.is_held));
            let _ = write!(file, " {TICKET} {ticket} {CASTING_VOTE} {is_held}");
        }
        file + "\n"
    }

    /// A node as `CLUSTER NODES` shows it.
    pub(crate) fn line_of(&self, node: &Node) -> NodeLine {
        let myself = node.id == self.me.id;
        let open = |moves: &BTreeMap<_, _>| if myself { moves.clone() } else { BTreeMap::new() };
        NodeLine {
            id: node.id,
            ip: node.address.ip.clone(),
            port: node.address.port,
            bus_port: node.address.bus_port,
            hostname: node.hostname.clone(),
            aux: Vec::new(),
            flags: NodeFlags { myself, no_address: !myself && !node.has_address(), ..node.flags() },
            primary: node.primary(),
            ping_sent: node.contact.ping_sent.unwrap_or(0),
            pong_received: node.contact.pong_received,
            config_epoch: self.head_of(node).config_epoch,
            connected: myself || self.open_link(node).is_some(),
            slots: SlotSet::clone(&node.slots.set),
            migrating: open(&self.migrating),
            importing: open(&self.importing),
        }
    }
}
