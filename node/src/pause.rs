//! Pauses, during which commands wait. Each purpose has its own, and the strictest holds.

use std::time::Instant;

use parking_lot::Mutex;

use crate::conditions::Conditions;
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// `CLIENT PAUSE`.
    Client,
    Failover,
    Shutdown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    /// Whatever could add to the log, expiry and eviction included.
    Writes,
    All,
}

#[derive(Clone, Copy, Debug)]
pub struct Pause {
    pub purpose: Purpose,
    pub extent: Extent,
    pub until: Instant,
}

#[derive(Debug, Default)]
pub struct Pauses(Mutex<Vec<Pause>>);

impl Pauses {
    pub fn includes(&self, purpose: Purpose) -> bool {
        self.0.lock().iter().any(|pause| pause.purpose == purpose)
    }

    pub fn strictest(&self) -> Option<Pause> {
        self.0.lock().iter().max_by_key(|pause| (pause.extent, pause.until)).copied()
    }
}

impl Server {
    /// Starts a pause, or makes that of the same purpose longer or stricter. The log stands still only after `quiesce`.
    pub fn pause(&self, new: Pause) {
        self.change_pauses(|pauses| match pauses.iter_mut().find(|pause| pause.purpose == new.purpose) {
            Some(pause) => (pause.extent, pause.until) = (pause.extent.max(new.extent), pause.until.max(new.until)),
            None => pauses.push(new),
        });
    }

    pub fn resume(&self, purpose: Purpose) {
        self.change_pauses(|pauses| pauses.retain(|pause| pause.purpose != purpose));
    }

    /// Ends the pauses whose time has come.
    pub fn review_pauses(&self) {
        self.change_pauses(|pauses| pauses.retain(|pause| pause.until > Instant::now()));
    }

    fn change_pauses(&self, change: impl FnOnce(&mut Vec<Pause>)) {
        let mut pauses = self.pauses.0.lock();
        change(&mut pauses);
        self.conditions.set(Conditions::WRITES_PAUSED, !pauses.is_empty());
        self.conditions.set(Conditions::ALL_PAUSED, pauses.iter().any(|pause| pause.extent == Extent::All));
    }
}
