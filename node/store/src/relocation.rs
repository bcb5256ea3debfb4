//! Moving keys to other memory, so that a defragmenter can empty pages. It is for the defragmenter to say which.

use std::sync::Arc;

use crate::entry::Entry;
use crate::footprint::ARC_HEADER;
use crate::table::Cursor;
use crate::value::Value;

/// One allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Block {
    pub address: usize,
    pub size: usize,
}

impl Block {
    pub(crate) fn of<T>(items: &[T]) -> Self {
        Self { address: items.as_ptr().addr(), size: size_of_val(items) }
    }

    /// The block of the `Arc` that has these contents.
    pub(crate) fn of_arc<T: ?Sized>(contents: &T) -> Self {
        let size = (ARC_HEADER + size_of_val(contents)).next_multiple_of(size_of::<usize>());
        Self { address: std::ptr::from_ref(contents).addr() - ARC_HEADER, size }
    }
}

pub trait Mover {
    /// Whether the block's contents are to move. If so, the next allocation on this thread is their new block.
    fn moves(&mut self, block: Block) -> bool;
}

/// How many chunks of a list or a stream, or leaves of a tree, one step offers.
pub(crate) const CHUNKS_PER_STEP: usize = 256;

/// How far the relocation of one value has come. The value may change between steps: some blocks are then passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Start,
    InTable(Cursor),
    /// The number of a chunk, or a rank.
    At(usize),
}

impl Progress {
    pub(crate) fn cursor(self) -> Cursor {
        if let Self::InTable(cursor) = self { cursor } else { Cursor::START }
    }

    /// The chunks of the next step, out of so many, and where to go on after them.
    pub(crate) fn chunks(self, count: usize) -> (std::ops::Range<usize>, Option<Self>) {
        let start = if let Self::At(number) = self { number.min(count) } else { 0 };
        let end = count.min(start + CHUNKS_PER_STEP);
        (start..end, (end < count).then_some(Self::At(end)))
    }
}

/// Offers the vector's buffer to the mover. The capacity stays the same.
pub(crate) fn relocate_vec<T>(items: &mut Vec<T>, mover: &mut impl Mover) {
    if items.capacity() > 0 && mover.moves(Block { size: items.capacity() * size_of::<T>(), ..Block::of(items) }) {
        let mut moved = Vec::with_capacity(items.capacity());
        moved.append(items);
        *items = moved;
    }
}

impl Entry {
    /// Offers the entry's own block to the mover.
    pub(crate) fn relocate(&mut self, mover: &mut impl Mover) {
        if mover.moves(self.block()) {
            drop(self.succeed(self.clone()));
        }
    }

    /// Offers some blocks of a value that is kept apart from the entry, unless a snapshot or another key holds it too.
    pub(crate) fn relocate_value(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        if Arc::strong_count(&self.share()?) > 2 {
            return None;
        }
        if from == Progress::Start && mover.moves(Block::of_arc(self.shared()?)) {
            let value = Arc::new(self.edit_shared(|value| std::mem::replace(value, Value::String(Vec::new())))?);
            drop(self.succeed(Self::new_shared(self.key(), value, self.deadline())));
        }
        self.edit_shared(|value| value.relocate(from, mover))?
    }
}

#[cfg(test)]
mod tests {
    use slotwise_protocol::Slot;

    use super::*;
    use crate::totals::Meter;
    use crate::types::list::End;
    use crate::types::stream::StreamId;
    use crate::types::{Hash, List, Set, SortedSet, Stream};
    use crate::{Db, Key, Thresholds};

    #[derive(Default)]
    struct Everything(Vec<Block>);

    impl Mover for Everything {
        fn moves(&mut self, block: Block) -> bool {
            self.0.push(block);
            true
        }
    }

    #[test]
    fn moved_keys_keep_their_values_deadlines_and_usage() {
        let (mut db, slot) = (Db::new(0, Meter::detached()), Slot::of_key(b"t"));
        let name = |n: usize| format!("{{t}}{n}").into_bytes();
        let value = |n: usize| vec![n as u8; if n.is_multiple_of(100) { 9000 } else { n % 50 }];
        let deadline = |n: usize| n.is_multiple_of(3).then_some(n as i64);
        for n in 0..3000 {
            let mut entry = Entry::with_string(&name(n), &value(n), deadline(n));
            entry.set_usage(n as u32);
            db.insert(Key::new(&name(n)), entry);
        }
        let places = |db: &Db| db.iter().map(|entry| entry.string().unwrap().as_ptr()).collect::<Vec<_>>();
        let (before, mut mover, mut cursor, mut segments) =
            (places(&db), Everything::default(), Some(Cursor::START), 0);
        while let Some(from) = cursor {
            (cursor, segments) = (db.relocate(slot, from, &mut mover, &mut Vec::new()), segments + 1);
        }
        assert_eq!(mover.0.len(), segments + 3000 + 2 * 30);
        assert!(places(&db).iter().zip(before).all(|(new, old)| *new != old));
        for n in 0..3000 {
            let entry = db.get(Key::new(&name(n))).unwrap();
            assert_eq!((entry.string(), entry.deadline(), entry.usage()), (Some(&value(n)[..]), deadline(n), n as u32));
        }
    }

    fn collections(len: u64) -> [Value; 5] {
        let thresholds = &Thresholds::default();
        let (mut hash, mut set, mut sorted) = (Hash::default(), Set::default(), SortedSet::default());
        let (mut list, mut stream) = (List::default(), Stream::default());
        for n in 1..=len {
            let (name, long) = (format!("{n:030}").into_bytes(), format!("{n:0400}").into_bytes());
            hash.insert(&name, &name, (n > 1000).then_some(n as i64), thresholds);
            set.insert(&name, thresholds);
            sorted.insert(&name, (n % 7) as f64, thresholds);
            list.push(End::Back, &long, thresholds);
            assert!(stream.append(StreamId { ms: n, seq: 0 }, &[&name, &long], thresholds));
        }
        [hash.into(), set.into(), sorted.into(), list.into(), stream.into()]
    }

    /// Each element's address, and the element as text.
    fn elements(value: &Value) -> Vec<(*const u8, String)> {
        let element = |bytes: &[u8], rest: &dyn std::fmt::Debug| (bytes.as_ptr(), format!("{bytes:?} {rest:?}"));
        match value {
            Value::Hash(hash) => hash.iter().map(|field| element(field.value, &field.deadline)).collect(),
            Value::Set(set) => set.iter().map(|member| element(&member, &())).collect(),
            Value::SortedSet(set) => set.iter().map(|(name, score)| element(name, &(score, set.rank(name)))).collect(),
            Value::List(list) => list.iter().map(|bytes| element(bytes, &())).collect(),
            Value::Stream(log) => log.iter().map(|it| element(it.fields().next().unwrap().1, &it.id)).collect(),
            Value::String(string) => vec![element(string, &())],
        }
    }

    #[test]
    fn every_element_of_a_collection_moves_in_bounded_steps_unless_the_value_is_shared() {
        for value in collections(40).into_iter().chain(collections(3000)) {
            let mut entry = Entry::with_value(b"k", value, Some(5));
            let (before, bytes, expiry) = (entry.inspect(elements), entry.memory(), entry.inner_deadline());
            let (copy, mut mover) = (entry.clone(), Everything::default());
            assert_eq!(entry.relocate_value(Progress::Start, &mut mover), None);
            assert!(mover.0.is_empty());
            drop(copy);

            let (mut progress, mut offered) = (Some(Progress::Start), Vec::new());
            while let Some(from) = progress {
                progress = entry.relocate_value(from, &mut mover);
                assert!(mover.0.len() < 1100);
                offered.append(&mut mover.0);
            }
            let after = entry.inspect(elements);
            assert_eq!((entry.memory(), entry.inner_deadline(), after.len()), (bytes, expiry, before.len()));
            for ((old_place, old), (_, new)) in before.iter().zip(&after) {
                assert_eq!(old, new);
                let holds_it = |block: &Block| (block.address..block.address + block.size).contains(&old_place.addr());
                assert!(offered.iter().any(holds_it), "{:?}", entry.kind());
            }
        }
    }
}
