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
    /// A process may run only one replacement of a file at a time.
    pub fn begin(disk: &'d dyn Disk, target: &Path) -> io::Result<Self> {
        let temporary = temporary_for(target);
        Ok(Self { disk, file: disk.create(&temporary)?, temporary, target: target.into(), length: 0, renamed: false })
    }

    /// Removes the temporary files of unfinished replacements. One that is still running then fails.
    pub fn remove_leftovers(disk: &dyn Disk, target: &Path) {
        for name in disk.list(parent(target)).unwrap_or_default() {
            if target_of(&name).is_some_and(|name| target.ends_with(name)) {
                let _ = disk.remove(&target.with_file_name(name));
            }
        }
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
            // If this fails too, it only takes room until the next start.
            let _ = self.disk.remove(&self.temporary);
        }
    }
}

/// Where this process writes the replacement of a file.
pub(crate) fn temporary_for(target: &Path) -> PathBuf {
    let name = target.file_name().unwrap_or_default().display();
    target.with_file_name(format!("temp-{}-{name}", std::process::id()))
}

pub(crate) fn is_temporary(path: &Path) -> bool {
    path.file_name().and_then(|name| target_of(name.to_str()?)).is_some()
}

/// The name that a temporary file was to get.
pub(crate) fn target_of(temporary: &str) -> Option<&str> {
    let (process, name) = temporary.strip_prefix("temp-")?.split_once('-')?;
    process.parse::<u32>().is_ok().then_some(name)
}

/// Replaces a file's content, atomically and durably.
pub fn replace(disk: &dyn Disk, path: &Path, content: &[u8]) -> io::Result<()> {
    let mut replacement = Replacement::begin(disk, path)?;
    replacement.write_all(content)?;
    replacement.commit().map(drop)
}
