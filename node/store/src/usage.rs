//! How recently or how often each key is used, in the 24 bits that an entry has for it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crate::entry::Entry;
use crate::key::Millis;

const DAY: u32 = 24 * 60 * 60;
const CLOCK_MASK: u32 = (1 << 24) - 1;
/// The clocks wrap around, so a use that is later than now looks very old. The last eighth of their range is therefore
/// taken for the future, and such a key for one that was just used.
const MAX_IDLE_SECONDS: u32 = CLOCK_MASK / 8 * 7;
const MAX_IDLE_MINUTES: u16 = u16::MAX / 8 * 7;
/// A new key's count: high enough that it is not the first to be evicted.
const FIRST_COUNT: u8 = 5;

/// What is added to the time of day to undo its steps, which would reorder the uses before and after them.
static CORRECTION: AtomicI64 = AtomicI64::new(0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    /// The second of the last use, which tells idle times of up to 169 days.
    #[default]
    Recency,
    /// A logarithmic count of uses in 8 bits, and the minute of the last use in 16.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

#[inline]
fn steady(now: Millis) -> Millis {
    now.wrapping_add(CORRECTION.load(Relaxed))
}

#[inline]
fn second(now: Millis) -> u32 {
    (steady(now) / 1000) as u32 & CLOCK_MASK
}

fn minute(now: Millis) -> u16 {
    (steady(now) / 60_000) as u16
}

impl Usage {
    /// Tells every store of the process that the time of day has jumped by this much, so that no key's idle time does.
    pub fn note_clock_step(step: Millis) {
        CORRECTION.fetch_sub(step, Relaxed);
    }

    /// Records the creation of a key.
    #[inline]
    pub fn start(self, entry: &mut Entry, now: Millis) {
        match self {
            Self::Recency => Self::set_idle_seconds(entry, 0, now),
            Self::Frequency { .. } => Self::set_frequency(entry, FIRST_COUNT, now),
        }
    }

    #[inline(always)]
    pub fn touch(self, entry: &mut Entry, now: Millis) {
        match self {
            // An unchanged entry need not be written back to memory.
            Self::Recency if entry.usage() == second(now) => {}
            Self::Recency => entry.set_usage(second(now)),
            Self::Frequency { log_factor, .. } => {
                let count = self.frequency(entry, now);
                let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(log_factor);
                Self::set_frequency(entry, count.saturating_add((fastrand::u64(..=odds) == 0).into()), now);
            }
        }
    }

    pub fn idle_seconds(entry: &Entry, now: Millis) -> u32 {
        Some(second(now).wrapping_sub(entry.usage()) & CLOCK_MASK).filter(|&idle| idle <= MAX_IDLE_SECONDS).unwrap_or(0)
    }

    #[inline]
    pub fn set_idle_seconds(entry: &mut Entry, idle: u64, now: Millis) {
        entry.set_usage(second(now).wrapping_sub(idle.min(u64::from(MAX_IDLE_SECONDS - DAY)) as u32));
    }

    /// The count, less what it has decayed since the last use.
    pub fn frequency(self, entry: &Entry, now: Millis) -> u8 {
        let decay_minutes = if let Self::Frequency { decay_minutes, .. } = self { decay_minutes } else { 0 };
        let idle = Some(minute(now).wrapping_sub((entry.usage() >> 8) as u16)).filter(|&idle| idle <= MAX_IDLE_MINUTES);
        let decay = u32::from(idle.unwrap_or(0)).checked_div(decay_minutes).unwrap_or(0);
        (entry.usage() & 255).saturating_sub(decay) as u8
    }

    pub fn set_frequency(entry: &mut Entry, count: u8, now: Millis) {
        entry.set_usage(u32::from(minute(now)) << 8 | u32::from(count));
    }

    /// The higher, the sooner the key should be evicted.
    pub fn coldness(self, entry: &Entry, now: Millis) -> u64 {
        match self {
            Self::Recency => Self::idle_seconds(entry, now).into(),
            Self::Frequency { .. } => (u8::MAX - self.frequency(entry, now)).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Millis = 1_800_000_000_000;

    #[test]
    fn idle_time_runs_from_the_last_use() {
        let mut entry = Entry::new(b"k", b"v", None);
        Usage::Recency.start(&mut entry, NOW);
        assert_eq!(Usage::idle_seconds(&entry, NOW + 90_000), 90);
        Usage::Recency.touch(&mut entry, NOW + 90_000);
        assert_eq!(Usage::idle_seconds(&entry, NOW + 91_000), 1);
        assert_eq!(Usage::idle_seconds(&entry, NOW + 89_999), 0);
    }

    #[test]
    fn a_use_that_is_later_than_now_counts_as_just_now() {
        let (lfu, mut entry) = (Usage::Frequency { log_factor: 0, decay_minutes: 1 }, Entry::new(b"k", b"v", None));
        for step in [2000, 3_600_000, 86_400_000] {
            Usage::Recency.start(&mut entry, NOW);
            assert_eq!(Usage::idle_seconds(&entry, NOW - step), 0);
            lfu.start(&mut entry, NOW);
            assert_eq!(lfu.frequency(&entry, NOW - step), FIRST_COUNT);
        }
    }

    #[test]
    fn frequency_rises_with_use_and_decays_with_time() {
        let (usage, mut entry) = (Usage::Frequency { log_factor: 0, decay_minutes: 2 }, Entry::new(b"k", b"v", None));
        usage.start(&mut entry, NOW);
        (0..10).for_each(|_| usage.touch(&mut entry, NOW));
        assert_eq!(usage.frequency(&entry, NOW), 15);
        assert_eq!(usage.frequency(&entry, NOW + 6 * 60_000), 12);
    }
}
