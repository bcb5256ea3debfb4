//! The append-only file, in the layout of Redis 7: a base, increments, and a manifest that lists them.
//!
//! A rewrite takes four steps, and a crash between any two operations leaves an AOF that loads:
//!
//! 1. `Folder::extend` lists a new, empty increment.
//! 2. At the instant of a snapshot, `Appender::switch` turns to it.
//! 3. `Folder::rebase` writes the snapshot as a new base, and lists only that and the new increment.
//! 4. It removes the other parts.
//!
//! Where the parts on disk do not lead up to the data in memory, `Folder::restart` takes the place of the first step.
//! Its increment is listed only in the third, so a crash before that finds the old AOF unchanged.

mod annotation;
mod appender;
mod base;
mod error;
mod folder;
mod increment;
mod load;
mod manifest;
mod scanner;

pub use annotation::Writer;
pub use appender::{Appender, SyncJob};
pub use base::{BaseFormat, Commands};
pub use error::LoadError;
pub use folder::{Folder, Layout};
pub use increment::{Acknowledgement, Increment};
pub use load::{Cut, Loaded, Replay};
