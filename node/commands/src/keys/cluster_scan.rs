//! `SCAN` through a gateway. The walk goes by slot, so it holds while slots change their nodes.
//!
//! A cursor is a slot and a place in its table. A place means something only to the process that gave it, whose mark
//! the cursor then has too. Any other process takes that slot from its start.

use std::sync::LazyLock;

use slotwise_protocol::Slot;
use slotwise_protocol::resp::Reply;
use slotwise_store::{Cursor, Entry};

use crate::scan::{self, Options};
use crate::{Keyspace, Result};

const MARK_SHIFT: u32 = Cursor::BITS + Slot::COUNT.ilog2();

/// It leaves a cursor below 2⁶³.
static MARK: LazyLock<u64> = LazyLock::new(|| fastrand::u64(1..1 << (63 - MARK_SHIFT)));

/// The slot at which a walk goes on. A cursor that is no number is for any node to refuse.
pub fn slot_of_cursor(word: &[u8]) -> Slot {
    scan::cursor(word).map(slot_at).unwrap_or_default()
}

fn slot_at(cursor: u64) -> Slot {
    Slot::new((cursor >> Cursor::BITS) % Slot::COUNT as u64).unwrap_or_default()
}

/// The page ends at the first slot that is not here.
pub(super) fn page(keyspace: &mut Keyspace, start: u64, options: &Options, reply: &mut Reply) -> Result {
    let mut place = if start >> MARK_SHIFT == *MARK { Cursor::from_number(start) } else { Cursor::START };
    let (first, mut budget, mut found, mut next) = (slot_at(start), options.count, Vec::new(), 0);
    for slot in Slot::all().skip(first.index()) {
        let table = keyspace.access.part(slot).db(0).map(|db| db.slot(slot)).filter(|table| !table.is_empty());
        let (is_here, at) = (keyspace.observer.serves(slot), u64::from(slot.number()) << Cursor::BITS);
        if !is_here && slot == first {
            return Err(format!("TRYAGAIN Slot {slot} is on the move").into());
        } else if !is_here || (budget == 0 && table.is_some()) {
            next = at;
            break;
        }
        let visit = |entry: &Entry| {
            budget = budget.saturating_sub(1);
            if options.kind.is_none_or(|kind| kind == entry.kind()) && options.matches(entry.key()) {
                found.push(entry.key().to_vec());
            }
        };
        if let Some(rest) = table.and_then(|table| table.scan(place, options.count, visit)) {
            next = *MARK << MARK_SHIFT | at | rest.to_number();
            break;
        }
        place = Cursor::START;
    }
    found.retain(|key| keyspace.exists(key));
    scan::page(reply, next, &found);
    Ok(())
}
