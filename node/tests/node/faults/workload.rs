//! Clients that append to lists and read them, and record all that they see.
//!
//! Each node has a writer and a reader that never leave it, on a host that no cut affects. So whenever a node would
//! wrongly take a write or show one, somebody is there to ask.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use slotwise_protocol::Slot;
use slotwise_testkit::cluster::key_in;
use slotwise_testkit::{Client, Frame, Host, render, wait_until};

use super::history::{Event, Observation, Value};

/// Few lists are in use at a time, so that a reader soon meets a write that is not yet safe.
const LISTS: usize = 12;
/// After this many acknowledged appends new lists are begun, which keeps reads short.
const GENERATION: u64 = 400;
const PAUSE: Duration = Duration::from_millis(4);
/// The errors which promise that the command had no effect.
const REFUSALS: [&str; 8] =
    ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "READONLY", "MASTERDOWN", "NOREPLICAS"];

/// The slots that hold the lists, spread evenly.
pub fn busy_slots() -> Vec<Slot> {
    (0..LISTS).map(|list| Slot::new((2 * list + 1) * Slot::COUNT / (2 * LISTS)).unwrap()).collect()
}

struct Shared {
    began: Instant,
    tags: Vec<String>,
    stopped: AtomicBool,
    values: AtomicU64,
    acknowledged: AtomicU64,
}

/// The clients stop when it is dropped.
pub struct Workload {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Vec<Event>>>,
}

impl Workload {
    pub fn start(home: &Host, servers: &[Host], seed: u64, began: Instant) -> Self {
        let tags = busy_slots().iter().map(|slot| key_in(slot.number())).collect();
        let shared = Arc::new(Shared { began, tags, stopped: false.into(), values: 0.into(), acknowledged: 0.into() });
        let (mut rng, mut clients) = (fastrand::Rng::with_seed(seed), Vec::new());
        for (node, server) in servers.iter().enumerate() {
            for writes in [true, false] {
                let visitor = Visitor { shared: shared.clone(), rng: rng.fork(), node, writes, events: Vec::new() };
                let (home, server) = (home.clone(), server.clone());
                clients.push(std::thread::spawn(move || visitor.run(&home, &server)));
            }
        }
        Self { shared, clients }
    }

    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.shared.acknowledged.load(Relaxed) + 5 * LISTS as u64;
        wait_until("writes go on", || self.shared.acknowledged.load(Relaxed) >= goal);
    }

    pub fn finish(mut self) -> Vec<Event> {
        self.shared.stopped.store(true, Relaxed);
        let mut events: Vec<_> = self.clients.drain(..).flat_map(|client| client.join().unwrap()).collect();
        events.sort_by_key(|event| event.time);
        events
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Relaxed);
    }
}

struct Visitor {
    shared: Arc<Shared>,
    rng: fastrand::Rng,
    node: usize,
    writes: bool,
    events: Vec<Event>,
}

impl Visitor {
    fn run(mut self, home: &Host, server: &Host) -> Vec<Event> {
        let connect = || {
            let mut client = home.connect(server).ok()?;
            (render(&client.call(&["READONLY"]).ok()?) == "OK").then_some(client)
        };
        let mut connection = None;
        while !self.shared.stopped.load(Relaxed) {
            connection = connection.or_else(connect).and_then(|client| self.exchange(client));
            sleep(if connection.is_some() { PAUSE } else { 5 * PAUSE });
        }
        self.events
    }

    /// Sends a short pipeline. Gives the connection back unless it has failed.
    fn exchange(&mut self, mut client: Client) -> Option<Client> {
        let generation = self.shared.acknowledged.load(Relaxed) / GENERATION;
        let sent = self.shared.began.elapsed();
        let (mut requests, mut is_open) = (Vec::new(), true);
        for _ in 0..self.rng.usize(1..=3) {
            let key = format!("{{{}}}{generation}", self.shared.tags[self.rng.usize(..LISTS)]);
            let value = (self.writes && self.rng.usize(..5) > 0).then(|| self.shared.values.fetch_add(1, Relaxed));
            is_open &= match value {
                Some(value) => client.write(&["RPUSH", &key, &value.to_string()]).is_ok(),
                None => client.write(&["LRANGE", &key, "0", "-1"]).is_ok(),
            };
            requests.push((key, value));
        }
        for (key, value) in requests {
            let reply = is_open.then(|| client.read().ok()).flatten();
            is_open = reply.is_some();
            if let Some(observation) = self.interpret(value, reply) {
                self.events.push(Event { sent, time: self.shared.began.elapsed(), node: self.node, key, observation });
            }
        }
        is_open.then_some(client)
    }

    fn interpret(&self, appended: Option<Value>, reply: Option<Frame>) -> Option<Observation> {
        let is_refusal = |error: &str| REFUSALS.contains(&error.split(' ').next().unwrap());
        match (appended, reply) {
            (Some(value), Some(Frame::Integer(length))) => {
                self.shared.acknowledged.fetch_add(1, Relaxed);
                Some(Observation::Acknowledged(value, length.try_into().unwrap()))
            }
            (None, Some(list @ Frame::Array(_))) => Some(Observation::Read(values_of(&list))),
            (_, Some(Frame::Error(error))) if is_refusal(&error) => appended.map(Observation::Refused),
            (_, None) => appended.map(Observation::Unanswered),
            (_, Some(reply)) => panic!("node {} answered {}", self.node, render(&reply)),
        }
    }
}

#[track_caller]
pub fn values_of(list: &Frame) -> Vec<Value> {
    let Frame::Array(items) = list else { panic!("{} is no list", render(list)) };
    items.iter().map(|item| render(item).parse().unwrap()).collect()
}
