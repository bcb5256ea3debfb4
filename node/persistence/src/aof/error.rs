//! Why an AOF cannot be loaded.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct LoadError {
    pub path: PathBuf,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Snapshot(String),
    #[error("line {line}: {fault}")]
    Manifest { line: usize, fault: &'static str },
    #[error("the manifest is missing, but {0} is there. Restore the manifest, or move the folder away")]
    NoManifest(String),
    #[error("the manifest lists this file, but it is missing")]
    Missing,
    #[error("damaged at offset {offset}: {fault}. Restore the file, or copy it and cut it with redis-check-aof --fix")]
    Damaged { offset: u64, fault: String },
    #[error("the command at offset {offset} cannot be replayed: {fault}")]
    Refused { offset: u64, fault: String },
    #[error("it ends inside the command at offset {0}. Set aof-load-truncated to yes to start without that command")]
    Torn(u64),
}

/// Names the file that an error is about.
pub(super) fn about<C: Into<Cause>>(path: &Path) -> impl Fn(C) -> LoadError {
    |cause| LoadError { path: path.into(), cause: cause.into() }
}
