//! What the state of the AOF allows: which replies may leave, what followers may be sent, and what a node may vouch
//! for.

use crate::Offset;

const UNLIMITED: Offset = Offset(u64::MAX);

/// The state of a node's AOF at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Durability {
    /// `appendonly yes`.
    pub is_on: bool,
    /// `appendfsync always`.
    pub syncs_every_write: bool,
    /// The last write or sync has failed.
    pub is_failing: bool,
    /// How far the files that a restart would load follow the log. `None` while the AOF is off, and from a full sync
    /// until its new base is written: the manifest then still lists the files of the old data.
    pub on_disk: Option<OnDisk>,
    /// The RDB file has not been saved since a full sync, so it may hold other data altogether.
    pub has_stale_snapshot: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OnDisk {
    /// This much survives the end of the process.
    pub written: Offset,
    /// This much survives a power cut.
    pub synced: Offset,
}

impl Durability {
    /// Up to where in the log replies may leave, as far as the node's own disk is concerned.
    pub fn released(&self) -> Offset {
        match self.on_disk {
            Some(on_disk) if self.syncs_every_write => on_disk.synced,
            Some(on_disk) => on_disk.written,
            None if self.is_on && (self.syncs_every_write || self.is_failing) => Offset(0),
            None => UNLIMITED,
        }
    }

    /// How far followers may read the log. They get nothing that the end of this process would lose.
    pub fn readable(&self) -> Offset {
        self.on_disk.map_or(UNLIMITED, |on_disk| on_disk.written)
    }

    /// How much of the log would survive a power cut, if the AOF follows it at all.
    pub fn synced(&self) -> Option<Offset> {
        self.on_disk.map(|on_disk| on_disk.synced)
    }

    /// How much of a log that ends at `end` is as safe as `appendfsync` asks. `None` while the files do not lead up to
    /// the data at all.
    pub fn held(&self, end: Offset) -> Option<Offset> {
        (!self.lacks_base()).then(|| end.min(self.released()))
    }

    /// Whether the AOF is on, but a restart would not find the present data in it.
    pub fn lacks_base(&self) -> bool {
        self.is_on && self.on_disk.is_none()
    }

    /// Whether what a restart would load is this data, or an earlier state of it.
    pub fn files_match(&self) -> bool {
        if self.is_on { !self.lacks_base() } else { !self.has_stale_snapshot }
    }

    /// Whether the data is where the settings ask for it to be, and later writes will get there too.
    pub fn keeps_up(&self) -> bool {
        !self.lacks_base() && !self.is_failing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AOF: Durability = Durability {
        is_on: true,
        syncs_every_write: false,
        is_failing: false,
        on_disk: Some(OnDisk { written: Offset(80), synced: Offset(50) }),
        has_stale_snapshot: false,
    };

    #[test]
    fn a_node_vouches_for_what_appendfsync_asks() {
        assert_eq!(AOF.held(Offset(100)), Some(Offset(80)));
        assert_eq!(Durability { syncs_every_write: true, ..AOF }.held(Offset(100)), Some(Offset(50)));
        assert_eq!(Durability::default().held(Offset(100)), Some(Offset(100)));
    }

    #[test]
    fn a_node_without_a_base_vouches_for_nothing() {
        assert_eq!(Durability { on_disk: None, ..AOF }.held(Offset(100)), None);
    }
}
