//! A small file system that really fills up.
//!
//! It is mounted in a mount namespace of its own, which a process holds for as long as the test's pipe to it is open.
//! So nothing stays mounted when a test dies.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Process, report_skip};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    Tmpfs,
    /// On a loop device, with blocks of 4 kB, a journal of 4 MB, and no blocks reserved for root.
    Ext4,
}

#[derive(Debug)]
pub struct SmallVolume {
    holder: Process,
    mount_point: PathBuf,
    _folder: TempDir,
}

impl SmallVolume {
    /// Where it cannot be mounted it says that the caller is skipped, and gives none.
    pub fn create(file_system: FileSystem, size: u64) -> Option<Self> {
        let volume = Self::try_create(file_system, size);
        if volume.is_none() {
            report_skip(&format!("no {file_system:?} can be mounted here"));
        }
        volume
    }

    fn try_create(file_system: FileSystem, size: u64) -> Option<Self> {
        let folder = TempDir::with_prefix("slotwise-volume-").ok()?;
        let mount = match file_system {
            FileSystem::Tmpfs => format!("mount -t tmpfs -o size={size} tmpfs data"),
            FileSystem::Ext4 => {
                format!("truncate -s {size} image && mkfs.ext4 -q -b 4096 -m 0 image && mount -o loop image data")
            }
        };
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", &format!("mkdir data && {mount} && echo mounted && exec cat")]);
        command.current_dir(&folder).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut holder = Process(command.spawn().ok()?);
        BufReader::new(holder.0.stdout.as_mut()?).lines().map_while(Result::ok).find(|line| line == "mounted")?;
        Some(Self { holder, mount_point: folder.path().join("data"), _folder: folder })
    }

    /// Where a process inside the namespace finds it.
    pub(crate) fn mount_point(&self) -> &Path {
        &self.mount_point
    }

    /// Where the test finds a file on it.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.holder.0.id(), self.mount_point.display()).into()
    }

    /// Plays another program that takes every free block.
    pub fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.path("filler")).unwrap();
        // A file system may find more room once it has written out what it had put off.
        for piece in [1 << 16, 1 << 12, 1] {
            while file.write_all(&vec![1; piece]).is_ok() {}
            file.sync_all().unwrap();
        }
    }

    /// Gives back what [`Self::fill`] took.
    pub fn unfill(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }

    /// A program and its arguments that run a command inside the namespace, and leave it the process id.
    pub(crate) fn wrapper(&self) -> Vec<String> {
        ["nsenter", "--mount", "--wd=.", "--target", &self.holder.0.id().to_string()].map(String::from).into()
    }
}
