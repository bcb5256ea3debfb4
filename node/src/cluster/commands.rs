//! `CLUSTER`, `ASKING`, `READONLY` and `READWRITE`.

use futures::executor::block_on;
use slotwise_bus::{Filter, fresh_id};
use slotwise_cluster::message::Kind;
use slotwise_cluster::{Change, Command as Parsed, KeyCounts, Query, Route, SlotAction};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Result, args};
use slotwise_protocol::Slot;
use slotwise_store::Entry;

use super::Cluster;
use crate::call::{Call, Scope};
use crate::client::Origin;
use crate::scripting::busy_refusal;
use crate::table::{Command, command};

/// Name, arity, usage and summary.
type Listing = (&'static str, i32, &'static str, &'static str);

const QUERIES: &[Listing] = &[
    ("cluster|info", 2, "", "Returns the state of the cluster as this node sees it."),
    ("cluster|links", 2, "", "Lists the bus connections."),
    ("cluster|myid", 2, "", "Returns this node's id."),
    ("cluster|myshardid", 2, "", "Returns the id of this node's shard."),
    ("cluster|nodes", 2, "", "Describes each node on a line."),
    ("cluster|report", 2, "", "Returns this node's identity, its capabilities and the state of its copy, as JSON."),
    ("cluster|shards", 2, "", "Lists the shards with their slots and nodes."),
    ("cluster|slots", 2, "", "Lists the ranges of slots with the nodes that serve them."),
];

const ADMINISTRATION: &[Listing] = &[
    ("cluster|addslots", -3, "slot [slot ...]", "Takes unassigned slots."),
    ("cluster|addslotsrange", -4, "start end [start end ...]", "Takes ranges of unassigned slots."),
    ("cluster|breaktie", -3, "ticket [STOPPED node-id]", "Lends this node the casting vote, as the arbiter."),
    ("cluster|bumpepoch", 2, "", "Takes the greatest config epoch, without an election."),
    ("cluster|cancelslotmigrations", 2, "", "Gives up the atomic moves of slots away from this node."),
    ("cluster|count-failure-reports", 3, "node-id", "Counts the voters that cannot reach a node."),
    ("cluster|delslots", -3, "slot [slot ...]", "Forgets who owns slots."),
    ("cluster|delslotsrange", -4, "start end [start end ...]", "Forgets who owns ranges of slots."),
    ("cluster|failover", -2, "[FORCE|TAKEOVER]", "Has this replica replace its primary."),
    ("cluster|flushslots", 2, "", "Gives up all of this node's slots."),
    ("cluster|forget", 3, "node-id", "Removes a node, and bans it for a while."),
    ("cluster|getslotmigrations", 2, "", "Lists the running and the recent atomic moves of slots."),
    ("cluster|meet", -4, "ip port [bus-port]", "Joins this node's cluster and another's."),
    ("cluster|release", 3, "node-id", "Lets a silent replica leave the in-sync set, as the arbiter."),
    (
        "cluster|migrateslots",
        -4,
        "SLOTSRANGE start end [start end ...] NODE node-id [SLOTSRANGE start end [start end ...] NODE node-id ...]",
        "Moves slots with their keys to other primaries, atomically.",
    ),
    ("cluster|replicas", 3, "node-id", "Describes the replicas of a primary."),
    ("cluster|replicate", 3, "node-id", "Makes this node a replica of a primary."),
    ("cluster|reset", -2, "[HARD|SOFT]", "Forgets all slots and other nodes. HARD also takes a new id."),
    ("cluster|saveconfig", 2, "", "Writes nodes.conf."),
    ("cluster|set-config-epoch", 3, "epoch", "Gives a new node its first config epoch."),
    (
        "cluster|setslot",
        -4,
        "slot <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>",
        "Opens, closes or assigns a slot.",
    ),
    ("cluster|slaves", 3, "node-id", "The old name of REPLICAS."),
];

pub fn commands() -> Vec<Command> {
    let of_bus = |listings: &'static [Listing], flags| {
        let row = move |&(name, arity, usage, summary)| command(name, arity, ask_bus).flags(flags).docs(usage, summary);
        listings.iter().map(row)
    };
    let of_connection = |name, handler| command(name, 1, handler).flags(Flags::FAST).categories(&["connection"]);
    let others = [
        Command::container("cluster", "Describes and changes the cluster."),
        command("cluster|countkeysinslot", 3, count_keys)
            .flags(Flags::STALE)
            .docs("slot", "Counts a slot's keys here."),
        command("cluster|getkeysinslot", 4, get_keys)
            .flags(Flags::STALE)
            .docs("slot count", "Lists a slot's keys here."),
        command("cluster|importslots", -3, super::moves::import_slots)
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI)
            .docs("terms [LIBRARIES]", "Is sent by the source of an atomic move to its target."),
        command("cluster|importrdb", -3, super::restore::import_rdb)
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI)
            .docs(
                "length [SLOTSRANGE start end [start end ...]]",
                "Adds this node's share of the RDB data that is sent after its OK.",
            ),
        command("cluster|relayfor", 3, crate::gateway::relay_for)
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_MULTI | Flags::ALWAYS | Flags::ALLOW_BUSY)
            .docs("username", "Is sent by a gateway, whose link then has that user's rights."),
        command("cluster|slot-stats", -4, super::slot_stats::slot_stats)
            .flags(Flags::ALWAYS)
            .tips(&["nondeterministic_output", "request_policy:all_shards"])
            .docs(
                "<SLOTSRANGE start end|ORDERBY metric [LIMIT limit] [ASC|DESC]>",
                "Returns the keys and the bytes of this shard's slots.",
            ),
        command("cluster|keyslot", 3, key_slot).flags(Flags::ALWAYS).docs("key", "Returns the slot of a key."),
        of_connection("asking", asking).docs("", "Lets the next command use a slot that is being imported."),
        of_connection("readonly", |call, _| read_copies(call, true))
            .flags(Flags::ALWAYS)
            .docs("", "Lets this connection read from a replica."),
        of_connection("readwrite", |call, _| read_copies(call, false))
            .flags(Flags::ALWAYS)
            .docs("", "Undoes READONLY."),
    ];
    let all = others.into_iter().chain(of_bus(QUERIES, Flags::ALWAYS));
    group("cluster", all.chain(of_bus(ADMINISTRATION, Flags::ADMIN | Flags::STALE)).map(refine))
}

/// Adds what sets a few rows apart from the others of their list.
fn refine(row: Command) -> Command {
    match row.spec.name.trim_start_matches("cluster|") {
        "bumpepoch"
        | "count-failure-reports"
        | "getkeysinslot"
        | "getslotmigrations"
        | "info"
        | "links"
        | "myshardid"
        | "nodes"
        | "replicas"
        | "report"
        | "shards"
        | "slaves"
        | "slots" => row.tips(&["nondeterministic_output"]),
        "reset" => row.flags(Flags::NOSCRIPT),
        _ => row,
    }
}

pub fn debug_subcommands() -> Vec<Command> {
    let summary = "Ignores bus messages of this type. -1 is none, and -2 all.";
    vec![command("drop-cluster-packet-filter", 3, drop_packets).docs("type", summary)]
}

pub(super) fn cluster_of(call: &Call) -> Result<&'static Cluster> {
    call.server.cluster.get().ok_or_else(|| "ERR This instance has cluster support disabled".into())
}

fn ask_bus(call: &mut Call, args: &Args) -> Result {
    let cluster = cluster_of(call)?;
    // Valkey puts some of these in its replication stream. We learn the same from the bus.
    if call.session.origin == Origin::Replay {
        call.reply.ok();
        return Ok(());
    }
    match Parsed::parse(args[1], &args[2..], fresh_id)? {
        Parsed::Query(query) => report(call, cluster, query),
        Parsed::Change(change) => make_change(call, cluster, change),
    }
}

fn report(call: &mut Call, cluster: &Cluster, query: Query) -> Result {
    let answer = cluster.bus.query(query, call.reply.protocol(), call.session.over_tls);
    finish_with(call, answer, |call, reply| {
        call.reply.raw(reply.as_bytes());
        Ok(())
    })
}

fn make_change(call: &mut Call, cluster: &'static Cluster, change: Change) -> Result {
    let (keys, must_hold) = count_for(call, cluster, &change)?;
    let answer = cluster.bus.change(change, keys);
    // The bus needs no lock of ours. The steward does, so inside a transaction its work ends after the reply.
    let (early, late) = if must_hold { (Some(block_on(answer)), None) } else { (None, Some(answer)) };
    let awaits_steward = call.may_suspend();
    let outcome = async move {
        let outcome = futures::future::OptionFuture::from(late).await.or(early);
        if awaits_steward {
            cluster.steward.caught_up().await;
        }
        outcome.expect("the answer came early or late")
    };
    finish_with(call, outcome, |call, outcome| {
        call.reply.simple(outcome?);
        Ok(())
    })
}

/// Counts the keys that a change depends on. Says too whether one could be added before the change is in force, in
/// which case their locks must be held until then.
fn count_for(call: &mut Call, cluster: &Cluster, change: &Change) -> Result<(KeyCounts, bool)> {
    match change {
        Change::SetSlot(slot, SlotAction::Node(_)) => {
            lock_slot(call, *slot)?;
            let counts = KeyCounts { in_slot: count_in_slot(call, *slot), ..KeyCounts::default() };
            Ok((counts, cluster.routes.view().route(*slot) == Route::Mine))
        }
        Change::FlushSlots | Change::Replicate(_) | Change::Reset { .. } => {
            call.access.lock_all();
            Ok((KeyCounts { total: call.access.stats(0).keys, ..KeyCounts::default() }, true))
        }
        _ => Ok((KeyCounts::default(), false)),
    }
}

/// Waits without holding the thread, unless the command is part of a transaction or a script.
fn finish_with<T: Send + 'static>(
    call: &mut Call,
    work: impl Future<Output = T> + Send + 'static,
    finish: impl FnOnce(&mut Call, T) -> Result + Send + 'static,
) -> Result {
    if !call.may_suspend() {
        return finish(call, block_on(work));
    }
    call.later(work, finish);
    Ok(())
}

fn lock_slot(call: &mut Call, slot: Slot) -> Result {
    if call.nested {
        call.access.span();
    } else if !call.lock(Scope { slot: Some(slot), ..Scope::default() }) {
        return Err(busy_refusal(call.server));
    }
    Ok(())
}

fn count_in_slot(call: &mut Call, slot: Slot) -> usize {
    call.access.part(slot).db(0).map_or(0, |db| db.slot(slot).len())
}

pub fn keys_in_slot(call: &mut Call, slot: Slot, most: usize) -> Vec<Vec<u8>> {
    let entries = call.access.part(slot).db(0).into_iter().flat_map(|db| db.slot(slot).iter());
    entries.take(most).map(Entry::key).map(<[u8]>::to_vec).collect()
}

fn count_keys(call: &mut Call, args: &Args) -> Result {
    cluster_of(call)?;
    let slot = Slot::new(args::integer(args[2])?).ok_or("ERR Invalid slot")?;
    lock_slot(call, slot)?;
    let count = count_in_slot(call, slot);
    call.reply.count(count);
    Ok(())
}

fn get_keys(call: &mut Call, args: &Args) -> Result {
    cluster_of(call)?;
    let (slot, most) = (Slot::new(args::integer(args[2])?), usize::try_from(args::integer(args[3])?).ok());
    let (slot, most) = slot.zip(most).ok_or("ERR Invalid slot or number of keys")?;
    lock_slot(call, slot)?;
    let table = call.access.part(slot).db(0).map(|db| db.slot(slot));
    call.reply.array(table.map_or(0, |table| table.len()).min(most));
    table.into_iter().flat_map(|table| table.iter()).take(most).for_each(|entry| call.reply.bulk(entry.key()));
    Ok(())
}

fn key_slot(call: &mut Call, args: &Args) -> Result {
    cluster_of(call)?;
    call.reply.count(Slot::of_key(args[2]).index());
    Ok(())
}

fn asking(call: &mut Call, _: &Args) -> Result {
    cluster_of(call)?;
    call.session.asking = true;
    call.reply.ok();
    Ok(())
}

fn read_copies(call: &mut Call, allowed: bool) -> Result {
    cluster_of(call)?;
    call.session.reads_copies = allowed;
    call.reply.ok();
    Ok(())
}

fn drop_packets(call: &mut Call, args: &Args) -> Result {
    let filter = match args::integer(args[2])? {
        -1 => Filter::Nothing,
        -2 => Filter::Everything,
        number => Filter::Only(number.try_into().ok().and_then(Kind::from_number).ok_or("ERR No such message type")?),
    };
    cluster_of(call)?.bus.filter(filter);
    call.reply.ok();
    Ok(())
}
