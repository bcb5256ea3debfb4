//! Measuring a volume and a node's files on it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::replacement::{is_temporary, temporary_for};

const RESERVE_FILE: &str = "slotwise.reserve";
/// The size of a file system that reports none, or a fantastic one. Sums of such sizes do not overflow.
const BOUNDLESS: u64 = 1 << 56;

/// Where a node's files are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// The settings `dir`, `dbfilename` and `appenddirname`.
    pub dir: PathBuf,
    pub rdb_file: String,
    pub aof_folder: String,
    pub nodes_file: Option<PathBuf>,
    /// The most that the files may take together. 0 is no limit.
    pub limit: u64,
}

/// In bytes, as the file system has allocated them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The file system's size or the limit, whichever is less.
    pub size: u64,
    /// What can still be written without the reserve.
    pub free: u64,
    pub reserve: u64,
    pub aof: u64,
    /// The base that a rewrite is writing.
    pub new_base: u64,
    pub rdb: u64,
    /// The RDB file that a save is writing.
    pub new_rdb: u64,
    pub spools: u64,
    /// nodes.conf, and the copies of torn tails.
    pub other: u64,
}

impl Usage {
    /// The files that the node replaces or removes by itself.
    pub fn data_files(&self) -> u64 {
        self.aof + self.new_base + self.rdb + self.new_rdb + self.spools
    }

    pub fn own(&self) -> u64 {
        self.data_files() + self.reserve + self.other
    }
}

impl Site {
    pub(super) fn reserve_path(&self) -> PathBuf {
        self.dir.join(RESERVE_FILE)
    }

    pub(super) fn measure(&self, spools: u64) -> Usage {
        let (size, free) = match rustix::fs::statvfs(&self.dir) {
            Ok(volume) if volume.f_blocks > 0 => {
                let bytes = |blocks: u64| blocks.saturating_mul(volume.f_frsize).min(BOUNDLESS);
                (bytes(volume.f_blocks), bytes(volume.f_bavail))
            }
            _ => (BOUNDLESS, BOUNDLESS),
        };
        let rdb_path = self.dir.join(&self.rdb_file);
        let mut usage = Usage {
            size,
            free,
            reserve: fs::metadata(self.reserve_path()).map_or(0, |reserve| reserve.len()),
            rdb: allocated(&rdb_path),
            new_rdb: allocated(&temporary_for(&rdb_path)),
            spools,
            other: self.nodes_file.as_deref().map_or(0, allocated),
            ..Usage::default()
        };
        for entry in fs::read_dir(self.dir.join(&self.aof_folder)).into_iter().flatten().flatten() {
            let path = entry.path();
            if entry.file_name().to_string_lossy().contains(".torn-") {
                usage.other += allocated(&path);
            } else if is_temporary(&path) {
                usage.new_base += allocated(&path);
            } else {
                usage.aof += allocated(&path);
            }
        }
        if self.limit > 0 {
            usage.size = size.min(self.limit);
            usage.free = free.min(self.limit.saturating_sub(usage.own()));
        }
        usage
    }
}

fn allocated(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.blocks() * 512)
}
