//! Between replies and Lua's values.

mod to_lua;
mod to_reply;

pub use to_lua::{push_error, push_reply};
pub use to_reply::{add_reply, error_of};

/// The field that marks an error table as a command's, so that the error is not counted twice.
const RELAYED: &str = "ignore_error_stats_update";
