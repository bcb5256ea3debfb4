//! Connections with or without TLS. What is written to one has left only after a flush.

use std::io::{self, ErrorKind, Read, Write};
use std::pin::Pin;
use std::task::{self, Poll, Waker};

use rustls::{ClientConnection, StreamOwned};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A connection of any kind.
pub type Stream = Box<dyn Duplex>;

/// It ends as a TCP stream does.
pub(crate) struct Encrypted(pub TlsStream<TcpStream>);

impl AsyncRead for Encrypted {
    /// Many clients close without TLS's farewell. Every message tells its own length, so none can be cut short unseen.
    fn poll_read(mut self: Pin<&mut Self>, context: &mut task::Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.0).poll_read(context, buffer) {
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            outcome => outcome,
        }
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut task::Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

/// Says the farewell if there is room for it, since OpenSSL reports an error without one.
impl Drop for Encrypted {
    fn drop(&mut self) {
        _ = Pin::new(&mut self.0).poll_shutdown(&mut task::Context::from_waker(Waker::noop()));
    }
}

/// A connection that we opened, for a caller that cannot yield.
pub enum BlockingStream {
    Plain(std::net::TcpStream),
    Encrypted(Box<StreamOwned<ClientConnection, std::net::TcpStream>>),
}

impl BlockingStream {
    pub fn socket(&self) -> &std::net::TcpStream {
        match self {
            Self::Plain(socket) => socket,
            Self::Encrypted(stream) => &stream.sock,
        }
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.read(buffer),
            Self::Encrypted(stream) => stream.read(buffer),
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.write(bytes),
            Self::Encrypted(stream) => stream.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(socket) => socket.flush(),
            Self::Encrypted(stream) => stream.flush(),
        }
    }
}
