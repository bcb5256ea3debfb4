//! The description of commands, and the handlers of those that work on data. It knows nothing of sockets or files.
//!
//! Each family has a `commands()` that lists its rows of the table. A handler checks its arguments, works through the
//! [`Keyspace`], and adds one reply. If it returns an error, that becomes the reply.

pub mod args;
mod bitmap;
mod error;
pub mod float;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod keyspace;
mod list;
mod sample;
pub mod scan;
mod set;
mod sort;
mod sorted_set;
pub mod spec;
mod stream;
mod streaming;
mod string;

use slotwise_protocol::resp::Reply;

pub use crate::keys::cluster_scan::slot_of_cursor;
pub use error::{Error, Result};
pub use keyspace::{Class, Expiry, Keyspace, Observer, Settings, Tally, Wait};

/// A request: the command's name, then its arguments. Their number fits the command's arity.
pub type Args<'a> = [&'a [u8]];

pub type Handler = fn(&mut Keyspace, &Args, &mut Reply) -> Result;

pub type Command = spec::Command<Handler>;

/// A row of the table. A negative arity is a least number of words, the name included.
pub fn command(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, Some(handler))
}

/// Every command that needs nothing but the keyspace.
pub fn commands() -> Vec<Command> {
    let mut all = Vec::new();
    all.extend(keys::commands());
    all.extend(string::commands());
    all.extend(hash::commands());
    all.extend(set::commands());
    all.extend(list::commands());
    all.extend(sort::commands());
    all.extend(sorted_set::commands());
    all.extend(stream::commands());
    all.extend(geo::commands());
    all.extend(hyperloglog::commands());
    all.extend(bitmap::commands());
    all
}

/// An argument of this size is read into memory of its own, which the store and the write log can then share.
pub const LEAST_SHARED_ARGUMENT: usize = 256 * 1024;
