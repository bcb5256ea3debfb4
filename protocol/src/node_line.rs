//! One line of `CLUSTER NODES` or of `nodes.conf`, as Redis 3 to 8 and Valkey write it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use crate::{Epoch, NodeId, Slot, SlotRange, SlotSet};

/// How far above the client port the bus listens, unless it is set.
pub const BUS_PORT_OFFSET: u16 = 10000;

/// What one node knows of another, or of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    pub id: NodeId,
    /// Empty while a node does not know its own address.
    pub ip: String,
    pub port: u16,
    pub bus_port: u16,
    /// Empty if none is announced.
    pub hostname: String,
    /// The `key=value` pairs after the hostname, such as `shard-id`.
    pub aux: Vec<(String, String)>,
    pub flags: NodeFlags,
    /// The node that this one follows.
    pub primary: Option<NodeId>,
    /// When the unanswered ping left, in Unix milliseconds; 0 if there is none.
    pub ping_sent: u64,
    pub pong_received: u64,
    pub config_epoch: Epoch,
    pub connected: bool,
    pub slots: SlotSet,
    /// Open slots and where each goes. A node lists these on its own line only.
    pub migrating: BTreeMap<Slot, NodeId>,
    /// Open slots and where each comes from.
    pub importing: BTreeMap<Slot, NodeId>,
}

/// The third column of a line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeFlags {
    pub myself: bool,
    /// `master`
    pub primary: bool,
    /// `slave`
    pub follower: bool,
    /// `fail?`
    pub suspected: bool,
    /// `fail`
    pub failed: bool,
    pub handshake: bool,
    /// `noaddr`
    pub no_address: bool,
    /// `nofailover`
    pub no_failover: bool,
}

/// Why a line could not be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLineError(String);

impl NodeLineError {
    fn invalid(what: &str, text: &str) -> Self {
        Self(format!("invalid {what} {:?}", text.chars().take(80).collect::<String>()))
    }
}

impl fmt::Display for NodeLineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NodeLineError {}

impl NodeLine {
    /// A line that says nothing but the id.
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            ip: String::new(),
            port: 0,
            bus_port: 0,
            hostname: String::new(),
            aux: Vec::new(),
            flags: NodeFlags::default(),
            primary: None,
            ping_sent: 0,
            pong_received: 0,
            config_epoch: Epoch::ZERO,
            connected: false,
            slots: SlotSet::new(),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        }
    }

    /// Reads a whole reply to `CLUSTER NODES`.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, NodeLineError> {
        text.lines().filter(|line| !line.trim().is_empty()).map(str::parse).collect()
    }

    pub fn aux(&self, key: &str) -> Option<&str> {
        self.aux.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    /// Reads `ip:port[@bus-port][,hostname[,key=value]...]`.
    fn read_address(&mut self, text: &str) -> Option<()> {
        let mut parts = text.split(',');
        let (ip, ports) = parts.next()?.rsplit_once(':')?;
        self.ip = ip.to_owned();
        (self.port, self.bus_port) = match ports.split_once('@') {
            Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
            None => ports.parse().ok().and_then(|port: u16| Some((port, port.checked_add(BUS_PORT_OFFSET)?)))?,
        };
        self.hostname = parts.next().unwrap_or_default().to_owned();
        for pair in parts {
            let (key, value) = pair.split_once('=')?;
            self.aux.push((key.to_owned(), value.to_owned()));
        }
        Some(())
    }

    /// Reads `7`, `7-100`, `[7->-target]` or `[7-<-source]`.
    fn read_slots(&mut self, text: &str) -> Option<()> {
        let Some(open) = text.strip_prefix('[') else {
            self.slots.insert_range(SlotRange::parse(text)?);
            return Some(());
        };
        let open = open.strip_suffix(']')?;
        let (moves, (slot, peer)) = match open.split_once("->-") {
            Some(parts) => (&mut self.migrating, parts),
            None => (&mut self.importing, open.split_once("-<-")?),
        };
        moves.insert(Slot::new(slot.parse::<u16>().ok()?)?, peer.parse().ok()?);
        Some(())
    }
}

fn column<T: FromStr>(what: &str, text: &str) -> Result<T, NodeLineError> {
    text.parse().map_err(|_| NodeLineError::invalid(what, text))
}

impl FromStr for NodeLine {
    type Err = NodeLineError;

    fn from_str(text: &str) -> Result<Self, NodeLineError> {
        let columns: Vec<&str> = text.split_ascii_whitespace().collect();
        let &[id, address, flags, primary, ping, pong, epoch, link, ref slots @ ..] = columns.as_slice() else {
            return Err(NodeLineError(format!("a node has at least 8 columns, and this line has {}", columns.len())));
        };
        let mut line = Self::new(column("node id", id)?);
        line.read_address(address).ok_or_else(|| NodeLineError::invalid("address", address))?;
        line.flags = flags.parse()?;
        line.primary = if primary == "-" { None } else { Some(column("primary id", primary)?) };
        line.ping_sent = column("ping time", ping)?;
        line.pong_received = column("pong time", pong)?;
        line.config_epoch = Epoch(column("config epoch", epoch)?);
        line.connected = match link {
            "connected" => true,
            "disconnected" => false,
            _ => return Err(NodeLineError::invalid("link state", link)),
        };
        for text in slots {
            line.read_slots(text).ok_or_else(|| NodeLineError::invalid("slot", text))?;
        }
        Ok(line)
    }
}

impl fmt::Display for NodeLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}:{}@{}", self.id, self.ip, self.port, self.bus_port)?;
        if !self.hostname.is_empty() || !self.aux.is_empty() {
            write!(f, ",{}", self.hostname)?;
        }
        self.aux.iter().try_for_each(|(key, value)| write!(f, ",{key}={value}"))?;
        let primary = self.primary.as_ref().map_or("-", NodeId::as_str);
        let link = if self.connected { "connected" } else { "disconnected" };
        write!(f, " {} {primary} {} {} {} {link}", self.flags, self.ping_sent, self.pong_received, self.config_epoch)?;
        self.slots.ranges().try_for_each(|range| write!(f, " {range}"))?;
        self.migrating.iter().try_for_each(|(slot, target)| write!(f, " [{slot}->-{target}]"))?;
        self.importing.iter().try_for_each(|(slot, source)| write!(f, " [{slot}-<-{source}]"))
    }
}

impl FromStr for NodeFlags {
    type Err = NodeLineError;

    fn from_str(text: &str) -> Result<Self, NodeLineError> {
        let mut flags = Self::default();
        for name in text.split(',') {
            match name {
                "myself" => flags.myself = true,
                "master" | "primary" => flags.primary = true,
                "slave" | "replica" => flags.follower = true,
                "fail?" => flags.suspected = true,
                "fail" => flags.failed = true,
                "handshake" => flags.handshake = true,
                "noaddr" => flags.no_address = true,
                "nofailover" => flags.no_failover = true,
                "noflags" => {}
                _ => return Err(NodeLineError::invalid("flag", name)),
            }
        }
        Ok(flags)
    }
}

impl fmt::Display for NodeFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = [
            (self.myself, "myself"),
            (self.primary, "master"),
            (self.follower, "slave"),
            (self.suspected, "fail?"),
            (self.failed, "fail"),
            (self.handshake, "handshake"),
            (self.no_address, "noaddr"),
            (self.no_failover, "nofailover"),
        ];
        let mut names = all.into_iter().filter_map(|(set, name)| set.then_some(name));
        f.write_str(names.next().unwrap_or("noflags"))?;
        names.try_for_each(|name| write!(f, ",{name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: &str = "07c37dfeb235213a872192d90877d0cd55635b91";
    const B: &str = "e7d1eecce10fd6bb5eb35b9f99a514335d9ba9ca";

    #[test]
    fn lines_print_as_they_were_read() {
        for text in [
            format!("{A} 10.0.0.1:6379@16379 myself,master - 0 17 3 connected 0-5460 7000 [5->-{B}] [9000-<-{B}]"),
            format!("{A} ::1:7000@17000,a.example slave,fail?,nofailover {B} 5 6 7 disconnected"),
            format!("{A} 10.0.0.1:6379@16379,,tls-port=0,shard-id={B} master,fail - 0 0 1 connected"),
            format!("{A} :0@0 noflags - 0 0 0 disconnected"),
        ] {
            assert_eq!(text.parse::<NodeLine>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn every_generation_of_the_address_is_read() {
        let read = |address: &str| format!("{A} {address} master - 0 0 1 connected\r").parse::<NodeLine>().unwrap();
        assert_eq!(read("10.0.0.1:7000").bus_port, 17000);
        assert_eq!(read("10.0.0.1:7000@1,").hostname, "");
        assert_eq!(read("fe80::1:7000@1").ip, "fe80::1");
        let valkey = read("10.0.0.1:7000@1,pod-0,client-ipv6=::2,availability-zone=b");
        assert_eq!((valkey.hostname.as_str(), valkey.aux("client-ipv6")), ("pod-0", Some("::2")));
    }

    #[test]
    fn errors_name_the_column() {
        for (rest, cause) in [
            ("1.1.1.1:1@2 master - 0 0 1", "a node has at least 8 columns, and this line has 7"),
            ("1.1.1.1 master - 0 0 1 connected", "invalid address \"1.1.1.1\""),
            ("1.1.1.1:1@2 boss - 0 0 1 connected", "invalid flag \"boss\""),
            ("1.1.1.1:1@2 slave abc 0 0 1 connected", "invalid primary id \"abc\""),
            ("1.1.1.1:1@2 master - 0 0 x connected", "invalid config epoch \"x\""),
            ("1.1.1.1:1@2 master - 0 0 1 connected 0-16384", "invalid slot \"0-16384\""),
            ("1.1.1.1:1@2 master - 0 0 1 connected [5->-ab]", "invalid slot \"[5->-ab]\""),
        ] {
            assert_eq!(format!("{A} {rest}").parse::<NodeLine>().unwrap_err().to_string(), cause);
        }
    }
}
