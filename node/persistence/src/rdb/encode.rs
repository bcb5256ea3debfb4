//! Values, in the encodings that every reader knows.

use std::io;

use slotwise_store::Entry;

use super::format::{Version, kind};
use super::output::Output;

pub fn kind_of(entry: &Entry, _: Version) -> io::Result<u8> {
    entry.string().map(|_| kind::STRING).ok_or_else(|| io::Error::other("only strings can be saved"))
}

pub fn value(out: &mut Output<'_>, entry: &Entry, _: Version) -> io::Result<()> {
    out.string(entry.string().unwrap_or_default())
}
