//! The view that workers route by.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use slotwise_cluster::View;
use slotwise_protocol::{Slot, SlotSet};
use tokio::sync::watch;

use crate::clock;
use crate::conditions::{ConditionCell, Conditions};

pub struct Routes {
    /// A bit for each slot whose commands need no further look: nearly every command costs one load from here.
    served: [AtomicU64; Slot::COUNT / 64],
    view: ArcSwap<View>,
    /// The reading of the stopwatch after which the view must be renewed.
    trusted_until: AtomicU64,
    /// How many changes of role the data has yet to follow. Whoever writes holds this lock.
    role_changes: Mutex<usize>,
    changes: watch::Sender<()>,
}

impl Default for Routes {
    fn default() -> Self {
        let served = std::array::from_fn(|_| 0.into());
        Self {
            served,
            view: ArcSwap::default(),
            trusted_until: u64::MAX.into(),
            role_changes: Mutex::new(0),
            changes: watch::Sender::default(),
        }
    }
}

impl Routes {
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served[slot.index() / 64].load(Ordering::Acquire) >> (slot.index() % 64) & 1 == 1
    }

    pub fn trust_until(&self, deadline: Instant) {
        let (now, left) = (clock::stopwatch(), deadline.saturating_duration_since(Instant::now()));
        self.trusted_until.store(now.saturating_add(left.as_nanos() as u64), Ordering::Release);
    }

    /// Whether the bus has stood still for so long that the node may have been replaced. When a frozen process thaws,
    /// its workers find their clients' writes waiting, and would run them before the bus has noticed anything.
    #[inline]
    pub fn is_overdue(&self, stopwatch: u64) -> bool {
        stopwatch > self.trusted_until.load(Ordering::Acquire)
    }

    pub fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// Signals each new view.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Returns the view that it replaces.
    pub fn publish(&self, view: Arc<View>) -> Arc<View> {
        let role_changes = self.role_changes.lock();
        let old = self.view.swap(view);
        self.refresh(*role_changes);
        self.changes.send_replace(());
        old
    }

    /// Until the matching `end_role_change`, commands for our own slots wait.
    pub fn begin_role_change(&self, conditions: &ConditionCell) {
        self.count_role_change(1, conditions);
    }

    pub fn end_role_change(&self, conditions: &ConditionCell) {
        self.count_role_change(-1, conditions);
    }

    fn count_role_change(&self, step: isize, conditions: &ConditionCell) {
        let mut role_changes = self.role_changes.lock();
        *role_changes = role_changes.strict_add_signed(step);
        conditions.set(Conditions::CHANGING_ROLE, *role_changes > 0);
        self.refresh(*role_changes);
    }

    fn refresh(&self, role_changes: usize) {
        let bitmap = if role_changes == 0 { self.view().served().to_bitmap() } else { [0; SlotSet::BYTES] };
        for (word, bytes) in self.served.iter().zip(bitmap.as_chunks().0) {
            word.store(u64::from_le_bytes(*bytes), Ordering::Release);
        }
    }
}
