//! Slows the writers of moving slots when they outrun the move.
//!
//! The source sends the writes since its snapshot in rounds, and pauses the slots for the last one. If clients write as
//! fast as the target applies, the rounds never get shorter, and the last does not fit the pause. So during a round
//! clients may write half of what the round sends. Beyond that each waits a while before its next writes, which is
//! never an error, and the other slots are not touched.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_protocol::{Slot, SlotSet};

use crate::server::Server;

/// How long a write to a braked slot waits.
pub const DELAY: Duration = Duration::from_millis(10);
/// How many writes of a connection run after each wait.
pub const WRITES_PER_DELAY: u8 = 16;

/// The slots of each move that is being outrun.
#[derive(Debug, Default)]
pub struct Brakes {
    is_any_on: AtomicBool,
    slots: Mutex<Vec<Arc<SlotSet>>>,
}

impl Brakes {
    #[inline]
    pub fn is_any_on(&self) -> bool {
        self.is_any_on.load(Relaxed)
    }

    pub fn covers(&self, slot: Slot) -> bool {
        self.slots.lock().iter().any(|slots| slots.contains(slot))
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<SlotSet>>)) {
        let mut slots = self.slots.lock();
        change(&mut slots);
        self.is_any_on.store(!slots.is_empty(), Relaxed);
    }
}

/// It is on until it is dropped.
pub(super) struct Brake {
    server: &'static Server,
    slots: Arc<SlotSet>,
}

impl Brake {
    pub fn apply(server: &'static Server, slots: Arc<SlotSet>) -> Self {
        server.brakes.change(|all| all.push(slots.clone()));
        Self { server, slots }
    }
}

impl Drop for Brake {
    fn drop(&mut self) {
        self.server.brakes.change(|all| all.retain(|slots| !Arc::ptr_eq(slots, &self.slots)));
    }
}
