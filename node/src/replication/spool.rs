//! A queue of bytes that overflows from memory into files with no name, which vanish with the process.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;
use slotwise_persistence::disk::File as _;
use slotwise_persistence::volume::Volume;

use crate::persistence::volume::Watch;

/// How much is read back at a time, and the most that should be pushed at a time.
pub const PIECE: usize = 256 * 1024;
const MAX_MEMORY: usize = 2 << 20;
/// A file's room is given back once all of it is read. Where spools have little room, their files are smaller.
const FILE_SIZE: u64 = 32 << 20;
const MIN_FILE_SIZE: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appetite {
    /// It leaves room for the node's own files.
    Modest,
    /// It leaves only the reserve.
    WholeVolume,
}

/// Its methods wait for the disk.
pub struct Spool {
    volume: &'static Watch,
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
    /// It counts the written bytes until the file is dropped.
    volume: Volume,
    read: u64,
    written: u64,
    /// From this length on, the next file is begun.
    size: u64,
    /// Of all that was written.
    checksum: Digest,
}

impl Spool {
    pub fn new(volume: &'static Watch, appetite: Appetite) -> Self {
        Self { volume, appetite, queue: Mutex::default() }
    }

    /// Takes all the bytes, or none. Without a disk it still takes more as the earlier ones are popped.
    pub fn push(&self, bytes: &[u8]) -> io::Result<()> {
        let queue = &mut *self.queue.lock();
        if queue.files.is_empty() && queue.memory.len() + bytes.len() <= MAX_MEMORY {
            queue.memory.reserve_exact(MAX_MEMORY - queue.memory.len());
            queue.memory.extend(bytes);
            return Ok(());
        }
        self.overflow(&mut queue.files, bytes).map_err(|cause| {
            let dir = self.volume.files.dir();
            io::Error::new(cause.kind(), format!("cannot write a temporary file in {}: {cause}", dir.display()))
        })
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

    fn overflow(&self, files: &mut VecDeque<Overflow>, bytes: &[u8]) -> io::Result<()> {
        let volume = &self.volume.files;
        let limit = if self.appetite == Appetite::Modest { self.volume.spool_limit() } else { u64::MAX };
        if volume.spooled() + bytes.len() as u64 > limit {
            return Err(io::Error::new(ErrorKind::StorageFull, "the volume is nearly full"));
        }
        if let Some(last) = files.back_mut().filter(|last| last.written < last.size) {
            return last.append(bytes);
        }
        let mut overflow = Overflow {
            file: tempfile::tempfile_in(volume.dir())?,
            volume: volume.clone(),
            read: 0,
            written: 0,
            size: (limit / 4).clamp(MIN_FILE_SIZE, FILE_SIZE),
            checksum: new_checksum(),
        };
        overflow.append(bytes)?;
        files.push_back(overflow);
        // The spool takes room that writers may have been promised.
        self.volume.look_soon();
        Ok(())
    }
}

fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

impl Overflow {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.volume.add_spooled(bytes.len() as u64)?;
        self.file.write_all_at(bytes, self.written).inspect_err(|_| self.volume.remove_spooled(bytes.len() as u64))?;
        self.written += bytes.len() as u64;
        self.checksum.update(bytes);
        // Dirty pages count against a container's memory, and cannot be reclaimed.
        if self.written >= FILE_SIZE && self.written - self.read >= FILE_SIZE / 2 {
            self.file.release(self.read..self.written);
        }
        Ok(())
    }
}

impl Drop for Overflow {
    fn drop(&mut self) {
        self.volume.remove_spooled(self.written);
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use slotwise_persistence::volume::Site;

    use super::*;

    fn volume(dir: PathBuf) -> &'static Watch {
        let watch = Box::leak(Box::<Watch>::default());
        watch.files.set_site(Site { dir, ..Site::default() });
        watch
    }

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
        let (spool, mut model) = (Spool::new(volume(dir.path().into()), Appetite::WholeVolume), VecDeque::<u8>::new());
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
        let spool = Spool::new(volume(dir.path().join("missing")), Appetite::WholeVolume);
        spool.push(&vec![1; MAX_MEMORY]).unwrap();
        assert!(spool.push(b"next").unwrap_err().to_string().contains("missing"));
        assert_eq!(pieces(&spool).map(|piece| piece.len()).sum::<usize>(), MAX_MEMORY);
        spool.push(b"next").unwrap();
        assert_eq!(pieces(&spool).collect::<Vec<_>>().concat(), b"next");
    }
}
