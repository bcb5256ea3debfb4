//! The write log, and the rules of replication. It knows nothing of elections or sockets.

mod acknowledged;
mod handshake;
mod history;
mod log;
mod record;

pub use acknowledged::{Acknowledged, Level};
pub use handshake::{Answer, Framing};
pub use history::{History, Refusal, ReplicationId};
pub use log::{Log, Offset, Reader};
pub use record::Record;
