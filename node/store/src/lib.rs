//! Keys, values, expiry, eviction and point-in-time iteration. It knows nothing of sockets, RESP or the cluster.

mod census;
mod db;
mod entry;
mod footprint;
mod key;
mod pace;
mod part;
mod prefetch;
pub mod reaper;
mod relocation;
mod shared_string;
mod snapshot;
mod store;
mod table;
mod thresholds;
mod totals;
pub mod types;
mod usage;
mod value;

pub use db::Db;
pub use entry::Entry;
pub use footprint::footprint;
pub use key::{DbIndex, Key, Millis};
pub use pace::Pace;
pub use part::Part;
pub use prefetch::{Hint, Stage};
pub use relocation::{Block, Mover};
pub use shared_string::SharedString;
pub use snapshot::{MAX_SNAPSHOTS, Snapshot, TooManySnapshots};
pub use store::{Access, DbStats, PartSet, Store};
pub use table::{Cursor, Table};
pub use thresholds::Thresholds;
pub use totals::Among;
pub use usage::Usage;
pub use value::{Data, Frozen, Kind, Ref, Value};
