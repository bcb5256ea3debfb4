//! nodes.conf on disk. It is locked for as long as the node runs, since two nodes with one id would split a cluster.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use slotwise_cluster::SavedState;

use crate::{Reserve, in_place};

/// Several times the size of the largest cluster's file.
const MAX_SIZE: u64 = 16 << 20;

pub struct NodesFile {
    path: PathBuf,
    _locked: File,
    pub reserve: Option<Reserve>,
}

impl NodesFile {
    /// Locks and reads the file, which is created if there is none. A damaged one is left as it is.
    pub fn open(path: &Path) -> anyhow::Result<(Self, Option<SavedState>)> {
        let name = path.display();
        let file = File::options().read(true).append(true).create(true).open(path);
        let file = file.with_context(|| format!("cannot open {name}"))?;
        let is_ours = match file.try_lock() {
            // The owner may have replaced the file since we opened it, which freed the old one's lock.
            Ok(()) => file.metadata()?.ino() == fs::metadata(path)?.ino(),
            Err(TryLockError::WouldBlock) => false,
            Err(TryLockError::Error(error)) => bail!("cannot lock {name}: {error}"),
        };
        ensure!(is_ours, "{name} is in use by another node: each needs a cluster-config-file of its own");
        let mut text = Vec::new();
        (&file).take(MAX_SIZE + 1).read_to_end(&mut text).with_context(|| format!("cannot read {name}"))?;
        ensure!(text.len() as u64 <= MAX_SIZE, "{name} is larger than {MAX_SIZE} bytes");
        let saved = SavedState::parse(in_place::current(&text)).with_context(|| format!("{name} is damaged"))?;
        Ok((Self { path: path.to_owned(), _locked: file, reserve: None }, saved))
    }

    /// After a crash at any point, the file holds the old text or the new.
    pub fn replace(&mut self, text: &str) -> io::Result<()> {
        let outcome = match self.reserve.clone() {
            Some(reserve) => reserve(&mut || self.replace_by_draft(text)),
            None => self.replace_by_draft(text),
        };
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                _ = fs::remove_file(self.path.with_added_extension("tmp"));
                in_place::overwrite(&self.path, text.as_bytes())
            }
            outcome => outcome,
        }
    }

    /// The draft is locked before it gets the name.
    fn replace_by_draft(&mut self, text: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension("tmp");
        let mut file = File::create(&draft)?;
        file.try_lock()?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, &self.path)?;
        self._locked = file;
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_outlives_a_replacement() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        let (mut file, saved) = NodesFile::open(&path).unwrap();
        assert!(saved.is_none());
        file.replace("\n").unwrap();
        assert!(NodesFile::open(&path).err().unwrap().to_string().contains("in use by another node"));
        drop(file);
        assert!(NodesFile::open(&path).is_ok());
    }
}
