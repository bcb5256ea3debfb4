//! What the scenarios in `tests/` are written in. They drive Kubernetes with `kubectl` and the nodes with a stock
//! cluster client, as a user would. They are marked `#[ignore]`, since they need the cluster that `run` starts.

mod ballast;
mod cluster;
mod faults;
mod namespace;
mod nodes;
mod planned_work;
mod plugin;
mod secrets;
mod servers;
mod slow_link;
mod small_volumes;
mod storage;
mod webhook;
mod writer;
mod zone_loss;

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use namespace::{Namespace, helm, leader, operator, output};
pub use planned_work::PlannedWork;
pub use serde_json::json;
pub use servers::{curl, own_ip, program};
pub use slotwise_testkit::{Authority, Issued, Process};
pub use small_volumes::SmallVolumes;
pub use storage::Storage;
pub use webhook::Webhook;
pub use writer::Writer;
pub use zone_loss::{Loss, ZoneLoss};

/// The root of the project.
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// Long enough for a machine that is doing much else.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(500);

/// Waits for `look` to succeed. If it never does, the test fails with its last error.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut look: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match look() {
            Ok(found) => return found,
            Err(last) => assert!(Instant::now() < deadline, "gave up waiting until {what}; last saw {last:?}"),
        }
        sleep(POLL);
    }
}

/// Waits for what `look` sees to be as `wanted`.
#[track_caller]
pub fn until<T: Debug>(what: &str, mut look: impl FnMut() -> T, wanted: impl Fn(&T) -> bool) -> T {
    eventually(what, || match look() {
        seen if wanted(&seen) => Ok(seen),
        seen => Err(seen),
    })
}
