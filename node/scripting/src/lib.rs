//! Lua 5.1 for `EVAL` and `FUNCTION`. It knows nothing of sockets or the store: a script reaches data through a
//! [`Host`].

mod api;
mod context;
mod convert;
mod flags;
mod functions;
mod host;
mod libs;
mod register;
mod runtime;
mod sandbox;
mod scripts;
mod vm;

pub use flags::{ScriptFlags, script_flags};
pub use functions::{Allowance, Function, Functions, Library, Restore};
pub use host::{Host, Invocation, Outcome};
pub use scripts::{Digest, Script, Scripts};

/// The most memory that the scripts' interpreter, or the functions', may hold. An [`Invocation`] may ask for less.
pub const MAX_MEMORY: usize = 1 << 30;

/// The longest script or library.
pub const MAX_SOURCE: usize = 64 << 20;

/// How deeply tables may nest in a reply, in JSON, or in MessagePack that is read.
pub const MAX_DEPTH: usize = 1000;

/// The stack that a thread needs to run scripts. Lua bounds its nested C calls, but each may hold a large buffer.
pub const STACK_SIZE: usize = 8 << 20;

/// The version of Redis whose API scripts get.
const REDIS_VERSION: [u8; 3] = [7, 2, 4];
