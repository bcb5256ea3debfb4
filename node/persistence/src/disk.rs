//! The file operations that persistence uses, behind a seam at which tests inject faults and crashes.

use std::fmt::Debug;
use std::fs;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// A name that was created, renamed or removed survives a power cut only after `sync_directory`.
pub trait Disk: Debug + Send + Sync {
    /// Opens a file for appending, and creates it if it is missing.
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>>;
    fn read(&self, path: &Path) -> io::Result<Box<dyn Read + Send>>;
    /// `None` if there is no such file.
    fn length(&self, path: &Path) -> io::Result<Option<u64>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Succeeds if the file is missing.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory; none if it is missing.
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;
    /// Succeeds if the directory exists.
    fn create_directory(&self, directory: &Path) -> io::Result<()>;
    fn sync_directory(&self, directory: &Path) -> io::Result<()>;

    /// Opens an empty file for appending. A former file of the name is unlinked, never written.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.remove(path)?;
        self.append(path)
    }
}

/// A file that is open for appending. One thread may sync it while another writes.
pub trait File: Debug + Send + Sync {
    /// May take only a part of the bytes.
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;
    /// After a failure, what was written since the last success may be lost, even if a later call succeeds.
    fn sync(&self) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    /// A hint: start writing these bytes out, and drop them from the page cache once they are.
    fn release(&self, _bytes: Range<u64>) {}
}

impl Write for &dyn File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        File::write(*self, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Adds the bytes that it reads to a count, which other threads can watch.
#[derive(Debug)]
pub struct Counted<'a, R>(pub R, pub &'a AtomicU64);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| _ = self.1.fetch_add(count as u64, Ordering::Relaxed))
    }
}

/// Whether the error says that there is no room: on the volume, in a quota, or under the limit on a file's size.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge)
}

/// The directory that holds a file.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// While this is set, each sync of a file on the local disk fails. It is for tests of a whole node.
pub static SYNCS_FAIL: AtomicBool = AtomicBool::new(false);

/// The file system of the machine.
#[derive(Clone, Copy, Debug)]
pub struct LocalDisk;

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Disk for LocalDisk {
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().append(true).create(true).open(path)?))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        Ok(unless_missing(fs::metadata(path))?.map(|metadata| metadata.len()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        unless_missing(fs::remove_file(path)).map(drop)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let entries = unless_missing(fs::read_dir(directory))?.into_iter().flatten();
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create_directory(&self, directory: &Path) -> io::Result<()> {
        fs::create_dir_all(directory)
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        match fs::File::open(directory)?.sync_all() {
            // Some network file systems cannot sync a directory, and need not.
            Err(error) if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
            other => other,
        }
    }
}

impl File for fs::File {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Write::write(&mut &*self, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        if SYNCS_FAIL.load(Ordering::Relaxed) { Err(rustix::io::Errno::IO.into()) } else { self.sync_data() }
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    #[cfg(target_os = "linux")]
    fn release(&self, bytes: Range<u64>) {
        let _ = rustix::fs::fadvise(
            self,
            bytes.start,
            std::num::NonZero::new(bytes.end - bytes.start),
            rustix::fs::Advice::DontNeed,
        );
    }
}
