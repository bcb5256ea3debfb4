//! The time of day.

use std::time::{Duration, SystemTime};

use slotwise_store::Millis;

pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[inline]
pub fn now() -> Millis {
    let time = since_epoch();
    time.as_secs() as Millis * 1000 + Millis::from(time.subsec_millis())
}
