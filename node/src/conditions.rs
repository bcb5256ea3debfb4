//! The states of the node that change how commands are treated, in one word that each command reads under its lock.

use std::sync::atomic::{AtomicU32, Ordering};

use tokio::sync::watch;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Conditions: u32 {
        const LOADING = 1;
        const FOLLOWER = 1 << 1;
        /// A follower whose link to its primary is not up.
        const LINK_DOWN = 1 << 2;
        /// Fewer followers are in step than `min-replicas-to-write`.
        const TOO_FEW_FOLLOWERS = 1 << 3;
        /// A script has run past `busy-reply-threshold`.
        const BUSY = 1 << 4;
        const WRITES_PAUSED = 1 << 5;
        /// It comes with `WRITES_PAUSED`.
        const ALL_PAUSED = 1 << 6;
        /// The cluster has given the node a role that its data does not have yet.
        const CHANGING_ROLE = 1 << 7;
        /// The AOF cannot be written or synced.
        const AOF_FAILING = 1 << 8;
        /// The last save failed, and `stop-writes-on-bgsave-error` applies.
        const SAVE_FAILING = 1 << 9;
        /// The volume has no room for writes that add data.
        const VOLUME_FULL = 1 << 12;
    }
}

const _: () = assert!(
    Conditions::all().bits().count_ones() as usize == <Conditions as bitflags::Flags>::FLAGS.len(),
    "two conditions share a bit"
);

#[derive(Debug, Default)]
pub struct ConditionCell {
    bits: AtomicU32,
    changes: watch::Sender<Conditions>,
}

impl ConditionCell {
    #[inline]
    pub fn get(&self) -> Conditions {
        Conditions::from_bits_retain(self.bits.load(Ordering::Acquire))
    }

    /// Commands that began earlier may still be running: `Server::quiesce` waits for those.
    pub fn set(&self, conditions: Conditions, on: bool) {
        self.changes.send_if_modified(|current| {
            let before = *current;
            current.set(conditions, on);
            self.bits.store(current.bits(), Ordering::Release);
            crate::logging::set_follower(current.contains(Conditions::FOLLOWER));
            *current != before
        });
    }

    /// Waits until none of these holds.
    pub async fn cleared(&self, conditions: Conditions) {
        _ = self.changes.subscribe().wait_for(|current| !current.intersects(conditions)).await;
    }
}
