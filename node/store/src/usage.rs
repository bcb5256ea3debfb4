//! How recently or how often each key is used, in the 24 bits that an entry has for it.

use crate::entry::Entry;
use crate::key::Millis;

const CLOCK_MASK: u32 = (1 << 24) - 1;
/// A new key's count: high enough that it is not the first to be evicted.
const FIRST_COUNT: u8 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    /// The second of the last use, which wraps after 194 days.
    #[default]
    Recency,
    /// A logarithmic count of uses in 8 bits, and the minute of the last use in 16.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

fn second(now: Millis) -> u32 {
    (now / 1000) as u32 & CLOCK_MASK
}

fn minute(now: Millis) -> u16 {
    (now / 60_000) as u16
}

impl Usage {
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
        // Another thread's clock may have been read a moment after ours.
        Some(second(now).wrapping_sub(entry.usage()) & CLOCK_MASK).filter(|&idle| idle != CLOCK_MASK).unwrap_or(0)
    }

    #[inline]
    pub fn set_idle_seconds(entry: &mut Entry, idle: u64, now: Millis) {
        entry.set_usage(second(now).wrapping_sub(idle.min(u64::from(CLOCK_MASK) - 1) as u32));
    }

    /// The count, less what it has decayed since the last use.
    pub fn frequency(self, entry: &Entry, now: Millis) -> u8 {
        let decay_minutes = if let Self::Frequency { decay_minutes, .. } = self { decay_minutes } else { 0 };
        let idle = Some(minute(now).wrapping_sub((entry.usage() >> 8) as u16)).filter(|&idle| idle != u16::MAX);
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
    fn frequency_rises_with_use_and_decays_with_time() {
        let (usage, mut entry) = (Usage::Frequency { log_factor: 0, decay_minutes: 2 }, Entry::new(b"k", b"v", None));
        usage.start(&mut entry, NOW);
        (0..10).for_each(|_| usage.touch(&mut entry, NOW));
        assert_eq!(usage.frequency(&entry, NOW), 15);
        assert_eq!(usage.frequency(&entry, NOW + 6 * 60_000), 12);
    }
}
