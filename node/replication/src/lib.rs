//! The write log, and the rules of replication as a pure state machine.
//!
//! A [`Replicator`] is one node's part in replication. Its driver passes in events, the log's offsets and the time, and
//! carries out the [`Effect`]s that come back. It has no sockets, files or clock, so the server and the simulator run
//! the same rules. It knows nothing of elections: the cluster says whom to follow, and whom writes wait for.

mod barrier;
mod chunks;
mod commit;
mod durability;
mod encoded;
mod handshake;
mod history;
mod log;
mod progress;
mod record;
mod replicator;
mod status;

pub use barrier::{Barriers, deletion_notice, parse_deletion_notice};
pub use commit::{ALL_COMMITTED, Commit, CommitRule};
pub use durability::{Durability, OnDisk};
pub use encoded::Encoded;
pub use handshake::{Answer, Framing};
pub use history::{History, Refusal, ReplicationId};
pub use log::{Log, Offset, Reader};
pub use progress::{Level, Progress, Stage};
pub use record::Record;
pub use replicator::{Denial, Effect, Link, Primary, Replicator, SyncKind, Upstream};
pub use status::{Feeds, PauseId, Status};

/// A duration, or a moment on a clock that never goes back.
pub type Millis = u64;
