//! An AOF: its manifest, a byte 0xff, and what each of its parts holds.

use std::io::{self, BufRead, Cursor, Read};
use std::path::Path;
use std::sync::Arc;

use slotwise_persistence::aof::{Folder, Layout, Replay};
use slotwise_persistence::disk::{Disk, File};
use slotwise_persistence::rdb::{ReadOptions, Reader, Summary};
use slotwise_store::DbIndex;

pub fn seeds() -> Vec<Vec<u8>> {
    let manifest =
        "file a.1.base.aof seq 1 type b\n# note\nfile \"a 0\" seq 1 type h\nfile a.1.incr.aof seq 1 type i\n";
    let commands = "*2\r\n$6\r\nSELECT\r\n$1\r\n1\r\n#TS:1700000000\r\n*1\r\n$5\r\nMULTI\r\n\
        *3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n*1\r\n$4\r\nEXEC\r\n";
    let annotated = format!("#REPL:{}:77:0\r\n{commands}#COUNTED\r\n#STOPPED\r\n", "a".repeat(40));
    let snapshot = [b"REDIS0009\xff\0\0\0\0\0\0\0\0", commands.as_bytes()].concat();
    vec![
        [manifest.as_bytes(), b"\xff", annotated.as_bytes()].concat(),
        [&b"file a seq 1 type b\n\xff"[..], &snapshot].concat(),
    ]
}

#[derive(Debug)]
struct ReadOnly {
    manifest: Vec<u8>,
    part: Vec<u8>,
}

impl ReadOnly {
    fn content(&self, path: &Path) -> &[u8] {
        if path.extension().is_some_and(|it| it == "manifest") { &self.manifest } else { &self.part }
    }
}

fn refusal<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for ReadOnly {
    fn read(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        assert_eq!(path.parent(), Some(Path::new("data/aof")), "a manifest names no file outside its folder");
        Ok(Box::new(Cursor::new(self.content(path).to_vec())))
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        Ok(path.starts_with("data/aof").then(|| self.content(path).len() as u64))
    }

    fn list(&self, _: &Path) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn append(&self, _: &Path) -> io::Result<Box<dyn File>> {
        refusal()
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        refusal()
    }

    fn remove(&self, _: &Path) -> io::Result<()> {
        refusal()
    }

    fn create_directory(&self, _: &Path) -> io::Result<()> {
        refusal()
    }

    fn sync_directory(&self, _: &Path) -> io::Result<()> {
        refusal()
    }
}

struct Discard;

impl Replay for Discard {
    fn snapshot(&mut self, source: &mut dyn BufRead) -> Result<Summary, String> {
        let mut reader = Reader::new(source, &ReadOptions::default()).map_err(|error| error.to_string())?;
        while reader.next_key().map_err(|error| error.to_string())?.is_some() {}
        Ok(reader.summary().clone())
    }

    fn command(&mut self, _: DbIndex, args: &[&[u8]]) -> Result<(), String> {
        assert!(!args.is_empty());
        Ok(())
    }
}

pub fn check(input: &[u8]) -> bool {
    let (manifest, part) = crate::split(input, 0xff);
    let disk = Arc::new(ReadOnly { manifest: manifest.into(), part: part.into() });
    let folder = Folder::open(disk, Layout { dir: "data".into(), folder: "aof".into(), name: "a".into() });
    folder.ok().flatten().is_some_and(|folder| folder.load(&mut Discard, false, &Default::default()).is_ok())
}
