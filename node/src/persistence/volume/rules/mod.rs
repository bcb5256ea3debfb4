//! What a node does about its volume, as a function of numbers.
//!
//! A file is replaced only once its successor is complete. So the volume must always have room for one more snapshot
//! of the data, and an AOF that has grown into that room can never shrink again. Every rule here guards that room.
//! What is free beyond it is called *spare*.
//!
//! For example, 400 MB of data on a volume of 1,000 MB have a base of 400 MB, and keep 400 MB free for the next one.
//! About 200 MB are spare. A rewrite starts when the AOF has taken half of those. Writers get the other half at the
//! pace at which the new base is written, and wait if they are faster.
//!
//! None of this can stop another program from taking the room. Then the volume is *full*, and deletions and the last
//! rewrite live on the reserve.

use slotwise_persistence::volume::{SMALL_FILE, Usage};

const KB: u64 = 1024;
const MB: u64 = 1024 * KB;
/// With less than this free, and nothing under way that frees more, the volume is full.
const MIN_FREE: u64 = 64 * KB;
/// A modest spool leaves a quarter of the volume free, or this much if that is less.
const ENOUGH_FREE: u64 = 1024 * MB;

/// The size that the data had in a file. Memory says little of it: values compress, and small ones shed their headers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// The store's key bytes at the instant of the snapshot.
    pub data: u64,
    pub file: u64,
    /// No snapshot was written, and `file` is only an upper bound.
    pub is_guess: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub usage: Usage,
    pub has_aof: bool,
    pub has_save_rules: bool,
    pub is_in_cluster: bool,
    /// The store's key bytes.
    pub data: u64,
    pub sample: Sample,
    /// The bytes that were logged since the sample.
    pub logged: u64,
    /// While a rewrite runs, the bytes that were logged since its snapshot.
    pub rewriting: Option<u64>,
    pub is_saving: bool,
    /// The last rewrite, or without an AOF the last save, has failed, and it is too soon for the next.
    pub is_backing_off: bool,
    /// The size of the largest write that waits for room.
    pub waiting: u64,
    /// The highest [`Facts::room`] and [`Usage::data_files`] of the last seconds.
    pub peak_room: u64,
    pub peak_files: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// The most key bytes that the volume can rewrite. `None` for a node that keeps no files.
    pub max_data: Option<u64>,
    /// With more key bytes than this, writers wait for a snapshot that shows how large the data is in a file.
    pub unmeasured_above: Option<u64>,
    /// How many bytes may be logged before the volume is looked at again. `None` is any number.
    pub allowance: Option<u64>,
    /// No waiting would make room for a write larger than this.
    pub largest_write: u64,
    /// A rewrite should start now, or without an AOF a save.
    pub wants_snapshot: bool,
    /// A snapshot probably fits beside the present files, if need be with the reserve.
    pub snapshot_fits: bool,
    /// It probably fits once the AOF is removed.
    pub fits_in_place_of_aof: bool,
    /// A rewrite would free enough to be worth its cost.
    pub has_gain: bool,
    /// A save and a rewrite must not run together.
    pub is_tight: bool,
    /// The AOF takes only commands that add no data.
    pub is_full: bool,
    /// The volume is full, and the reserve has nothing left for the AOF.
    pub is_exhausted: bool,
    /// The volume will be full, or the data too large, unless somebody acts.
    pub is_nearly_full: bool,
    /// The most that all modest spools may hold together.
    pub spool_limit: u64,
}

impl Facts {
    /// The size of the reserve, and the part of it that only nodes.conf and the manifest may use. The rest is for the
    /// records of deletions, so it grows with the data.
    pub fn reserve(&self) -> (u64, u64) {
        let has_files = self.has_aof || (self.has_save_rules && self.usage.rdb > 0);
        let size = match (has_files, self.is_in_cluster) {
            (true, _) => (self.usage.size / 32).min(MB + self.data / (4 * MB) * MB).clamp(256 * KB, 64 * MB),
            (false, true) => (self.usage.size / 32).clamp(256 * KB, MB),
            (false, false) => 0,
        };
        (size / (64 * KB) * (64 * KB), (size / 4).clamp(128 * KB, MB) / (64 * KB) * (64 * KB))
    }

    /// What is free once the reserve is whole.
    fn free(&self) -> u64 {
        self.usage.free.saturating_sub(self.reserve().0.saturating_sub(self.usage.reserve))
    }

    /// All that the node's data files can have: what they take now, and what is free. The size of the volume plays no
    /// part, so a small node works on a large disk that is 97% full of other things.
    pub fn room(&self) -> u64 {
        let Usage { rdb, new_rdb, .. } = self.usage;
        self.free() + self.usage.data_files() - if self.has_save_rules { 0 } else { rdb + new_rdb }
    }

    /// Room that the node has freed, and that the file system does not show yet. Some take seconds to.
    fn returning(&self) -> u64 {
        let missing = self.peak_room.saturating_sub(self.room());
        missing.min(self.peak_files.saturating_sub(self.usage.data_files()))
    }

    /// The largest snapshot that leaves an eighth of the room spare, beside the files that it will replace.
    fn max_file(&self) -> u64 {
        let copies = 1 + u64::from(self.has_aof) + u64::from(self.has_save_rules);
        self.peak_room.max(self.room()) / 8 * 7 / copies
    }

    /// The bytes in a file for each key byte, as if the sample had `padding` more bytes that keep their size.
    fn ratio(&self, padding: u64) -> f64 {
        (self.sample.file + padding) as f64 / (self.sample.data + padding) as f64
    }

    /// The size of a snapshot, if the data is of the same kind as in the sample.
    fn likely_file(&self) -> u64 {
        scale(self.data, self.ratio(64 * KB))
    }

    /// The size of a snapshot, if nothing that was written since the sample compresses.
    fn worst_file(&self) -> u64 {
        let ratio = self.ratio(64 * KB).max(1.0);
        let growth = scale(self.data.saturating_sub(self.sample.data), ratio);
        scale(self.data, ratio).min(self.sample.file + self.logged.max(growth))
    }

    /// A sample that is small beside the volume says little of the data that will fill it, so it counts for less.
    fn max_data(&self) -> u64 {
        let ratio = self.ratio(64 * KB).max(self.ratio(self.max_file() / 16 + 1));
        scale(self.max_file(), 1.0 / ratio)
    }

    /// The key bytes from which the sample is too old to go by: where new data that does not compress would fill the
    /// volume, or where writes would be refused on the strength of a guess, or of a sample of much less data.
    fn unmeasured_above(&self) -> u64 {
        let Sample { data, file, is_guess } = self.sample;
        let after = |bytes: u64| data + scale(bytes, 1.0 / self.ratio(64 * KB).max(1.0));
        let trusted = after(self.max_file() / 16);
        let filled = after(self.max_file().saturating_sub(file)).max(trusted);
        filled.min(if is_guess { self.max_data() } else { self.max_data().max(trusted) })
    }

    /// For writes that are under way, and for what the file system itself needs.
    fn margin(&self) -> u64 {
        self.room() / 32
    }

    /// What is free beyond the room for the next snapshot. It is negative if that room is not there.
    fn spare(&self) -> i64 {
        let Usage { rdb, new_base, new_rdb, .. } = self.usage;
        let file = self.worst_file();
        let second_file = match (new_base > 0 && new_rdb > 0, self.has_aof && (self.has_save_rules || self.is_saving)) {
            (true, _) => file,
            // The RDB file will grow to the size of the data, and a rewrite must fit after that too.
            (false, true) => file.saturating_sub(rdb),
            (false, false) => 0,
        };
        (self.free() + new_base + new_rdb) as i64 - (file + second_file + self.margin()) as i64
    }

    /// What a rewrite would add to the spare room. New keys count too, until a rewrite has shown that they stay.
    fn gain(&self) -> u64 {
        self.logged.max(self.usage.aof.saturating_sub(self.likely_file()))
    }

    /// No rewrite is started for less, or an AOF that cannot shrink would be rewritten without end.
    fn min_gain(&self) -> u64 {
        (self.room() / 128).max(32 * KB)
    }

    /// What writers may log while room is on its way. Each byte counts twice: in the AOF, and in the next snapshot.
    /// Three quarters of the spare room are handed out as the rewrite advances, so that writers slow down all along
    /// and do not stop dead near its end.
    fn paced_allowance(&self, waiting: u64) -> u64 {
        let to_do = 1.0 - (self.usage.new_base as f64 / (self.likely_file() + 1) as f64).min(1.0);
        let at_start = self.rewriting.map_or(0, |logged| positive(self.spare() + 2 * logged as i64));
        let usable = positive(self.spare() - scale(at_start, 0.75 * to_do) as i64);
        if usable < waiting { 0 } else { (usable / 2).max(waiting) }
    }

    pub fn plan(&self) -> Plan {
        let Usage { size, spools, .. } = self.usage;
        let spool_limit = (spools + self.free()).saturating_sub(ENOUGH_FREE.min(size / 4));
        if !self.has_aof && !self.has_save_rules {
            return Plan { spool_limit, ..Plan::default() };
        }
        let spare = self.spare();
        let drawable = self.usage.reserve.saturating_sub(self.reserve().1);
        let snapshot_fits = self.likely_file() + SMALL_FILE <= self.usage.free + drawable;
        let is_running = if self.has_aof { self.rewriting.is_some() } else { self.is_saving };
        let can_start = !is_running && snapshot_fits && !self.is_backing_off;

        // The snapshot that renews the sample starts early, so that writers seldom have to wait for it.
        let unmeasured_above = self.unmeasured_above();
        let lead = unmeasured_above.saturating_sub(self.sample.data) / 4;
        let wants_sample = self.data > unmeasured_above - lead;
        let has_gain = self.has_aof && self.gain() >= self.min_gain();
        let wants_room = has_gain && (self.gain() + self.waiting) as i64 >= spare;
        let plan = Plan {
            max_data: Some(self.max_data()),
            unmeasured_above: (is_running || can_start).then_some(unmeasured_above),
            wants_snapshot: can_start && (wants_sample || wants_room),
            snapshot_fits,
            fits_in_place_of_aof: self.likely_file() + SMALL_FILE <= self.usage.free + drawable + self.usage.aof,
            has_gain,
            is_tight: spare < 2 * self.worst_file() as i64,
            is_nearly_full: self.data > self.max_data() / 10 * 9 || !(is_running || snapshot_fits),
            // Spools get half of the spare room, so that writers can go on, and half of the margin, so that writers
            // cannot starve a sync or a slot move.
            spool_limit: spool_limit.min(positive((spools + self.margin()) as i64 + spare) / 2),
            ..Plan::default()
        };
        if self.has_aof { self.plan_writes(plan, can_start, drawable) } else { plan }
    }

    fn plan_writes(&self, plan: Plan, can_start: bool, drawable: u64) -> Plan {
        let (free, spare) = (self.free(), self.spare());
        let is_returning = self.returning() > self.margin() && spare + self.returning() as i64 > 0;
        let expects_room = self.rewriting.is_some() || plan.wants_snapshot || is_returning;
        if !expects_room && free < MIN_FREE {
            return Plan { is_full: true, is_exhausted: drawable == 0, is_nearly_full: true, ..plan };
        }
        let largest_write = if expects_room || can_start {
            let regained = self.gain() + self.returning() + self.worst_file().saturating_sub(self.likely_file());
            positive(spare + regained as i64).max(self.margin())
        } else {
            free
        };
        let waiting = if self.waiting <= largest_write { self.waiting } else { 0 };
        let allowance = if expects_room {
            self.paced_allowance(waiting)
        } else if can_start {
            // A byte adds one to the gain, and takes up to two from the spare room. A rewrite is due when they meet.
            (positive(spare - self.gain() as i64) / 3).max(self.min_gain() / 2).min(free).max(waiting)
        } else {
            (free / 2).max(waiting)
        };
        Plan { allowance: Some(allowance), largest_write, ..plan }
    }
}

/// The largest RDB file that may be saved beside an AOF. It must leave room for a base of its own size, unless it is
/// no larger than the file that it replaces.
pub fn max_rdb_beside_aof(usage: &Usage) -> u64 {
    let beside_a_base = (usage.free + usage.new_base + usage.rdb) / 2;
    beside_a_base.min(usage.free).max(usage.rdb).max(SMALL_FILE)
}

fn scale(bytes: u64, factor: f64) -> u64 {
    (bytes as f64 * factor) as u64
}

fn positive(bytes: i64) -> u64 {
    bytes.max(0) as u64
}

#[cfg(test)]
mod tests;
