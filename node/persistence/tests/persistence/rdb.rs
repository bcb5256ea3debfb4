//! Our own RDB data and payloads: they come back whole, and damage is an error.

use std::io::{BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use fastrand::Rng;
use slotwise_persistence::rdb::{Dialect, Image, Position, ReadOptions, Reader, WriteOptions, dump};
use slotwise_store::{Entry, Key, Store, Thresholds, Usage};

use crate::data::*;

#[test]
fn every_type_comes_back_in_the_lowest_version_that_holds_it() {
    for (field_deadlines, dialect, header) in [
        (false, Dialect::Redis, "REDIS0010"),
        (true, Dialect::Valkey, "VALKEY080"),
        (true, Dialect::Redis, "REDIS0012"),
    ] {
        let store = random_store(&mut Rng::with_seed(1), 400, field_deadlines);
        let position = Position { id: "a".repeat(40), offset: 1 << 40, db: 2 };
        let mut image = image(&store);
        (image.position, image.functions) = (Some(position.clone()), vec![b"#!lua name=one".to_vec()]);
        let file = save(image, &WriteOptions { dialect, ..WriteOptions::default() });
        assert!(file.starts_with(header.as_bytes()));
        let (loaded, summary) = load(&file).unwrap();
        assert_eq!(contents(&mut loaded.access()), contents(&mut store.access()));
        assert_eq!((summary.position(), summary.keys, summary.length), (Some(position), 400, file.len() as u64));
        assert_eq!(summary.functions, [b"#!lua name=one"]);
    }
}

#[test]
fn a_payload_comes_back_in_either_dialect() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..300 {
        let entry = random_entry(b"key", &mut rng, true);
        let payload =
            dump::of_entry(&entry, rng.bool(), rng.choice([Dialect::Redis, Dialect::Valkey]).unwrap()).unwrap();
        let restored = dump::to_entry(&payload, b"key", entry.deadline(), &Thresholds::default(), |_| true).unwrap();
        assert_eq!(describe(&restored), describe(&entry));
    }
    assert_eq!(dump::to_functions(&dump::of_functions(&["one", "two"])).unwrap(), [b"one", b"two"]);
}

#[test]
fn the_reader_leaves_what_follows_the_data_however_it_arrives() {
    let store = random_store(&mut Rng::with_seed(3), 50, true);
    let stream = [&save(image(&store), &WriteOptions::default())[..], b"the rest"].concat();
    for capacity in [1, 7, 4096] {
        let (mut source, loaded) = (BufReader::with_capacity(capacity, &stream[..]), Store::new(2));
        Reader::new(&mut source, &ReadOptions::default()).unwrap().load(&loaded, &mut |_, _| true).unwrap();
        assert_eq!(contents(&mut loaded.access()), contents(&mut store.access()));
        assert_eq!(source.bytes().map(Result::unwrap).collect::<Vec<_>>(), b"the rest");
    }
}

#[test]
fn a_string_of_many_buffers_and_its_idle_time_come_back() {
    let (mut rng, store, key) = (Rng::with_seed(4), Arc::new(Store::new(1)), Key::new(b"large"));
    let string: Vec<_> = (0..1_500_000).map(|at| if at % 9000 < 4000 { rng.u8(..) } else { 0 }).collect();
    let mut entry = Entry::with_string(key.bytes, &string, None);
    Usage::set_idle_seconds(&mut entry, 77, 1_000_000);
    store.access().focus(key.slot).db_or_new(0).insert(key, entry);
    for compress in [false, true] {
        let options = WriteOptions { compress, usage: Some((Usage::Recency, 1_000_000)), ..WriteOptions::default() };
        let file = save(image(&store), &options);
        assert_eq!(file.len() < string.len(), compress);
        let options = ReadOptions { now: 9_000_000, ..ReadOptions::default() };
        let (_, entry) = Reader::new(&mut &file[..], &options).unwrap().next_key().unwrap().unwrap();
        assert!(entry.string() == Some(&string));
        assert_eq!(Usage::idle_seconds(&entry, options.now), 77);
    }
}

pub fn read_through(mut file: &[u8], checksum: bool) -> Result<(), String> {
    let options = ReadOptions { checksum, ..ReadOptions::default() };
    let mut reader = Reader::new(&mut file, &options).map_err(|error| error.to_string())?;
    while let Some((_, entry)) = reader.next_key().map_err(|error| error.to_string())? {
        // Whatever is accepted must be fit to be saved and loaded again.
        let payload = dump::of_entry(&entry, false, Dialect::Valkey).unwrap();
        dump::to_entry(&payload, b"", None, &options.thresholds, |_| true).unwrap();
    }
    Ok(())
}

#[test]
fn any_cut_or_changed_byte_is_noticed() {
    let mut rng = Rng::with_seed(5);
    let file = save(image(&random_store(&mut rng, 14, true)), &WriteOptions::default());
    for _ in 0..400 {
        let (at, mut changed) = (rng.usize(9..file.len()), file.clone());
        assert_eq!(read_through(&file[..at], true), Err(format!("the data ends too early, at offset {at}")));
        changed[at] ^= rng.u8(1..);
        assert!(read_through(&changed, true).is_err(), "a change at {at}");
    }
}

#[test]
fn refusals_name_their_cause() {
    let error = |body: &[u8]| load(body).unwrap_err().to_string();
    assert_eq!(error(b"hello, world"), "this is not RDB data, at offset 0");
    assert_eq!(error(b"REDIS0013\xff"), "RDB version 13 is not supported (1 to 12 and 80 are), at offset 0");
    assert!(error(b"REDIS0009\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03").contains("the module 'ReJSON-RL'"));
    assert!(error(b"REDIS0003\xfe\x10\x00\x01k\x01v\xff").contains("keys of database 16"));
    assert!(error(b"REDIS0003\x00\x01k\x01v\x00\x01k\x01w\xff").contains("the key 'k' appears twice"));
    assert!(error(b"REDIS0003\x02\x01k\x02\x01m\x01m\xff").contains("a set has a member twice"));
    assert!(error(b"REDIS0011\x16\x01k\x00\xff").contains("unknown type or opcode 22"));
    for endless in [&b"\x00"[..], b"\x01", b"\x04", b"\x05", b"\x12", b"\x13"] {
        let file = [b"REDIS0010", endless, b"\x01k\x81\x7f\xff\xff\xff\xff\xff\xff\xff"].concat();
        assert_eq!(error(&file), "the data ends too early, at offset 21");
    }
}

fn write_at_random(store: &Store, rng: &mut Rng) {
    let (name, db, mut access) = (rng.u16(..600).to_string(), rng.usize(..3), store.access());
    let key = Key::new(name.as_bytes());
    match rng.u16(..4000) {
        0 => {
            access.lock_all();
            access.flush(Some(db));
        }
        1..5 => {
            access.lock_all();
            access.swap(db, 1);
        }
        5..300 => drop(access.focus(key.slot).db_or_new(db).remove(key)),
        300..1200 => drop(access.focus(key.slot).db_or_new(db).insert(key, random_entry(key.bytes, rng, true))),
        _ => drop(access.focus(key.slot).db_or_new(db).edit(key, |entry| change(entry, rng, true))),
    }
}

#[test]
fn a_snapshot_under_writes_of_all_types_on_several_threads_is_of_one_instant() {
    let store = random_store(&mut Rng::with_seed(6), 600, true);
    let (done, writes) = (AtomicBool::new(false), AtomicUsize::new(0));
    let take = || {
        let mut access = store.access();
        let (image, expected) = (Image::start(&store, &mut access).unwrap(), contents(&mut access));
        access.release();
        let (mut file, mut wanted) = (Vec::new(), writes.load(Ordering::Relaxed));
        // However the threads are scheduled, the writers get at least two turns for each key that is saved.
        let mut let_writers_run = || {
            wanted += 2;
            while writes.load(Ordering::Relaxed) < wanted {
                std::thread::yield_now();
            }
            Ok(())
        };
        image.write(&mut file, &WriteOptions::default(), &mut let_writers_run).unwrap();
        (file, expected)
    };
    let taken: Vec<_> = std::thread::scope(|scope| {
        for seed in 0..3 {
            let (mut rng, store, done, writes) = (Rng::with_seed(seed), &store, &done, &writes);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    write_at_random(store, &mut rng);
                    writes.fetch_add(1, Ordering::Relaxed);
                    std::thread::yield_now();
                }
            });
        }
        let takers = [(); 2].map(|()| scope.spawn(|| [(); 3].map(|()| take()))).map(|taker| taker.join());
        done.store(true, Ordering::Relaxed);
        takers.into_iter().flat_map(Result::unwrap).collect()
    });
    for (file, expected) in taken {
        assert!(contents(&mut load(&file).unwrap().0.access()) == expected);
    }
}
