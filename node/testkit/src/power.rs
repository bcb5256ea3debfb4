//! Power loss, as it hits a node's AOF. `strace` records which of the node's writes it has really synced.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::Command;

use tempfile::NamedTempFile;

use crate::{Node, report_skip};

/// The tracer runs beside the node, and prints one line, with the file's path, for each call that succeeds.
const STRACE_OPTIONS: [&str; 8] =
    ["-D", "-f", "-qq", "-z", "-y", "-s0", "--trace=write,writev,pwrite64,fsync,fdatasync", "-o"];

#[derive(Debug)]
pub struct PowerSupply {
    trace: NamedTempFile,
}

impl PowerSupply {
    /// Where processes cannot be traced it says that the caller is skipped, and gives none.
    pub fn create() -> Option<Self> {
        let trace = NamedTempFile::new().unwrap();
        let trial = Command::new("strace").args(["-o", "/dev/null", "true"]).output();
        if !trial.is_ok_and(|output| output.status.success()) {
            report_skip("it needs strace, which `make peers` installs, and the right to trace a child process");
            return None;
        }
        Some(Self { trace })
    }

    /// Launches the node on this supply. What its files hold now counts as synced.
    #[track_caller]
    pub fn launch(&self, node: &mut Node) {
        let trace = self.trace.path().to_str().unwrap();
        node.wrapper = ["strace"].into_iter().chain(STRACE_OPTIONS).chain([trace]).map(String::from).collect();
        node.launch();
        node.wrapper.clear();
    }

    /// Kills the node, and takes from each file of its AOF what was appended since that file's last sync. Returns how
    /// many bytes are lost.
    pub fn cut(self, node: &mut Node) -> u64 {
        node.kill();
        let trace = fs::read_to_string(self.trace.path()).unwrap();
        let mut unsynced = BTreeMap::<&str, u64>::new();
        for (call, path, result) in trace.lines().filter_map(parse_call) {
            if call.ends_with("sync") {
                unsynced.remove(path);
            } else if path.contains("/appendonlydir/") {
                *unsynced.entry(path).or_default() += result;
            }
        }
        let mut lost = 0;
        for (path, bytes) in unsynced {
            // A file may have been removed since.
            if let Ok(file) = File::options().write(true).open(path) {
                file.set_len(file.metadata().unwrap().len() - bytes).unwrap();
                lost += bytes;
            }
        }
        lost
    }
}

/// Splits a line such as `71 write(5</dir/file>, ""..., 80) = 80` into the call, the path and the result.
fn parse_call(line: &str) -> Option<(&str, &str, u64)> {
    let (call, arguments) = line.split_once('(')?;
    let (path, _) = arguments.split_once('<')?.1.split_once('>')?;
    let (_, result) = arguments.rsplit_once("= ")?;
    Some((call, path, result.parse().ok()?))
}
