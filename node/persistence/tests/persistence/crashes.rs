//! An AOF under short writes, failed writes and syncs, crashes between any two operations, and power cuts.
//!
//! The writes are numbered, so a sound AOF holds exactly the first so many. `SLOTWISE_SOAK=1` runs many more seeds.

use std::io;
use std::sync::Arc;

use fastrand::Rng;
use slotwise_persistence::aof::{Acknowledgement, Appender, BaseFormat, Folder};
use slotwise_persistence::disk::Disk;
use slotwise_persistence::rdb::{Position, WriteOptions, Writer};
use slotwise_persistence::replace;
use slotwise_store::Entry;

use crate::aof::{Transcript, commands, layout};
use crate::faulty_disk::FaultyDisk;

/// The bytes of one write: a transaction, so that half of one would show.
fn write(number: u64) -> Vec<u8> {
    commands(&["MULTI", &format!("SET a{number:06} v"), &format!("SET b{number:06} v"), "EXEC"])
}

fn position(writes: u64) -> Position {
    Position { id: "c".repeat(40), offset: writes * write(0).len() as u64, db: 0 }
}

fn keys(writes: u64) -> impl Iterator<Item = String> {
    (0..writes).flat_map(|number| ["a", "b"].map(|letter| format!("{letter}{number:06}")))
}

/// Drives the AOF as a node with `appendfsync always` does.
struct Node {
    folder: Folder,
    appender: Option<Appender>,
    /// Whether the manifest lists the increment that is being written.
    is_listed: bool,
    /// The number of writes in the snapshot that a rewrite has yet to save.
    rewrite: Option<u64>,
    writes: u64,
    acknowledged: u64,
    written: u64,
}

impl Node {
    /// The two numbers are of the writes that survive the end of a process, and of those that survive anything.
    fn start(disk: &FaultyDisk, (at_least, durable): (u64, u64)) -> Result<Self, String> {
        let (disk, mut transcript) = (Arc::new(disk.clone()), Transcript::default());
        let folder = Folder::open(disk.clone(), layout()).map_err(|error| error.to_string())?;
        let loaded = folder
            .as_ref()
            .map(|it| it.load(&mut transcript, true, &0.into()))
            .transpose()
            .map_err(|it| it.to_string())?;
        let writes = transcript.0.len() as u64 / 2;
        assert!(transcript.0.into_iter().eq(keys(writes).map(|key| format!("0 SET {key} v"))), "not a prefix");
        assert!(writes >= at_least, "{writes} writes are left of {at_least}");
        assert!(loaded.and_then(|loaded| loaded.position).is_none_or(|found| found == position(writes)));
        let (exists, mut folder) = (folder.is_some(), folder.unwrap_or_else(|| Folder::new(disk, layout())));
        let increment = exists.then(|| folder.resume().ok()).flatten();
        let appender = increment.map(|increment| Appender::new(increment, &position(writes), Default::default()));
        let (is_listed, acknowledged) = (appender.is_some(), if appender.is_some() { writes } else { durable });
        Ok(Self { folder, appender, is_listed, rewrite: None, writes, acknowledged, written: acknowledged })
    }

    fn step(&mut self, rng: &mut Rng) -> io::Result<()> {
        let Some(appender) = self.appender.as_mut().filter(|it| !it.is_broken() || self.rewrite.is_some()) else {
            return self.restart();
        };
        match rng.u8(..20) {
            0 if self.is_listed && self.rewrite.is_none() => {
                let increment = self.folder.extend()?;
                appender.switch(increment, &position(self.writes));
                self.rewrite = Some(self.writes);
            }
            1..4 => return self.finish_rewrite(),
            4..9 => {
                if let Some(job) = appender.start_sync() {
                    appender.finish_sync(&job, &job.run());
                }
            }
            9..14 => drop(appender.write(Acknowledgement::AfterSync)),
            _ => {
                appender.take(None, |queue| queue.extend(write(self.writes)));
                self.writes += 1;
            }
        }
        if self.is_listed {
            self.acknowledged = appender.synced() / position(1).offset;
            self.written =
                if appender.is_broken() { self.acknowledged } else { appender.written() / position(1).offset };
        }
        Ok(())
    }

    fn restart(&mut self) -> io::Result<()> {
        (self.appender, self.is_listed, self.written) = (None, false, self.acknowledged);
        self.appender = Some(Appender::new(self.folder.restart()?, &position(self.writes), Default::default()));
        self.rewrite = Some(self.writes);
        Ok(())
    }

    fn finish_rewrite(&mut self) -> io::Result<()> {
        let Some(writes) = self.rewrite.take() else { return Ok(()) };
        let outcome = self.folder.rebase(BaseFormat::Rdb, |sink| {
            let mut writer = Writer::new(sink, false, &WriteOptions::default());
            keys(writes).try_for_each(|key| writer.entry(0, &Entry::new(key.as_bytes(), b"v", None)))?;
            writer.finish()
        });
        self.is_listed |= outcome.is_ok();
        self.appender.take_if(|_| !self.is_listed);
        outcome.map(drop)
    }
}

#[test]
fn the_aof_always_loads_and_holds_every_acknowledged_write() {
    let (seeds, mut acknowledged) = (if std::env::var_os("SLOTWISE_SOAK").is_some() { 10_000 } else { 300 }, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let (disk, mut rng, mut must_survive) = (FaultyDisk::default(), Rng::with_seed(seed), (0, 0));
        for _ in 0..8 {
            disk.set_faults(rng.u64(..), rng.choice([0, 10, 60]).unwrap(), Some(rng.u32(1..150)));
            if let Ok(mut node) = Node::start(&disk, must_survive) {
                while !disk.is_dead() {
                    let _ = node.step(&mut rng);
                }
                must_survive = (node.written, node.acknowledged);
            }
            if rng.bool() {
                disk.cut_power();
                must_survive.0 = must_survive.1;
            }
        }
        disk.set_faults(0, 0, None);
        acknowledged += Node::start(&disk, must_survive).unwrap().writes;
    }
    assert!(acknowledged > 20 * seeds);
}

#[test]
fn rewrites_leave_only_the_listed_parts_behind() {
    let (disk, mut rng) = (FaultyDisk::default(), Rng::with_seed(1));
    let mut node = Node::start(&disk, (0, 0)).unwrap();
    disk.set_faults(1, 30, None);
    (0..2000).for_each(|_| drop(node.step(&mut rng)));
    disk.set_faults(1, 0, None);
    node.restart().and_then(|()| node.finish_rewrite()).unwrap();
    let mut names = disk.list("/data/aof".as_ref()).unwrap();
    names.retain(|name| !node.folder.lengths().unwrap().iter().any(|(path, _)| path.ends_with(name)));
    assert_eq!(names, ["a.manifest"]);
}

#[test]
fn a_discarded_aof_is_whole_or_empty_after_a_crash_and_never_missing() {
    let mut discards = 0;
    for seed in 0..300 {
        let (disk, mut rng) = (FaultyDisk::default(), Rng::with_seed(seed));
        let mut node = Node::start(&disk, (0, 0)).unwrap();
        while node.acknowledged < 5 {
            node.step(&mut rng).unwrap();
        }
        disk.set_faults(seed, 10, Some(1 + seed as u32 % 30));
        let is_discarded = Folder::new(Arc::new(disk.clone()), layout()).discard().is_ok();
        disk.cut_power();
        disk.set_faults(0, 0, None);
        assert!(Folder::open(Arc::new(disk.clone()), layout()).unwrap().is_some());
        let writes = Node::start(&disk, (0, 0)).unwrap().writes;
        assert!(writes == 0 || (!is_discarded && writes >= node.acknowledged), "seed {seed} leaves {writes} writes");
        discards += u32::from(is_discarded);
    }
    assert!((10..290).contains(&discards));
}

#[test]
fn a_replaced_file_is_always_the_old_one_or_the_whole_new_one() {
    for seed in 0..300 {
        let (disk, path) = (FaultyDisk::default(), "/data/dump.rdb".as_ref());
        replace(&disk, path, b"the old content").unwrap();
        disk.set_faults(seed, 100, Some(1 + seed as u32 % 12));
        let is_replaced = replace(&disk, path, b"the new content").is_ok();
        disk.cut_power();
        assert!(disk.get(path) == b"the new content" || (!is_replaced && disk.get(path) == b"the old content"));
    }
}
