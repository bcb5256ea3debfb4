//! A disk in memory that fails on demand, and that can show what a crash or a power cut would leave.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use slotwise_persistence::disk::{Disk, File};

#[derive(Clone, Debug, Default)]
pub struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Clone, Debug, Default)]
struct State {
    contents: Vec<Content>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    /// Changes of names since their directory was synced. A power cut keeps any of them.
    unsynced: Vec<Vec<(PathBuf, Option<usize>)>>,
    rng: Rng,
    failures_in_1000: u32,
    is_full: bool,
    /// After this many more operations the process is dead, and each one fails without effect.
    operations_left: Option<u32>,
}

#[derive(Clone, Debug, Default)]
struct Content {
    bytes: Vec<u8>,
    durable: usize,
    /// Where the bytes start that a failed sync dropped. Later syncs succeed, but these never reach the disk.
    lost_from: Option<usize>,
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        self.operations_left = self.operations_left.map(|left| left.saturating_sub(1));
        match self.operations_left {
            Some(0) => Err(io::Error::other("the process is dead")),
            _ if self.rng.u32(..1000) < self.failures_in_1000 => Err(ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }

    fn change_names(&mut self, change: Vec<(PathBuf, Option<usize>)>) {
        apply(&mut self.names, &change);
        self.unsynced.push(change);
    }
}

fn apply(names: &mut BTreeMap<PathBuf, usize>, change: &[(PathBuf, Option<usize>)]) {
    for (path, content) in change {
        names.remove(path);
        names.extend(content.map(|content| (path.clone(), content)));
    }
}

impl FaultyDisk {
    pub fn set_faults(&self, seed: u64, failures_in_1000: u32, operations_left: Option<u32>) {
        let mut state = self.0.lock();
        (state.rng, state.failures_in_1000, state.operations_left) =
            (Rng::with_seed(seed), failures_in_1000, operations_left);
    }

    /// From now on no file can grow.
    pub fn fill_up(&self) {
        self.0.lock().is_full = true;
    }

    pub fn is_dead(&self) -> bool {
        self.0.lock().operations_left == Some(0)
    }

    /// Loses any part of what is not synced.
    pub fn cut_power(&self) {
        let State { contents, names, durable_names, unsynced, rng, .. } = &mut *self.0.lock();
        unsynced.drain(..).filter(|_| rng.bool()).for_each(|change| apply(durable_names, &change));
        names.clone_from(durable_names);
        for content in contents {
            let (length, most) = (content.bytes.len(), content.lost_from.take().unwrap_or(content.bytes.len()));
            content.bytes.truncate(rng.usize(content.durable.min(most)..=most));
            if rng.u8(..4) == 0 {
                content.bytes.resize(length, 0);
            }
            content.durable = content.bytes.len();
        }
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        io::Write::write_all(&mut &*self.create(path.as_ref()).unwrap(), bytes).unwrap();
    }

    pub fn get(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let state = self.0.lock();
        state.contents[state.names[path.as_ref()]].bytes.clone()
    }
}

impl Disk for FaultyDisk {
    fn append(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.0.lock();
        state.operate()?;
        if !state.names.contains_key(path) {
            let content = state.contents.len();
            state.contents.push(Content::default());
            state.change_names(vec![(path.into(), Some(content))]);
        }
        Ok(Box::new(FaultyFile { disk: self.clone(), content: state.names[path] }))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        self.length(path)?.ok_or(ErrorKind::NotFound)?;
        Ok(Box::new(Cursor::new(self.get(path))))
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        let mut state = self.0.lock();
        state.operate()?;
        Ok(state.names.get(path).map(|&content| state.contents[content].bytes.len() as u64))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        let content = *state.names.get(from).ok_or(ErrorKind::NotFound)?;
        state.change_names(vec![(to.into(), Some(content)), (from.into(), None)]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        if state.names.contains_key(path) {
            state.change_names(vec![(path.into(), None)]);
        }
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let mut state = self.0.lock();
        state.operate()?;
        let inside = state.names.keys().filter(|path| path.parent() == Some(directory));
        Ok(inside.map(|path| path.file_name().unwrap().display().to_string()).collect())
    }

    fn create_directory(&self, _: &Path) -> io::Result<()> {
        self.0.lock().operate()
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.operate()?;
        let synced = state.unsynced.extract_if(.., |change| change[0].0.parent() == Some(directory));
        synced.for_each(|change| apply(&mut state.durable_names, &change));
        Ok(())
    }
}

#[derive(Debug)]
struct FaultyFile {
    disk: FaultyDisk,
    content: usize,
}

impl File for FaultyFile {
    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.disk.0.lock();
        state.operate()?;
        if state.is_full {
            return Err(ErrorKind::StorageFull.into());
        }
        let is_short = state.operations_left.is_some() && state.rng.u8(..3) == 0;
        let taken = if is_short { state.rng.usize(1..=bytes.len()) } else { bytes.len() };
        state.contents[self.content].bytes.extend(&bytes[..taken]);
        Ok(taken)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let (outcome, is_dead) = (state.operate(), state.operations_left == Some(0));
        let content = &mut state.contents[self.content];
        match outcome {
            Ok(()) => content.durable = content.bytes.len(),
            Err(_) if is_dead || content.durable == content.bytes.len() => {}
            Err(_) => drop(content.lost_from.get_or_insert(content.durable)),
        }
        outcome
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        if state.operations_left == Some(0) {
            return state.operate();
        }
        let (content, length) = (&mut state.contents[self.content], length as usize);
        content.bytes.truncate(length);
        (content.durable, content.lost_from) =
            (content.durable.min(length), content.lost_from.filter(|&at| at < length));
        Ok(())
    }
}
