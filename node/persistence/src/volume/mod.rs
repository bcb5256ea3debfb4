//! The volume that holds a node's files: how much of it they take, a limit on that, and a reserve for when it is full.
//!
//! It decides nothing about rewrites or clients. It only measures, and makes each write keep to the limit.

mod reserve;
mod usage;

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use self::reserve::{Priority, Reserve};
pub use self::usage::{Site, Usage};
use crate::disk::{Disk, File, LocalDisk};
use crate::replacement::is_temporary;

/// A replacement file up to this size is [`Priority::Essential`]: a manifest, or a snapshot of next to no data.
pub const SMALL_FILE: u64 = 16 << 10;
/// The most that one write takes from the reserve.
const RESERVE_PIECE: usize = 64 << 10;

/// The local disk, for files that draw on the reserve once there is no other room. Clones share everything.
#[derive(Clone, Debug, Default)]
pub struct Volume(Arc<Shared>);

/// The reserve is locked before the site.
#[derive(Debug, Default)]
struct Shared {
    reserve: Mutex<Reserve>,
    site: Mutex<Site>,
    /// A copy of [`Site::limit`], for writes to read without a lock.
    limit: AtomicU64,
    /// Under a limit: what the files took when they were last measured, plus all that was written since.
    used: AtomicU64,
    spooled: AtomicU64,
}

/// Whether the error says that the volume has no room, so that removing any of its files would help.
pub fn lacks_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

impl Volume {
    pub fn set_site(&self, site: Site) {
        let limit = site.limit;
        *self.0.site.lock() = site;
        if self.0.limit.swap(limit, Relaxed) != limit {
            self.usage();
        }
    }

    pub fn dir(&self) -> PathBuf {
        self.0.site.lock().dir.clone()
    }

    /// Measures the volume and the files. It takes a few system calls for each file.
    pub fn usage(&self) -> Usage {
        let site = self.0.site.lock();
        let before = self.0.used.load(Relaxed);
        let usage = site.measure(self.0.spooled.load(Relaxed));
        // An addition, so that what other threads have written meanwhile stays counted.
        self.0.used.fetch_add(usage.own().wrapping_sub(before), Relaxed);
        usage
    }

    /// Keeps the last `floor` bytes of the reserve for essential files.
    pub fn set_floor(&self, floor: u64) {
        self.0.reserve.lock().floor = floor;
    }

    /// Gives the reserve this size, as far as there is room.
    pub fn keep_reserve(&self, size: u64) {
        self.resize_reserve(&self.0.reserve.lock(), size);
    }

    fn resize_reserve(&self, reserve: &Reserve, size: u64) {
        let usage = self.usage();
        reserve.resize(&self.reserve_path(), size.min(usage.reserve + usage.free));
        // So that its new size counts against the limit.
        self.usage();
    }

    /// Runs `save`, which writes a small file that the node cannot do without, until the reserve has made room for it.
    pub fn save_essential(&self, save: &mut dyn FnMut() -> io::Result<()>) -> io::Result<()> {
        self.with_reserve(Priority::Essential, save)
    }

    /// Counts bytes that are about to be written to a file with no name. They never draw on the reserve.
    pub fn add_spooled(&self, bytes: u64) -> io::Result<()> {
        self.claim(bytes)?;
        self.0.spooled.fetch_add(bytes, Relaxed);
        Ok(())
    }

    pub fn spooled(&self) -> u64 {
        self.0.spooled.load(Relaxed)
    }

    pub fn remove_spooled(&self, bytes: u64) {
        self.0.spooled.fetch_sub(bytes, Relaxed);
    }

    fn reserve_path(&self) -> PathBuf {
        self.0.site.lock().reserve_path()
    }

    /// Fails as a full disk does if these bytes would take the files past the limit.
    fn claim(&self, bytes: u64) -> io::Result<()> {
        let limit = self.0.limit.load(Relaxed);
        if limit == 0 {
            return Ok(());
        }
        let add = |used: u64| Some(used + bytes).filter(|&used| used <= limit);
        let fits = || self.0.used.fetch_update(Relaxed, Relaxed, add).is_ok();
        if fits() {
            return Ok(());
        }
        // The count knows nothing of files that were removed since they were measured.
        self.usage();
        if fits() { Ok(()) } else { Err(io::Error::new(ErrorKind::StorageFull, "No space left within volume-size")) }
    }

    fn with_reserve<T>(&self, priority: Priority, mut work: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match work() {
            Err(error) if lacks_room(&error) => {}
            outcome => return outcome,
        }
        // The lock keeps the reserve from growing back into the room that it has just given up.
        let reserve = self.0.reserve.lock();
        let path = self.reserve_path();
        let floor = self.usage().reserve.min(reserve.floor);
        let mut outcome = work();
        while outcome.as_ref().is_err_and(lacks_room) && reserve.draw(&path, priority) {
            outcome = work();
        }
        if priority == Priority::Essential {
            // What is left over must not go to a file of lower priority.
            self.resize_reserve(&reserve, floor.max(self.usage().reserve));
        }
        outcome
    }
}

impl Disk for Volume {
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file = self.with_reserve(Priority::Essential, || LocalDisk.append(path))?;
        let essential = if is_temporary(path) { SMALL_FILE } else { 0 };
        Ok(Box::new(VolumeFile { file, volume: self.clone(), essential, written: AtomicU64::new(0) }))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        LocalDisk.read(path)
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        LocalDisk.length(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.with_reserve(Priority::Essential, || LocalDisk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        LocalDisk.remove(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        LocalDisk.list(directory)
    }

    fn create_directory(&self, directory: &Path) -> io::Result<()> {
        self.with_reserve(Priority::Essential, || LocalDisk.create_directory(directory))
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        LocalDisk.sync_directory(directory)
    }
}

#[derive(Debug)]
struct VolumeFile {
    file: Box<dyn File>,
    volume: Volume,
    /// Up to this length the file is essential.
    essential: u64,
    written: AtomicU64,
}

impl File for VolumeFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let write = |bytes: &[u8]| self.volume.claim(bytes.len() as u64).and_then(|()| self.file.write(bytes));
        let count = match write(bytes) {
            Err(error) if lacks_room(&error) => {
                let is_small = self.written.load(Relaxed) + bytes.len() as u64 <= self.essential;
                let priority = if is_small { Priority::Essential } else { Priority::Data };
                self.volume.with_reserve(priority, || write(&bytes[..bytes.len().min(RESERVE_PIECE)]))?
            }
            outcome => outcome?,
        };
        self.written.fetch_add(count as u64, Relaxed);
        Ok(count)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.file.truncate(length)
    }

    fn release(&self, bytes: Range<u64>) {
        self.file.release(bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::replace;

    const KB: u64 = 1024;

    fn limited(dir: &Path) -> Volume {
        let volume = Volume::default();
        let (rdb_file, aof_folder) = ("dump.rdb".into(), "aof".into());
        volume.set_site(Site { dir: dir.into(), rdb_file, aof_folder, nodes_file: None, limit: 1024 * KB });
        volume.create_directory(&dir.join("aof")).unwrap();
        volume.set_floor(128 * KB);
        volume.keep_reserve(256 * KB);
        volume
    }

    #[test]
    fn data_stops_at_the_floor_of_the_reserve_and_a_manifest_is_still_saved() {
        let dir = tempfile::tempdir().unwrap();
        let volume = limited(dir.path());
        let file = volume.append(&dir.path().join("aof/increment")).unwrap();
        let error = (&*file).write_all(&vec![1; 2 << 20]).unwrap_err();
        assert!(lacks_room(&error));
        assert_eq!(volume.usage().aof, 896 * KB);
        for _ in 0..100 {
            replace(&volume, &dir.path().join("aof/manifest"), b"text").unwrap();
            assert!((&*file).write_all(&[1; 32 << 10]).is_err());
        }
        assert!(volume.usage().own() <= 1024 * KB);
    }

    #[test]
    fn spools_count_against_the_limit_and_leave_the_reserve_alone() {
        let dir = tempfile::tempdir().unwrap();
        let volume = limited(dir.path());
        volume.add_spooled(768 * KB).unwrap();
        assert!(lacks_room(&volume.add_spooled(1).unwrap_err()));
        volume.remove_spooled(KB);
        volume.add_spooled(KB).unwrap();
        assert_eq!(volume.usage().reserve, 256 * KB);
    }
}
