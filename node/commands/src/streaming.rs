//! Replies that are too large to be built at once. Each holds its collection as it was when the command ran, and
//! encodes the elements as the client reads them.

use std::ops::Range;

use slotwise_protocol::resp::Reply;
use slotwise_store::Cursor;

/// A smaller reply is built at once.
const LEAST_STREAMED: usize = 1 << 20;
/// About how many bytes one step encodes.
const STEP_BYTES: usize = 32 * 1024;

/// The size of a reply that is worth streaming.
#[derive(Clone, Copy)]
pub struct Large {
    bytes: usize,
    /// How many elements one step encodes.
    step: usize,
}

impl Large {
    /// For `count` of the `length` elements of a collection that takes this much memory.
    #[inline]
    pub fn of(count: usize, length: usize, memory: usize) -> Option<Self> {
        if memory < LEAST_STREAMED {
            return None;
        }
        let each = memory.div_ceil(length.max(1));
        (count * each >= LEAST_STREAMED).then(|| Self { bytes: count * each, step: STEP_BYTES.div_ceil(each) })
    }

    /// Streams the elements at these positions. `add` encodes some of them.
    pub fn by_position(
        self,
        reply: &mut Reply,
        add_header: impl FnOnce(&mut Reply),
        mut positions: Range<usize>,
        add: impl Fn(&mut Reply, Range<usize>) + Send + Sync + 'static,
    ) {
        reply.lend_elements(add_header, self.bytes, move |reply| {
            let end = positions.end.min(positions.start + self.step);
            add(reply, std::mem::replace(&mut positions.start, end)..end);
            !positions.is_empty()
        });
    }

    /// Streams a whole table. `scan` encodes about so many elements from the cursor on, and returns where to go on.
    pub fn by_cursor(
        self,
        reply: &mut Reply,
        add_header: impl FnOnce(&mut Reply),
        scan: impl Fn(&mut Reply, Cursor, usize) -> Option<Cursor> + Send + Sync + 'static,
    ) {
        let mut cursor = Some(Cursor::START);
        reply.lend_elements(add_header, self.bytes, move |reply| {
            cursor = cursor.and_then(|cursor| scan(reply, cursor, self.step));
            cursor.is_some()
        });
    }
}
