//! Loading an AOF: what is replayed, what is cut, and what stops the start.

use std::io::BufRead;
use std::sync::Arc;

use slotwise_persistence::aof::{Folder, Layout, Loaded, Replay};
use slotwise_persistence::disk::Disk;
use slotwise_persistence::rdb::{Position, ReadOptions, Reader, Summary};
use slotwise_protocol::resp::encode_request;
use slotwise_store::DbIndex;

use crate::faulty_disk::FaultyDisk;

const MANIFEST: &str = "/data/aof/a.manifest";
const FIRST: &str = "/data/aof/a.1.incr.aof";
const SECOND: &str = "/data/aof/a.2.incr.aof";

pub fn layout() -> Layout {
    Layout { dir: "/data".into(), folder: "aof".into(), name: "a".into() }
}

/// A line for each key of a snapshot and for each command.
#[derive(Default)]
pub struct Transcript(pub Vec<String>);

impl Replay for Transcript {
    fn snapshot(&mut self, source: &mut dyn BufRead) -> Result<Summary, String> {
        let mut reader = Reader::new(source, &ReadOptions::default()).map_err(|error| error.to_string())?;
        while let Some((db, entry)) = reader.next_key().map_err(|error| error.to_string())? {
            self.command(db, &[b"SET", entry.key(), entry.string().unwrap()]).unwrap();
        }
        Ok(reader.summary().clone())
    }

    fn command(&mut self, db: DbIndex, args: &[&[u8]]) -> Result<(), String> {
        self.0.push(format!("{db} {}", args.join(&b' ').escape_ascii()));
        if args[0] == b"NOPE" { Err("unknown command".into()) } else { Ok(()) }
    }
}

pub fn commands(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        match line.starts_with('#') {
            true => bytes.extend(format!("{line}\r\n").bytes()),
            false => encode_request(&mut bytes, &Vec::from_iter(line.split(' '))),
        }
    }
    bytes
}

fn disk_with(first: &[u8], second: &[u8]) -> FaultyDisk {
    let disk = FaultyDisk::default();
    disk.put(MANIFEST, b"file a.1.incr.aof seq 1 type i\nfile a.2.incr.aof seq 2 type i\n");
    disk.put(FIRST, first);
    disk.put(SECOND, second);
    disk
}

fn load(disk: &FaultyDisk, cut: bool) -> Result<(Vec<String>, Loaded), String> {
    let mut transcript = Transcript::default();
    let folder = Folder::open(Arc::new(disk.clone()), layout()).map_err(|error| error.to_string())?.unwrap();
    let loaded = folder.load(&mut transcript, cut, &0.into()).map_err(|error| error.to_string())?;
    Ok((transcript.0, loaded))
}

#[test]
fn a_tail_torn_anywhere_is_cut_and_kept_and_a_transaction_goes_whole() {
    let good = commands(&["SELECT 3", "SET a 1"]);
    for tail in [&["SET b *1\r\n$4\r\nPING\r\n"][..], &["MULTI", "SET b 2", "#TS:1", "SET c 3", "EXEC"], &["#TS:17"]] {
        let tail = commands(tail);
        for (length, zeros) in (1..tail.len()).flat_map(|length| [(length, 0), (length, 5000)]) {
            let torn = [&tail[..length], &vec![0; zeros]].concat();
            let disk = disk_with(&[&good[..], &torn].concat(), b"");
            assert!(load(&disk, false).unwrap_err().contains(&format!("offset {}", good.len())));
            let (transcript, loaded) = load(&disk, true).unwrap();
            assert_eq!(transcript, ["3 SET a 1"]);
            assert_eq!((disk.get(FIRST), disk.get(loaded.cut.unwrap().kept_in.unwrap())), (good.clone(), torn));
        }
    }
}

#[test]
fn damage_before_the_tail_stops_the_start_with_its_offset_and_changes_nothing() {
    let (before, after) = (commands(&["SET a 1"]), commands(&["SET b 2", "SET c 3"]));
    let damages: [&[u8]; 6] =
        [b"SET x 1\r\n", b"*0\r\n", b"*1\r\n$3\r\nPING\r\n", b"*1\r\n$400\r\nPING\r\n", &[0; 64], &commands(&["NOPE"])];
    for damage in damages {
        let file = [&before, damage, &after].concat();
        let disk = disk_with(b"", &file);
        let error = load(&disk, true).unwrap_err();
        assert!(error.starts_with(SECOND) && error.contains(&format!("offset {}", before.len())), "{error}");
        assert_eq!(disk.get(SECOND), file);
    }
    assert!(load(&disk_with(&before[..9], &after), true).unwrap_err().contains("ends early, but is not the last"));
}

#[test]
fn a_missing_part_or_manifest_stops_the_start() {
    for (missing, error) in [(FIRST, "the manifest lists this file"), (MANIFEST, "the manifest is missing")] {
        let disk = disk_with(b"", &commands(&["SET a 1"]));
        disk.remove(missing.as_ref()).unwrap();
        assert!(load(&disk, true).unwrap_err().starts_with(&format!("{missing}: {error}")));
    }
}

#[test]
fn the_position_counts_our_commands_and_is_void_after_those_of_another_server() {
    let (id, counted) = ("f".repeat(40), commands(&["SET a 1", "SELECT 2", "MULTI", "SET b 2", "EXEC"]));
    let ours =
        [commands(&["SELECT 0", &format!("#REPL:{id}:100:0")]), counted.clone(), commands(&["#COUNTED", "#STOPPED"])];
    let (_, loaded) = load(&disk_with(&ours.concat(), b""), true).unwrap();
    assert_eq!(loaded.position, Some(Position { id, offset: 100 + counted.len() as u64, db: 2 }));
    assert!(loaded.stopped_cleanly);

    let (transcript, loaded) = load(&disk_with(&ours.concat(), &commands(&["SELECT 0", "SET c 3"])), true).unwrap();
    assert_eq!(transcript, ["0 SET a 1", "2 SET b 2", "0 SET c 3"]);
    assert_eq!((loaded.position, loaded.stopped_cleanly), (None, false));
}

#[test]
fn a_single_file_with_a_preamble_is_adopted_wherever_a_crash_interrupts_that() {
    let file = [&b"REDIS0003\x00\x01k\x01v\xff"[..], &commands(&["SET a 1"])].concat();
    for operations in 1..20 {
        let disk = FaultyDisk::default();
        disk.put("/data/a", &file);
        disk.append("/data/a".as_ref()).unwrap().sync().unwrap();
        disk.sync_directory("/data".as_ref()).unwrap();
        disk.set_faults(operations.into(), 0, Some(operations));
        let _ = Folder::open(Arc::new(disk.clone()), layout());
        disk.cut_power();
        disk.set_faults(0, 0, None);
        assert_eq!(load(&disk, true).unwrap().0, ["0 SET k v", "0 SET a 1"]);
        assert_eq!(disk.get("/data/aof/a"), file);
    }
}

#[test]
fn a_torn_tail_is_cut_though_the_disk_has_no_room_to_keep_it() {
    let good = commands(&["SET a 1"]);
    let disk = disk_with(&[&good[..], &good[..9]].concat(), b"");
    disk.fill_up();
    let (transcript, loaded) = load(&disk, true).unwrap();
    assert_eq!(transcript, ["0 SET a 1"]);
    assert_eq!((disk.get(FIRST), loaded.cut.unwrap().kept_in), (good, None));
    assert_eq!(disk.list("/data/aof".as_ref()).unwrap(), ["a.1.incr.aof", "a.2.incr.aof", "a.manifest"]);
}
