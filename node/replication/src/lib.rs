//! The write log, and the rules of replication. It knows nothing of elections or sockets.

mod log;
mod record;

pub use log::{Log, Offset, Reader};
pub use record::Record;
