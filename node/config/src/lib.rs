//! The settings of a node.
//!
//! `table` declares the settings that work, each a public field of [`Config`]. `inert` declares those that are only
//! remembered or are refused; they have no field, so no code can come to depend on them.

mod command_line;
mod compound;
mod file;
mod inert;
mod kind;
mod live;
mod rewrite;
mod setting;
mod table;
mod values;

pub use command_line::{Invocation, USAGE};
pub use compound::{Address, BufferLimit, BufferLimits, ClientMemory, KeyspaceEvents, SaveRule, ShutdownFlags};
pub use file::{LoadError, Origin, Rename, UserLine, read_text};
pub use live::{Permit, SetError};
pub use setting::{Flags, Setting, Support};
pub use table::Config;
pub use values::{
    Adopting, AppendFsync, Enablement, EndpointType, LogFormat, LogLevel, MaxmemoryPolicy, PropagationErrorBehavior,
    PubsubDefault, Secret, Supervised, TlsAuthClients, WriteAck,
};
