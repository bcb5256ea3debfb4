//! Writing a buffer of replies or requests, with its loans, to a socket.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use slotwise_protocol::resp::Reply;
use tokio::io::AsyncWrite;

use super::Stream;

/// The most pieces in one write.
const MAX_PIECES: usize = 64;
/// A buffer that is sent keeps no more room than this.
const MAX_KEPT: usize = 128 * 1024;

#[derive(Default)]
pub struct Written {
    pub writes: u64,
    pub bytes: u64,
}

/// Writes as much as the socket takes. If something is left, the task is woken when it takes more.
#[inline]
pub fn poll_send(stream: &mut Stream, output: &mut Reply, context: &mut Context) -> io::Result<Written> {
    let mut written = Written::default();
    while output.unsent() > 0 {
        let outcome = match output.unsent_without_loans() {
            Some(bytes) => Pin::new(&mut *stream).poll_write(context, bytes),
            None => poll_write_loans(stream, output, context),
        };
        let Poll::Ready(count) = outcome? else { break };
        output.advance(count);
        written.writes += 1;
        written.bytes += count as u64;
    }
    output.drop_sent();
    if output.is_empty() {
        output.buffer().shrink_to(MAX_KEPT);
    }
    Ok(written)
}

fn poll_write_loans(stream: &mut Stream, output: &mut Reply, context: &mut Context) -> Poll<io::Result<usize>> {
    let mut pieces = [IoSlice::new(&[]); MAX_PIECES];
    let count = output.next_pieces(&mut pieces);
    Pin::new(stream).poll_write_vectored(context, &pieces[..count])
}
