//! From the words of a command to a [`Command`]. Errors are Redis's replies.

use std::net::IpAddr;

use slotwise_protocol::number::parse_integer;
use slotwise_protocol::{BUS_PORT_OFFSET, Epoch, NodeId, Slot, SlotRange, SlotSet};

use super::{Change, Command, Failover, NodeName, Query, SlotAction};
use crate::message::Address;
use crate::moves::Order;

/// The most characters of a client's word that an error repeats.
const MAX_ECHO: usize = 128;
const SYNTAX: &str = "ERR syntax error";

impl Command {
    /// Reads what follows `CLUSTER`. `fresh_id` is asked only for `RESET HARD`.
    pub fn parse(subcommand: &[u8], args: &[&[u8]], fresh_id: impl FnOnce() -> NodeId) -> Result<Self, String> {
        let name = echo(subcommand).to_ascii_lowercase();
        let query = match (name.as_str(), args) {
            ("count-failure-reports", [node]) => Query::CountFailureReports(node_name(node)),
            ("getslotmigrations", []) => Query::SlotMigrations,
            ("info", []) => Query::Info,
            ("links", []) => Query::Links,
            ("myid", []) => Query::MyId,
            ("myshardid", []) => Query::MyShardId,
            ("nodes", []) => Query::Nodes,
            ("replicas" | "slaves", [node]) => Query::Replicas(node_name(node)),
            ("report", []) => Query::Report,
            ("shards", []) => Query::Shards,
            ("slots", []) => Query::Slots,
            _ => return change(&name, args, fresh_id).map(Self::Change),
        };
        Ok(Self::Query(query))
    }
}

fn change(name: &str, args: &[&[u8]], fresh_id: impl FnOnce() -> NodeId) -> Result<Change, String> {
    let is = |word: &[u8], keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    Ok(match (name, args) {
        ("addslots", [_, ..]) => Change::AddSlots(single_slots(args)?),
        ("addslotsrange", [_, ..]) => Change::AddSlots(ranges(name, args)?),
        ("breaktie", [number]) => Change::BreakTie { ticket: ticket(number)?, stopped: None },
        ("breaktie", [number, word, node]) if is(word, "stopped") => {
            Change::BreakTie { ticket: ticket(number)?, stopped: Some(node_name(node)) }
        }
        ("breaktie", [_, ..]) => return Err(SYNTAX.into()),
        ("bumpepoch", []) => Change::BumpEpoch,
        ("cancelslotmigrations", []) => Change::CancelSlotMigrations,
        ("delslots", [_, ..]) => Change::DelSlots(single_slots(args)?),
        ("delslotsrange", [_, ..]) => Change::DelSlots(ranges(name, args)?),
        ("failover", []) => Change::Failover(Failover::Planned),
        ("failover", [mode]) if is(mode, "force") => Change::Failover(Failover::Force),
        ("failover", [mode]) if is(mode, "takeover") => Change::Failover(Failover::Takeover),
        ("flushslots", []) => Change::FlushSlots,
        ("forget", [node]) => Change::Forget(node_name(node)),
        ("meet", [ip, port]) => Change::Meet(address(ip, port, None)?),
        ("meet", [ip, port, bus_port]) => Change::Meet(address(ip, port, Some(bus_port))?),
        ("release", [node]) => Change::Release(node_name(node)),
        ("migrateslots", [_, ..]) => Change::MigrateSlots(orders(args)?),
        ("replicate", [node]) => Change::Replicate(node_name(node)),
        ("reset", []) => Change::Reset { new_id: None },
        ("reset", [mode]) if is(mode, "soft") => Change::Reset { new_id: None },
        ("reset", [mode]) if is(mode, "hard") => Change::Reset { new_id: Some(fresh_id()) },
        ("failover" | "reset", [_]) => return Err(SYNTAX.into()),
        ("saveconfig", []) => Change::SaveConfig,
        ("set-config-epoch", [epoch]) => Change::SetConfigEpoch(config_epoch(epoch)?),
        ("setslot", [number, action, rest @ ..]) => Change::SetSlot(slot(number)?, slot_action(action, rest)?),
        _ => {
            return Err(format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try CLUSTER HELP."));
        }
    })
}

fn echo(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(MAX_ECHO)]).into_owned()
}

fn node_name(word: &[u8]) -> NodeName {
    NodeName(echo(word))
}

fn slot(word: &[u8]) -> Result<Slot, String> {
    parse_integer(word).and_then(Slot::new).ok_or_else(|| "ERR Invalid or out of range slot".into())
}

fn single_slots(words: &[&[u8]]) -> Result<Vec<SlotRange>, String> {
    words.iter().map(|word| slot(word).map(|slot| SlotRange { first: slot, last: slot })).collect()
}

fn ranges(name: &str, words: &[&[u8]]) -> Result<Vec<SlotRange>, String> {
    let (pairs, []) = words.as_chunks::<2>() else {
        return Err(format!("ERR wrong number of arguments for 'cluster|{name}' command"));
    };
    let range = |[first, last]: &[&[u8]; 2]| match (slot(first)?, slot(last)?) {
        (first, last) if first <= last => Ok(SlotRange { first, last }),
        (first, last) => Err(format!("ERR start slot number {first} is greater than end slot number {last}")),
    };
    pairs.iter().map(range).collect()
}

fn orders(mut words: &[&[u8]]) -> Result<Vec<Order>, String> {
    let mut orders = Vec::new();
    while let [keyword, rest @ ..] = words {
        if !keyword.eq_ignore_ascii_case(b"slotsrange") {
            return Err(SYNTAX.into());
        }
        let (slots, [keyword, node, rest @ ..]) = leading_ranges(rest)? else { return Err(SYNTAX.into()) };
        if !keyword.eq_ignore_ascii_case(b"node") {
            return Err(SYNTAX.into());
        } else if orders.len() == Slot::COUNT {
            return Err("ERR Slot ranges in migrations overlap".into());
        }
        orders.push(Order { slots: slots.into(), target: node_name(node) });
        words = rest;
    }
    Ok(orders)
}

/// Reads pairs of slots up to the first word that is no number, and returns the words from there on too.
fn leading_ranges<W: AsRef<[u8]>>(mut words: &[W]) -> Result<(SlotSet, &[W]), String> {
    let (mut slots, mut ranges) = (SlotSet::new(), Vec::<SlotRange>::new());
    while let [first, rest @ ..] = words
        && parse_integer(first.as_ref()).is_some()
    {
        let (first, last) =
            (slot(first.as_ref())?, slot(rest.first().ok_or("ERR No end slot for final slot range")?.as_ref())?);
        let range = SlotRange { first, last };
        if first > last {
            return Err(format!("ERR Start slot number {first} is greater than end slot number {last}."));
        } else if !range.slots().all(|slot| slots.insert(slot))
            && let Some(SlotRange { first: from, last: to }) =
                ranges.iter().find(|other| other.first <= last && first <= other.last)
        {
            return Err(format!("ERR Slot range {first}-{last} overlaps with previous range {from}-{to}."));
        }
        ranges.push(range);
        words = &rest[1..];
    }
    if slots.is_empty() { Err("ERR No slot ranges specified".into()) } else { Ok((slots, words)) }
}

fn slot_action(action: &[u8], rest: &[&[u8]]) -> Result<SlotAction, String> {
    match (echo(action).to_ascii_lowercase().as_str(), rest) {
        ("importing", [node]) => Ok(SlotAction::Importing(node_name(node))),
        ("migrating", [node]) => Ok(SlotAction::Migrating(node_name(node))),
        ("node", [node]) => Ok(SlotAction::Node(node_name(node))),
        ("stable", []) => Ok(SlotAction::Stable),
        _ => Err("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP".into()),
    }
}

fn ticket(word: &[u8]) -> Result<u64, String> {
    let number = parse_integer(word).and_then(|number| number.try_into().ok());
    number.ok_or_else(|| "ERR value is not an integer or out of range".into())
}

fn config_epoch(word: &[u8]) -> Result<Epoch, String> {
    let number = parse_integer(word).ok_or("ERR value is not an integer or out of range")?;
    number.try_into().map(Epoch).map_err(|_| format!("ERR Invalid config epoch specified: {number}"))
}

fn address(ip: &[u8], port: &[u8], bus_port: Option<&[u8]>) -> Result<Address, String> {
    let number =
        |word, what| parse_integer(word).ok_or_else(|| format!("ERR Invalid {what} port specified: {}", echo(word)));
    let base = number(port, "base")?;
    let bus = bus_port.map_or(Ok(base.saturating_add(BUS_PORT_OFFSET.into())), |word| number(word, "bus"))?;
    let valid = |number: i64| u16::try_from(number).ok().filter(|port| *port != 0);
    match (echo(ip).parse::<IpAddr>(), valid(base), valid(bus)) {
        (Ok(ip), Some(port), Some(bus_port)) => Ok(Address { ip: ip.to_string(), port, other_port: 0, bus_port }),
        _ => Err(format!("ERR Invalid node address specified: {}:{}", echo(ip), echo(port))),
    }
}
