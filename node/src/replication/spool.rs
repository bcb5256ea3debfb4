//! A queue of bytes that overflows from memory into files with no name, which vanish with the process.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;
use slotwise_persistence::disk::File as _;

/// How much is read back at a time, and the most that should be pushed at a time.
pub const PIECE: usize = 256 * 1024;
const MAX_MEMORY: usize = 2 << 20;
/// A file's room is given back once all of it is read.
const FILE_SIZE: u64 = 32 << 20;
/// A modest spool leaves a quarter of the volume free, or this much if that is less.
const ENOUGH_FREE: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appetite {
    /// It leaves room for the node's own files.
    Modest,
    WholeVolume,
}

/// Its methods wait for the disk.
#[derive(Debug)]
pub struct Spool {
    dir: PathBuf,
    appetite: Appetite,
    queue: Mutex<Queue>,
}

/// What is in memory is older than what is in files.
#[derive(Debug, Default)]
struct Queue {
    memory: VecDeque<u8>,
    files: VecDeque<Overflow>,
}

#[derive(Debug)]
struct Overflow {
    file: File,
    read: u64,
    written: u64,
    /// Of all that was written.
    checksum: Digest,
}

impl Spool {
    pub fn new(dir: PathBuf, appetite: Appetite) -> Self {
        Self { dir, appetite, queue: Mutex::default() }
    }

    /// Takes all the bytes, or none. Without a disk it still takes more as the earlier ones are popped.
    pub fn push(&self, bytes: &[u8]) -> io::Result<()> {
        let queue = &mut *self.queue.lock();
        if queue.files.is_empty() && queue.memory.len() + bytes.len() <= MAX_MEMORY {
            queue.memory.reserve_exact(MAX_MEMORY - queue.memory.len());
            queue.memory.extend(bytes);
            return Ok(());
        }
        match queue.files.back_mut().filter(|last| last.written < FILE_SIZE) {
            Some(last) => last.append(bytes),
            None => self.overflow(bytes).map(|overflow| queue.files.push_back(overflow)),
        }
        .map_err(|cause| io::Error::other(format!("cannot write a temporary file in {}: {cause}", self.dir.display())))
    }

    /// Puts the oldest bytes in `piece`, which is empty if there are none. The caller reuses it: buffers that one
    /// thread allocates and another frees stay resident for long.
    pub fn pop(&self, piece: &mut Vec<u8>) -> io::Result<()> {
        let queue = &mut *self.queue.lock();
        match queue.files.front_mut().filter(|_| queue.memory.is_empty()) {
            Some(first) => {
                piece.resize((first.written - first.read).min(PIECE as u64) as usize, 0);
                first.file.read_exact_at(piece, first.read)?;
                first.read += piece.len() as u64;
                if first.read == first.written {
                    queue.files.pop_front();
                }
            }
            None => {
                let (oldest, _) = queue.memory.as_slices();
                oldest[..oldest.len().min(PIECE)].clone_into(piece);
                queue.memory.drain(..piece.len());
            }
        }
        Ok(())
    }

    /// Checks that the disk gives back what it was given, and leaves it in the queue. `after_piece` is called all
    /// along.
    pub fn verify(&self, mut after_piece: impl FnMut()) -> io::Result<()> {
        let mut piece = Vec::new();
        for Overflow { file, written, checksum, .. } in &self.queue.lock().files {
            let mut found = new_checksum();
            for start in (0..*written).step_by(PIECE) {
                piece.resize((written - start).min(PIECE as u64) as usize, 0);
                file.read_exact_at(&mut piece, start)?;
                found.update(&piece);
                after_piece();
            }
            if found.finalize() != checksum.finalize() {
                return Err(io::Error::new(ErrorKind::InvalidData, "the disk gives other bytes than it was given"));
            }
        }
        Ok(())
    }

    fn overflow(&self, bytes: &[u8]) -> io::Result<Overflow> {
        if self.appetite == Appetite::Modest {
            let volume = rustix::fs::statvfs(&self.dir)?;
            let [free, size] = [volume.f_bavail, volume.f_blocks].map(|blocks| blocks.saturating_mul(volume.f_frsize));
            if free < FILE_SIZE + ENOUGH_FREE.min(size / 4) {
                return Err(io::Error::new(ErrorKind::StorageFull, "the volume is nearly full"));
            }
        }
        let mut overflow =
            Overflow { file: tempfile::tempfile_in(&self.dir)?, read: 0, written: 0, checksum: new_checksum() };
        overflow.append(bytes)?;
        Ok(overflow)
    }
}

fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

impl Overflow {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.written)?;
        self.written += bytes.len() as u64;
        self.checksum.update(bytes);
        // Dirty pages count against a container's memory, and cannot be reclaimed.
        if self.written >= FILE_SIZE && self.written - self.read >= FILE_SIZE / 2 {
            self.file.release(self.read..self.written);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(spool: &Spool) -> impl Iterator<Item = Vec<u8>> {
        let mut piece = Vec::new();
        std::iter::from_fn(move || {
            spool.pop(&mut piece).unwrap();
            (!piece.is_empty()).then(|| piece.clone())
        })
    }

    #[test]
    fn bytes_keep_their_order_between_memory_and_files() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (spool, mut model) = (Spool::new(dir.path().into(), Appetite::WholeVolume), VecDeque::<u8>::new());
        for (round, pushes) in [3, 40, 1, 400, 20].into_iter().enumerate() {
            for _ in 0..pushes {
                let bytes = vec![rng.u8(..); rng.usize(1..PIECE)];
                spool.push(&bytes).unwrap();
                model.extend(&bytes);
            }
            assert_eq!(dir.path().read_dir().unwrap().count(), 0);
            for piece in pieces(&spool).take(if round % 2 == 0 { 1000 } else { 10 }) {
                let rest = model.split_off(piece.len());
                assert!(std::mem::replace(&mut model, rest) == piece);
            }
        }
        assert!(model.is_empty());
    }

    #[test]
    fn without_a_disk_it_refuses_until_there_is_room_in_memory() {
        let dir = tempfile::tempdir().unwrap();
        let spool = Spool::new(dir.path().join("missing"), Appetite::Modest);
        spool.push(&vec![1; MAX_MEMORY]).unwrap();
        assert!(spool.push(b"next").unwrap_err().to_string().contains("missing"));
        assert_eq!(pieces(&spool).map(|piece| piece.len()).sum::<usize>(), MAX_MEMORY);
        spool.push(b"next").unwrap();
        assert_eq!(pieces(&spool).collect::<Vec<_>>().concat(), b"next");
    }
}
