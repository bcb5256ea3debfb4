//! Moving keys to other memory, so that a defragmenter can empty pages. It is for the defragmenter to say which.

use std::sync::Arc;

use crate::entry::Entry;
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
}

pub trait Mover {
    /// Whether the block's contents are to move. If so, the next allocation on this thread is their new block.
    fn moves(&mut self, block: Block) -> bool;
}

impl Entry {
    /// The blocks inside large collections are not offered, nor a string that a snapshot or another key holds too.
    pub(crate) fn relocate(&mut self, mover: &mut impl Mover) {
        if mover.moves(self.block()) {
            drop(self.succeed(self.clone()));
        }
        let is_sole = |value: Arc<Value>| Arc::strong_count(&value) == 2;
        if let Some(Value::String(string)) = self.shared()
            && self.share().is_some_and(is_sole)
            && mover.moves(Block { size: string.capacity(), ..Block::of(string) })
        {
            let mut copy = Vec::with_capacity(string.capacity());
            copy.extend_from_slice(string);
            self.edit_shared(|value| *value = Value::String(copy));
        }
    }
}

#[cfg(test)]
mod tests {
    use slotwise_protocol::Slot;

    use super::*;
    use crate::totals::Meter;
    use crate::{Cursor, Db, Key};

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
            (cursor, segments) = (db.relocate(slot, from, &mut mover), segments + 1);
        }
        assert_eq!(mover.0.len(), segments + 3000 + 30);
        assert!(places(&db).iter().zip(before).all(|(new, old)| *new != old));
        for n in 0..3000 {
            let entry = db.get(Key::new(&name(n))).unwrap();
            assert_eq!((entry.string(), entry.deadline(), entry.usage()), (Some(&value(n)[..]), deadline(n), n as u32));
        }
    }
}
