//! RESP, the wire format between clients and nodes, in versions 2 and 3.

mod frame;
mod framer;
mod loans;
mod reply;
mod request;

pub use frame::{Frame, FrameError};
pub use framer::Framer;
pub use reply::{Deferred, MayGrow, Reply, growth_step};
pub use request::{Limits, RequestError, RequestParser, encode_request};

/// The version of RESP that a connection speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// Appends a line such as `$5\r\n`.
#[inline]
fn put_header(out: &mut Vec<u8>, kind: u8, length: usize) {
    match length {
        0..10 => out.extend_from_slice(&[kind, b'0' + length as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + (length / 10) as u8, b'0' + (length % 10) as u8, b'\r', b'\n']),
        _ => put_line(out, kind, itoa::Buffer::new().format(length).as_bytes()),
    }
}

#[inline]
fn put_line(out: &mut Vec<u8>, kind: u8, line: &[u8]) {
    out.push(kind);
    out.extend_from_slice(line);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    put_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
