//! Which histories run.

use std::panic::{RefUnwindSafe, catch_unwind};

pub fn is_soak() -> bool {
    std::env::var("SLOTWISE_SOAK").is_ok_and(|value| value == "1")
}

/// Plays the first `usual` seeds, or the first `soak` in a soak. `SLOTWISE_SEED` names others, as `7` or `7-900`.
pub fn for_seeds(usual: u64, soak: u64, play: impl Fn(u64) + RefUnwindSafe) {
    let seeds = match std::env::var("SLOTWISE_SEED") {
        Ok(text) => {
            let (first, last) = text.split_once('-').unwrap_or((&text, &text));
            first.parse().unwrap()..=last.parse().unwrap()
        }
        Err(_) => 1..=if is_soak() { soak } else { usual },
    };
    let failed: Vec<_> = seeds.filter(|seed| catch_unwind(|| play(*seed)).is_err()).take(8).collect();
    assert!(failed.is_empty(), "replay with SLOTWISE_SEED set to one of {failed:?}");
}

/// Whether one history is being replayed.
pub fn is_replay() -> bool {
    std::env::var("SLOTWISE_SEED").is_ok_and(|text| !text.contains('-'))
}
