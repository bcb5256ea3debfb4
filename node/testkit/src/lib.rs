//! Starts nodes and their peers for tests, and talks to them. Everything here panics on failure.

mod certificates;
mod cgroup;
mod client;
pub mod cluster;
mod namespace;
mod network;
mod node;
mod port;
mod power;
mod process;
mod relay;
mod volume;

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

pub use certificates::{Authority, Issued};
pub use cgroup::MemoryCgroup;
pub use client::{Client, render};
pub use network::{Cut, Host, Network};
pub use node::{Node, Program};
pub use port::Port;
pub use power::PowerSupply;
pub use process::Process;
pub use relay::Relay;
pub use slotwise_protocol::resp::Frame;
pub use volume::{FileSystem, SmallVolume};

/// Long enough for a busy machine. Nothing waits this long unless it is going to fail.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Whether the long forms of tests are wanted.
pub fn is_soak() -> bool {
    std::env::var_os("SLOTWISE_SOAK").is_some_and(|value| value == "1")
}

/// Says that the calling test cannot run here. Unlike `eprintln!`, this is shown for a test that passes.
pub fn report_skip(reason: &str) {
    _ = writeln!(io::stderr(), "SKIPPED {}: {reason}", std::thread::current().name().unwrap_or("test"));
}

/// The next connection to a server that the test plays. Neither this nor a read from it waits for ever.
#[track_caller]
pub fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = wait_for("the node connects", || listener.accept().ok());
    stream.set_nonblocking(false).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Watches for something that need not happen, or must not, and says whether it did within this time.
pub fn happens_within(time: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    loop {
        let is_last_look = start.elapsed() >= time;
        if holds() {
            return true;
        } else if is_last_look {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}
