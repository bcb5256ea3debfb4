//! Asks a node how much it holds: in all, and in each hash slot.

use anyhow::{Context, Result, bail};
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{Capabilities, Slot, SlotSet};

use super::node::Info;
use crate::connection::{Command, Connection, Refusal, text};
use crate::sizing::{lower_of, most_data};
use crate::usage::{Aof, Eviction, SlotBytes, Usage, VolumeState, VolumeUsage};

pub const INFO_COMMAND: &str = "INFO memory persistence keyspace";
/// Several short replies cost less to parse than one long one that arrives in pieces.
const SLOTS_PER_REPLY: usize = 512;

/// Version 0.1.0, Redis and Valkey have fewer fields, and hold their buffers against `maxmemory` too.
pub fn parse(info: &Info) -> Usage {
    let limit = |name| info.number(name).filter(|&bytes| bytes > 0);
    let used = info.number("used_memory").unwrap_or(0);
    let counted = used.saturating_sub(info.number("mem_not_counted_for_evict").unwrap_or(0));
    let data = info.number("used_memory_data").unwrap_or(counted);
    let volume = info.number("volume_size_bytes").map(|size| VolumeUsage {
        size,
        most_data: limit("volume_max_data_bytes"),
        state: match info.get("volume_state") {
            Some("nearly-full") => VolumeState::NearlyFull,
            Some("full") => VolumeState::Full,
            _ => VolumeState::Ok,
        },
    });
    // Where the volume is what lowers the effective `maxmemory`, a larger volume would raise it again.
    let effective = limit("maxmemory_effective").filter(|&bytes| Some(bytes) != limit("volume_max_data_bytes"));
    Usage {
        data,
        dataset: info.number("used_memory_dataset").map_or(data, |dataset| dataset.min(data)),
        maxmemory: effective.or(lower_of(limit("maxmemory"), limit("memory_limit").map(most_data))),
        eviction: eviction(info),
        is_memory_exhausted: info.get("memory_pressure") == Some("exhausted"),
        volume,
        aof: aof(info),
        ..Usage::default()
    }
}

fn eviction(info: &Info) -> Eviction {
    let count = |name| info.get("db0")?.split(',').find_map(|field| field.strip_prefix(name));
    match info.get("maxmemory_policy").unwrap_or_default() {
        policy if policy.starts_with("allkeys") => Eviction::Any,
        policy if policy.starts_with("volatile") && count("keys=") == count("expires=") => Eviction::AllPresent,
        _ => Eviction::NotAll,
    }
}

fn aof(info: &Info) -> Aof {
    if !info.is_set("aof_enabled") {
        Aof::Off
    } else if info.is_set("aof_rewrite_in_progress") || info.is_set("aof_rewrite_scheduled") {
        Aof::Rewriting
    } else if info.get("aof_last_bgrewrite_status") == Some("err") {
        Aof::RewriteFailed
    } else {
        Aof::Idle
    }
}

pub async fn ask(node: &mut Connection) -> Result<Usage> {
    Ok(parse(&Info(node.text(Command::new(INFO_COMMAND)).await?)))
}

/// The bytes in each of a primary's slots. `None` if the node does not count them.
pub async fn ask_slot_bytes(node: &mut Connection, capabilities: Capabilities) -> Result<Option<SlotBytes>> {
    if !capabilities.contains(Capabilities::BUDGET) {
        return Ok(None);
    }
    let mut bytes = SlotBytes::new();
    for first in (0..Slot::COUNT).step_by(SLOTS_PER_REPLY) {
        let command = Command::new("CLUSTER SLOT-STATS SLOTSRANGE").arg(first).arg(first + SLOTS_PER_REPLY - 1);
        match node.call(command).await {
            Ok(reply) => bytes.extend(parse_slot_stats(reply)?),
            Err(error) if error.is::<Refusal>() => return Ok(None),
            Err(error) => return Err(error),
        }
    }
    Ok(Some(bytes))
}

fn parse_slot_stats(reply: Frame) -> Result<SlotBytes> {
    let entry = |entry: &Frame| {
        let Frame::Array(entry) = entry else { return None };
        let [Frame::Integer(slot), Frame::Array(fields)] = &entry[..] else { return None };
        let is_bytes = |name: &Frame| text(name.clone()).is_ok_and(|name| name == "memory-bytes");
        let [_, Frame::Integer(bytes)] = fields.as_chunks().0.iter().find(|[name, _]| is_bytes(name))? else {
            return None;
        };
        Some((Slot::new(*slot)?, u64::try_from(*bytes).ok()?))
    };
    let Frame::Array(entries) = reply else { bail!("SLOT-STATS gave no list") };
    let mut bytes: SlotBytes = entries.iter().map(entry).collect::<Option<_>>().context("SLOT-STATS cannot be read")?;
    bytes.retain(|_, bytes| *bytes > 0);
    Ok(bytes)
}

/// For a node that does not count bytes: its `data`, shared out by the number of keys in each slot.
pub async fn estimate_slot_bytes(node: &mut Connection, slots: &SlotSet, data: u64) -> Result<SlotBytes> {
    let counts = count_keys(node, slots).await?;
    let total: u128 = counts.iter().copied().map(u128::from).sum();
    let share = |count: u64| (u128::from(data) * u128::from(count) / total) as u64;
    Ok(slots.iter().zip(counts).filter(|&(_, count)| count > 0).map(|(slot, count)| (slot, share(count))).collect())
}

/// How many keys the node has in each of the slots.
pub async fn count_keys(node: &mut Connection, slots: &SlotSet) -> Result<Vec<u64>> {
    let commands: Vec<_> = slots.iter().map(|slot| Command::new("CLUSTER COUNTKEYSINSLOT").arg(slot)).collect();
    let count = |reply| if let Frame::Integer(count) = reply { u64::try_from(count).ok() } else { None };
    let counts: Option<_> = node.pipeline(commands).await?.into_iter().map(count).collect();
    counts.context("COUNTKEYSINSLOT gave no number")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(fields: &str) -> Usage {
        parse(&Info(fields.replace(' ', "\r\n")))
    }

    #[test]
    fn a_node_is_taken_at_its_word_and_an_older_one_by_its_used_memory() {
        let old = usage("used_memory:90 mem_not_counted_for_evict:10 maxmemory:100");
        assert_eq!((old.data, old.capacity()), (80, Some(100)));
        let new = usage("used_memory:90 used_memory_data:50 maxmemory:100 maxmemory_effective:70");
        assert_eq!((new.data, new.capacity()), (50, Some(70)));
        let unlimited = usage("maxmemory:0 maxmemory_effective:40 volume_size_bytes:99 volume_max_data_bytes:40");
        assert_eq!((unlimited.maxmemory, unlimited.capacity()), (None, Some(40)));
    }

    #[test]
    fn a_volatile_policy_can_shrink_only_data_in_which_every_key_has_a_ttl() {
        let eviction = |policy, expires| usage(&format!("maxmemory_policy:{policy} db0:keys=7,expires={expires}"));
        assert_eq!(eviction("volatile-lru", 7).eviction, Eviction::AllPresent);
        assert_eq!(eviction("volatile-lru", 6).eviction, Eviction::NotAll);
        assert_eq!(eviction("allkeys-lfu", 0).eviction, Eviction::Any);
        assert_eq!(eviction("noeviction", 7).eviction, Eviction::NotAll);
    }

    #[test]
    fn slot_statistics_are_read_by_the_name_of_the_field() {
        let entry = |slot, name: &str, bytes| {
            let word = |word: &str| Frame::Bulk(word.into());
            let fields = vec![word("key-count"), Frame::Integer(1), word(name), Frame::Integer(bytes)];
            Frame::Array(vec![Frame::Integer(slot), Frame::Array(fields)])
        };
        let reply = Frame::Array(vec![entry(3, "memory-bytes", 0), entry(4, "memory-bytes", 70)]);
        assert_eq!(parse_slot_stats(reply).unwrap(), [(Slot::new(4).unwrap(), 70)].into());
        assert!(parse_slot_stats(Frame::Array(vec![entry(3, "cpu-usec", 5)])).is_err());
    }
}
