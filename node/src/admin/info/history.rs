//! What `INFO` remembers between calls.

use std::time::Instant;

use crate::admin::random_hex;

#[derive(Debug)]
pub struct History {
    pub started: Instant,
    /// It differs at each start.
    pub run_id: String,
}

impl History {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            started: Instant::now(),
            run_id: random_hex(40).map_err(|cause| anyhow::anyhow!("no randomness: {cause}"))?,
        })
    }
}
