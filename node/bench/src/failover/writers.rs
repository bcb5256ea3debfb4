//! A client that writes to one shard through a fault.
//!
//! It keeps a connection to each node of the shard and tries both all the time. So a gap between its acknowledged
//! writes is time in which no node took any, and owes nothing to a client library's timeouts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use slotwise_testkit::{Client, Frame, Host, wait_until};

/// A key of the first shard: a set, to which each write adds a new number.
pub const KEY: &str = "b";
const RETRY: Duration = Duration::from_millis(1);

pub struct Write {
    pub member: u64,
    pub acknowledged: Instant,
}

#[derive(Default)]
struct Shared {
    stopped: AtomicBool,
    members: AtomicU64,
    /// Acknowledged by the primary and by its follower.
    counts: [AtomicU64; 2],
}

/// They stop when it is dropped.
pub struct Writers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Vec<Write>>>,
}

impl Writers {
    pub fn start(home: &Host, shard: [Host; 2]) -> Self {
        let shared = Arc::<Shared>::default();
        let start = |(place, server)| {
            let (shared, home) = (shared.clone(), home.clone());
            std::thread::spawn(move || write_to(&home, &server, &shared, place))
        };
        Self { threads: shard.into_iter().enumerate().map(start).collect(), shared }
    }

    /// Waits until the primary (0) or its follower (1) has acknowledged some more writes.
    #[track_caller]
    pub fn await_writes_on(&self, place: usize) {
        let count = || self.shared.counts[place].load(Relaxed);
        let goal = count() + 200;
        wait_until("writes are acknowledged", || count() >= goal);
    }

    /// All acknowledged writes, in order of time.
    pub fn finish(mut self) -> Vec<Write> {
        self.shared.stopped.store(true, Relaxed);
        let mut writes: Vec<_> = self.threads.drain(..).flat_map(|thread| thread.join().unwrap()).collect();
        writes.sort_by_key(|write| write.acknowledged);
        writes
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Relaxed);
    }
}

fn write_to(home: &Host, server: &Host, shared: &Shared, place: usize) -> Vec<Write> {
    let (mut writes, mut connection) = (Vec::new(), None::<Client>);
    while !shared.stopped.load(Relaxed) {
        connection = connection.or_else(|| home.connect(server).ok());
        let member = shared.members.fetch_add(1, Relaxed);
        match connection.as_mut().map(|client| client.call(&["SADD", KEY, &member.to_string()])) {
            Some(Ok(Frame::Integer(1))) => {
                writes.push(Write { member, acknowledged: Instant::now() });
                shared.counts[place].fetch_add(1, Relaxed);
            }
            Some(Ok(_)) => sleep(RETRY),
            Some(Err(_)) | None => {
                connection = None;
                sleep(10 * RETRY);
            }
        }
    }
    writes
}
