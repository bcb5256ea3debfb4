//! Replacing a file so that a crash leaves either the old one or the whole new one.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::disk::{Disk, File, parent};

/// How often written bytes are sent on to the disk. Dirty pages count against a container's memory, and a final sync
/// of a whole large file would stall every other sync on the volume.
const RELEASE_EVERY: u64 = 8 << 20;
/// How far back pages are dropped from the cache: the latest ones are still being written when first released.
const RELEASE_WINDOW: u64 = 16 * RELEASE_EVERY;

/// A new file under a temporary name. Dropped before `commit`, it is removed and the old file is untouched.
#[derive(Debug)]
pub struct Replacement<'d> {
    disk: &'d dyn Disk,
    file: Box<dyn File>,
    temporary: PathBuf,
    target: PathBuf,
    length: u64,
    renamed: bool,
}

impl<'d> Replacement<'d> {
    /// Only one replacement of a file may run at a time. Its temporary name is fixed, so that crashes leave at most
    /// one behind.
    pub fn begin(disk: &'d dyn Disk, target: &Path) -> io::Result<Self> {
        let temporary = Self::temporary_name(target);
        Ok(Self { disk, file: disk.create(&temporary)?, temporary, target: target.into(), length: 0, renamed: false })
    }

    pub fn temporary_name(target: &Path) -> PathBuf {
        target.with_file_name(format!("temp-{}", target.file_name().unwrap_or_default().display()))
    }

    /// Puts the new file in the old one's place for good, and returns its length. After an error either may be there.
    pub fn commit(mut self) -> io::Result<u64> {
        self.file.sync()?;
        self.disk.rename(&self.temporary, &self.target)?;
        self.renamed = true;
        self.disk.sync_directory(parent(&self.target))?;
        Ok(self.length)
    }
}

impl Write for Replacement<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (before, written) = (self.length, self.file.write(bytes)?);
        self.length += written as u64;
        if before / RELEASE_EVERY != self.length / RELEASE_EVERY {
            self.file.release(before.saturating_sub(RELEASE_WINDOW)..self.length);
        }
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Replacement<'_> {
    fn drop(&mut self) {
        if !self.renamed {
            // If this fails too, the next replacement removes it.
            let _ = self.disk.remove(&self.temporary);
        }
    }
}

/// Replaces a file's content, atomically and durably.
pub fn replace(disk: &dyn Disk, path: &Path, content: &[u8]) -> io::Result<()> {
    let mut replacement = Replacement::begin(disk, path)?;
    replacement.write_all(content)?;
    replacement.commit().map(drop)
}
