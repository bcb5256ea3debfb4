//! The commands that work on a whole database.

use slotwise_protocol::resp::Reply;
use slotwise_protocol::{Slot, SlotSet, glob};
use slotwise_store::{Cursor, Db, DbIndex, Entry};

use crate::args::Keyword;
use crate::scan::{self, Options, Subject};
use crate::spec::Flags;
use crate::{Args, Command, Error, Expiry, Keyspace, Result, args, command};

/// How many expired keys `RANDOMKEY` draws on a follower, which cannot drop them, before it settles for one.
const MAX_DRAWS: usize = 100;

pub fn searches() -> Vec<Command> {
    let search = Flags::READONLY | Flags::SPANS;
    vec![
        command("keys", 2, keys)
            .flags(search)
            .categories(&["dangerous"])
            .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
            .docs("pattern", "Returns every key that matches."),
        command("scan", -2, scan)
            .flags(search)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
            .docs("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Returns the keys a few at a time."),
        command("randomkey", 1, randomkey)
            .flags(search)
            .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
            .docs("", "Returns a key at random."),
    ]
}

pub fn commands() -> Vec<Command> {
    let sweeping = |row: Command| row.flags(Flags::WRITE | Flags::SPANS).categories(&["keyspace", "dangerous"]);
    let everywhere = &["request_policy:all_shards", "response_policy:all_succeeded"];
    vec![
        command("dbsize", 1, dbsize)
            .flags(Flags::READONLY | Flags::FAST | Flags::SPANS)
            .categories(&["keyspace"])
            .tips(&["request_policy:all_shards", "response_policy:agg_sum"])
            .docs("", "Counts the keys of the database."),
        sweeping(command("flushdb", -1, |keyspace, args, reply| flush(keyspace, args, reply, Some(keyspace.db))))
            .tips(everywhere)
            .docs("[ASYNC|SYNC]", "Deletes every key of the database."),
        sweeping(command("flushall", -1, |keyspace, args, reply| flush(keyspace, args, reply, None)))
            .tips(everywhere)
            .docs("[ASYNC|SYNC]", "Deletes every key of every database."),
        sweeping(command("swapdb", 3, swapdb))
            .flags(Flags::FAST)
            .docs("index1 index2", "Has two databases trade places."),
    ]
}

fn db_in<'k>(keyspace: &'k mut Keyspace, part: usize) -> Option<&'k Db> {
    keyspace.access.part_at(part).db(keyspace.db).filter(|db| db.stats().keys > 0)
}

fn keys(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (is_live, place, mut count) = (keyspace.liveness(), reply.defer(), 0);
    let hidden = keyspace.observer.hidden_slots();
    let is_hidden = |key: &[u8]| hidden.as_ref().is_some_and(|hidden| hidden.contains(Slot::of_key(key)));
    for part in 0..keyspace.access.store().part_count() {
        let live = db_in(keyspace, part).into_iter().flat_map(Db::iter).filter(|entry| is_live(entry));
        let live = live.filter(|entry| !is_hidden(entry.key()));
        for key in live.map(Entry::key).filter(|key| args[1] == b"*" || glob::matches(args[1], key)) {
            reply.bulk(key);
            count += 1;
        }
    }
    reply.finish_array(place, count);
    Ok(())
}

/// `COUNT` is only a hint, so a page is kept to this if memory for more keys of the size below is not free.
const COUNT_WHEN_SHORT: usize = 1000;
const ASSUMED_KEY_BYTES: usize = 1024;

/// A cursor is a slot's rank, then the place in its table. Slots are ranked part by part, so a call locks few parts.
fn scan(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let start = scan::cursor(args[1])?;
    let mut options = Options::parse(Subject::Keys, &args[2..])?;
    let most_bytes = options.count.min(u32::MAX as usize) * ASSUMED_KEY_BYTES;
    if options.count > COUNT_WHEN_SHORT && !keyspace.observer.grant_memory(most_bytes) {
        options.count = COUNT_WHEN_SHORT;
    }
    if keyspace.observer.scans_cluster() {
        return super::cluster_scan::page(keyspace, start, &options, reply);
    }
    let parts = keyspace.access.store().part_count();
    let (per_part, mut budget, mut found) = (Slot::COUNT / parts, options.count, Vec::new());
    let (mut rank, mut cursor) = ((start >> Cursor::BITS) as usize, Cursor::from_number(start));
    let hidden = keyspace.observer.hidden_slots();
    while rank < Slot::COUNT && budget > 0 {
        let (part, first) = (rank / per_part, rank % per_part);
        let Some(db) = db_in(keyspace, part) else {
            (rank, cursor) = (rank - first + per_part, Cursor::START);
            continue;
        };
        for slot in (first..per_part).filter_map(|index| Slot::new(index * parts + part)) {
            let table = db.slot(slot);
            let has_keys = !table.is_empty() && !hidden.as_ref().is_some_and(|hidden| hidden.contains(slot));
            if budget == 0 && has_keys {
                break;
            }
            let visit = |entry: &Entry| {
                budget = budget.saturating_sub(1);
                if options.kind.is_none_or(|kind| kind == entry.kind()) && options.matches(entry.key()) {
                    found.push(entry.key().to_vec());
                }
            };
            match has_keys.then(|| table.scan(cursor, options.count, visit)).flatten() {
                None => (rank, cursor) = (rank + 1, Cursor::START),
                Some(next) => {
                    (cursor, budget) = (next, 0);
                    break;
                }
            }
        }
    }
    // An import may have begun since `hidden` was read, in a part that was not locked yet.
    if let Some(hidden) = keyspace.observer.hidden_slots() {
        found.retain(|key| !hidden.contains(Slot::of_key(key)));
    }
    spare_moving_slots(keyspace);
    found.retain(|key| keyspace.exists(key));
    scan::page(reply, if rank < Slot::COUNT { (rank as u64) << Cursor::BITS | cursor.to_number() } else { 0 }, &found);
    Ok(())
}

/// Keeps a command that comes upon expired keys from removing those of a slot that a move has paused.
fn spare_moving_slots(keyspace: &mut Keyspace) {
    if keyspace.expiry == Expiry::Drop && keyspace.observer.has_paused_slots() {
        keyspace.expiry = Expiry::Hide;
    }
}

fn randomkey(keyspace: &mut Keyspace, _: &Args, reply: &mut Reply) -> Result {
    spare_moving_slots(keyspace);
    let mut draws = 0;
    reply.bulk_or_null(loop {
        let Some(key) = draw(keyspace) else { break None };
        draws += usize::from(keyspace.expiry == Expiry::Hide);
        if keyspace.exists(&key) || draws == MAX_DRAWS {
            break Some(key);
        }
    });
    Ok(())
}

fn draw(keyspace: &mut Keyspace) -> Option<Vec<u8>> {
    if let Some(hidden) = keyspace.observer.hidden_slots() {
        return draw_outside(keyspace, &hidden);
    }
    let mut rank = fastrand::choice(0..keyspace.access.stats(keyspace.db).keys)?;
    (0..keyspace.access.store().part_count()).find_map(|part| {
        let db = db_in(keyspace, part)?;
        match rank.checked_sub(db.stats().keys) {
            Some(further) => rank = further,
            None => return db.random().map(|entry| entry.key().to_vec()),
        }
        None
    })
}

fn draw_outside(keyspace: &mut Keyspace, hidden: &SlotSet) -> Option<Vec<u8>> {
    let mut rank = fastrand::choice(0..count_outside(keyspace, hidden))?;
    Slot::all().filter(|slot| !hidden.contains(*slot)).find_map(|slot| {
        let table = keyspace.access.part(slot).db(keyspace.db)?.slot(slot);
        match rank.checked_sub(table.len()) {
            Some(further) => rank = further,
            None => return table.random().map(|entry| entry.key().to_vec()),
        }
        None
    })
}

fn count_outside(keyspace: &mut Keyspace, hidden: &SlotSet) -> usize {
    let (all, db) = (keyspace.access.stats(keyspace.db).keys, keyspace.db);
    all - hidden.iter().filter_map(|slot| Some(keyspace.access.part(slot).db(db)?.slot(slot).len())).sum::<usize>()
}

fn dbsize(keyspace: &mut Keyspace, _: &Args, reply: &mut Reply) -> Result {
    let hidden = keyspace.observer.hidden_slots();
    reply.count(count_outside(keyspace, hidden.as_deref().unwrap_or(&SlotSet::new())));
    Ok(())
}

/// The keys are gone at once either way, and their memory is freed in the background.
fn flush(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, only: Option<DbIndex>) -> Result {
    if args.len() > 2 || args.get(1).is_some_and(|mode| !matches!(Keyword::of(mode).as_str(), "async" | "sync")) {
        return Err(Error::SYNTAX);
    }
    let mut keys = 0;
    keyspace.access.each_part(|part| {
        let chosen = part.dbs().filter(|(index, _)| only.is_none_or(|only| only == *index));
        keys += chosen.map(|(_, db)| db.stats().keys).sum::<usize>();
    });
    keyspace.observer.flushing(keyspace.access, only);
    keyspace.access.flush(only);
    keyspace.count_changes(keys);
    keyspace.propagate(args);
    reply.ok();
    Ok(())
}

fn swapdb(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    if keyspace.settings.cluster {
        return Err("ERR SWAPDB is not allowed in cluster mode".into());
    }
    let any_int = |word| args::integer_in(word, i32::MIN.into()..=i32::MAX.into());
    any_int(args[1]).map_err(|_| "ERR invalid first DB index")?;
    any_int(args[2]).map_err(|_| "ERR invalid second DB index")?;
    let (a, b) = (keyspace.db_index(args[1])?, keyspace.db_index(args[2])?);
    if a != b {
        keyspace.observer.swapping(keyspace.access, a, b);
        keyspace.access.swap(a, b);
    }
    keyspace.count_changes(1);
    reply.ok();
    Ok(())
}
