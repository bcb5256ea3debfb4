//! Telling a request that a node has turned away from one that ran and failed.
//!
//! The error's code cannot tell, since a script may write and then fail with any. So on a gateway's link, a node marks
//! the errors of the requests that it has not begun.

use slotwise_protocol::resp::Reply;

use super::round::Nature;

const MARK: &[u8] = b"NOTRUN ";
/// The codes of refusals that another node, or a later moment, may not give.
const PASSING: [&[u8]; 7] =
    [b"MOVED ", b"ASK ", b"TRYAGAIN ", b"CLUSTERDOWN ", b"LOADING ", b"READONLY ", b"MASTERDOWN "];
/// How a node ends a wait for keys that are no longer its own.
const ENDED_WAITS: [&[u8]; 3] = [b"MOVED ", b"CLUSTERDOWN ", b"UNBLOCKED force "];

/// `start` is where the error begins in the reply.
pub fn mark_as_not_run(reply: &mut Reply, start: usize) {
    if PASSING.iter().any(|code| reply.as_bytes()[start + 1..].starts_with(code)) {
        reply.buffer().splice(start + 1..start + 1, MARK.iter().copied());
    }
}

/// Keeps a script's own error, which begins at `start`, from passing as a marked one.
pub fn mark_as_run(reply: &mut Reply, start: usize) {
    if reply.as_bytes()[start + 1..].starts_with(MARK) {
        reply.buffer().splice(start + 1..start + 1, *b"ERR ");
    }
}

/// The text of a reply that allows its request to be sent again.
#[inline]
pub fn passing(reply: &[u8], nature: Nature) -> Option<&[u8]> {
    let text = reply.strip_prefix(b"-")?.trim_ascii_end();
    text.strip_prefix(MARK).or(match nature {
        Nature::Blocks if ENDED_WAITS.iter().any(|code| text.starts_with(code)) => Some(text),
        Nature::Scans if text.starts_with(b"TRYAGAIN ") => Some(text),
        _ => None,
    })
}

/// The host and port that an `ASK` names.
pub fn asked(text: &str) -> Option<(String, u16)> {
    let (host, port) = text.strip_prefix("ASK ")?.split_once(' ')?.1.rsplit_once(':')?;
    Some((host.into(), port.parse().ok()?))
}
