//! A file that only takes room, so that the room is there when the volume is full, whoever has filled it.
//!
//! It has a name, so that it is still there for a node that starts on a full volume. Its content means nothing, and
//! removing it does no harm. Its errors are ignored: a node without a reserve works until its volume is full.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The reserve's size is a multiple of this.
const BLOCK: u64 = 4096;
/// The least that it shrinks by when it is drawn on. Each time costs a sync.
const MIN_DRAW: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// The AOF and snapshots. They leave the floor alone.
    Data,
    /// Small files that the node cannot do without, such as nodes.conf and the AOF's manifest.
    Essential,
}

#[derive(Debug)]
pub struct Reserve {
    pub floor: u64,
}

impl Default for Reserve {
    fn default() -> Self {
        Self { floor: 2 * MIN_DRAW }
    }
}

impl Reserve {
    /// Gives some room back to the volume, and says whether there was any to give.
    pub fn draw(&self, path: &Path, priority: Priority) -> bool {
        let length = length(path);
        let floor = if priority == Priority::Data { self.floor } else { 0 };
        let rest = (length.saturating_sub(MIN_DRAW.max(length / 16)) / BLOCK * BLOCK).max(floor);
        rest < length && shrink(path, rest).is_ok()
    }

    pub fn resize(&self, path: &Path, size: u64) {
        let length = length(path);
        let size = size / BLOCK * BLOCK;
        if size < length {
            _ = shrink(path, size);
        } else if size > length {
            _ = grow(path, length, size);
        }
    }
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}

/// A journalling file system hands out freed blocks only after a sync.
fn shrink(path: &Path, size: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(size)?;
    file.sync_all()
}

fn grow(path: &Path, length: u64, size: u64) -> io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    match rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), length, size - length) {
        Err(error) if io::Error::from(error).kind() == ErrorKind::Unsupported => {}
        outcome => return Ok(outcome?),
    }
    // Zeros would take no room on a file system that compresses.
    let noise = RandomState::new();
    for start in (length..size).step_by(BLOCK as usize) {
        let words = (start..start + BLOCK).step_by(8).flat_map(|place| noise.hash_one(place).to_ne_bytes());
        file.write_all_at(&Vec::from_iter(words), start)?;
    }
    Ok(())
}
