//! Reading a large value in pieces, so that its memory is asked for as it grows, and it need never be held whole.

use slotwise_protocol::resp::MayGrow;
use slotwise_store::{Data, Value};

use super::error::Fault;

/// About how much memory one piece takes.
pub const PIECE: usize = 1 << 20;

/// It is shown a large value each time that has grown by a piece. It may take what is there, and leave the empty value
/// of the same type. More of the value always follows.
pub type Receiver<'r> = &'r mut dyn FnMut(&mut Value) -> Result<(), Fault>;

pub(super) struct Pieces<'r> {
    receiver: Receiver<'r>,
    may_grow: MayGrow,
    /// The value's memory when it was last shown.
    shown: usize,
}

impl<'r> Pieces<'r> {
    pub fn new(receiver: Receiver<'r>, may_grow: MayGrow) -> Self {
        Self { receiver, may_grow, shown: 0 }
    }

    /// To be called before something is added to the value.
    #[inline]
    pub fn offer<T: Data>(&mut self, data: &mut T) -> Result<(), Fault> {
        if data.memory() < self.shown + PIECE { Ok(()) } else { self.show(data) }
    }

    #[cold]
    fn show<T: Data>(&mut self, data: &mut T) -> Result<(), Fault> {
        let mut value: Value = std::mem::take(data).into();
        (self.receiver)(&mut value)?;
        *data = T::of_mut(&mut value).map(std::mem::take).expect("the receiver leaves a value of the same type");
        self.shown = data.memory();
        ask(self.may_grow, PIECE)
    }
}

pub(super) fn ask(may_grow: MayGrow, bytes: usize) -> Result<(), Fault> {
    if may_grow(bytes) { Ok(()) } else { Err(Fault::NoMemory) }
}
