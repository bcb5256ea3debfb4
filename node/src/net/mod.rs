//! Sockets: listening, and the life of a connection.

mod connection;
mod input;
mod listener;

use tokio::io::{AsyncRead, AsyncWrite};

pub use self::input::{Input, MAX_BATCH};
pub use self::listener::{bind_all, keep_alive, listen};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A connection of any kind.
pub type Stream = Box<dyn Duplex>;
