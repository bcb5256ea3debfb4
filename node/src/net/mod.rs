//! Sockets: listening, calling, and the life of a connection.

mod connection;
mod dial;
mod hangup;
mod input;
mod large_request;
mod listener;
mod login_timer;
mod output;
pub mod tls;

pub use slotwise_tls::Stream;

pub use self::connection::serve;
pub use self::dial::{Dialled, Purpose, dial};
pub use self::hangup::has_hung_up;
pub use self::input::{Input, MAX_BATCH};
pub use self::large_request::LargeArgument;
pub use self::listener::{bind_all, keep_alive, listen};
pub use self::output::{Written, poll_send};
