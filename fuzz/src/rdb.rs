//! RDB files and `RESTORE` payloads. A value that is accepted must stand up to the commands of its type.

use slotwise_persistence::rdb::{Dialect, ReadOptions, Reader, WriteOptions, Writer, dump};
use slotwise_store::{Entry, Kind};

use crate::keyspace::{Data, thresholds};

/// The version and checksum at the end of a payload.
const FOOTER: usize = 10;

fn exercises(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "PFCOUNT k\nPFADD k a\nINCR k\nAPPEND k a",
        Kind::List => "LRANGE k 0 -1\nLINSERT k BEFORE a b\nLREM k 0 a\nRPOP k 2\nLPUSH k a",
        Kind::Set => "SMEMBERS k\nSADD k 5\nSREM k 1\nSPOP k 2\nSADD k a",
        Kind::SortedSet => "ZRANGE k 0 -1 WITHSCORES\nZINCRBY k 1 a\nGEOPOS k b\nZPOPMIN k\nZREMRANGEBYRANK k 0 1",
        Kind::Hash => "HGETALL k\nHTTL k FIELDS 1 a\nHINCRBY k a 1\nHDEL k b\nHRANDFIELD k 2",
        Kind::Stream => {
            "XINFO STREAM k FULL\nXINFO GROUPS k\nXINFO CONSUMERS k group\nXPENDING k group - + 9\nXREVRANGE k + -\n\
             XREADGROUP GROUP group consumer STREAMS k >\nXREADGROUP GROUP group consumer STREAMS k 0\n\
             XAUTOCLAIM k group other 0 0\nXADD k * a 1\nXDEL k 1-1\nXTRIM k MAXLEN 1\nXGROUP DELCONSUMER k group other"
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (entries, mut file) = (Data::sample().entries(), Vec::new());
    let mut writer = Writer::new(&mut file, true, &WriteOptions::default());
    writer.function(b"#!lua name=a").and_then(|()| writer.aux("repl-offset", b"7")).expect("memory takes it");
    entries
        .iter()
        .try_for_each(|entry| writer.entry(0, entry))
        .and_then(|()| writer.finish())
        .expect("memory takes it");
    let payloads = entries.iter().filter_map(|entry| dump::of_entry(entry, true, Dialect::default()).ok());
    payloads.chain([file]).collect()
}

/// What the node writes, it must read.
pub fn check_round_trip(entry: &Entry) {
    let payload = dump::of_entry(entry, true, Dialect::default()).expect("any value can be written");
    let read = dump::to_entry(&payload, b"k", None, &thresholds(), |_| true).expect("a payload of our own is sound");
    assert_eq!((read.kind(), read.string()), (entry.kind(), entry.string()));
}

fn exercise(entry: &Entry) {
    check_round_trip(entry);
    let data = Data::empty();
    data.insert(entry.copy(b"k", entry.deadline()));
    assert!(data.run(b"TTL k\nPERSIST k") && data.run(exercises(entry.kind()).as_bytes()));
    data.entries().iter().for_each(check_round_trip);
}

fn check_file(mut input: &[u8]) -> Option<()> {
    let options = ReadOptions { checksum: false, thresholds: thresholds(), ..ReadOptions::default() };
    let mut reader = Reader::new(&mut input, &options).ok()?;
    while let Some((_, entry)) = reader.next_key().ok()? {
        exercise(&entry);
    }
    reader.summary().position();
    Some(())
}

/// Anyone can compute a checksum, so it is made right.
fn check_payload(input: &[u8]) -> Option<()> {
    let mut payload = input.get(..input.len().checked_sub(FOOTER)? + 2)?.to_vec();
    payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    _ = dump::to_functions(&payload);
    dump::to_entry(&payload, b"k", None, &thresholds(), |_| true).ok().map(|entry| exercise(&entry))
}

pub fn check(input: &[u8]) -> bool {
    check_file(input).or_else(|| check_payload(input)).is_some()
}
