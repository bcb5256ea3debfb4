//! The one way by which keys come in from outside: from a file, a full sync, a restore or a slot move.
//!
//! A large value comes in pieces of about a megabyte, and the memory for each is asked for before it is taken. No key
//! is evicted for it: data that does not fit fails with the numbers. There are three destinations:
//!
//! - nowhere ([`check`]), to learn whether data loads and fits while the old data is still held;
//! - a store of its own ([`load`]), which then takes the place of the node's;
//! - the live store ([`Intake`]), through commands, so that the keys reach the AOF and the followers.

use std::io::BufRead;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, bail, ensure};
use slotwise_persistence::rdb::{Fault, ReadError, Reader, Summary};
use slotwise_store::{Store, Value};

use crate::conditions::Conditions;
use crate::memory::budget;
use crate::persistence::image;
use crate::persistence::volume::DataFit;
use crate::server::Server;

/// Reads RDB data and keeps none of it. It fails if the data is damaged, or would not fit in place of the present.
pub fn check(server: &Server, source: &mut dyn BufRead) -> Result<Summary, String> {
    let mut bytes = 0;
    let mut read = || {
        let mut reader = Reader::new(source, &image::read_options(server))?;
        loop {
            let mut drop_piece = |_, _: &_, value: &mut Value| {
                bytes += value.take().memory();
                Ok(())
            };
            match reader.next_in_pieces(&mut drop_piece)? {
                Some((_, entry)) => bytes += entry.memory(),
                None => return Ok(reader.summary().clone()),
            }
        }
    };
    let summary = read().map_err(|error| explain(server, error))?;
    match budget::limit() {
        Some(limit) if bytes as u64 > budget::most_loaded() => Err(too_large(limit, &format!("{bytes} bytes"))),
        _ => Ok(summary),
    }
}

/// Reads RDB data into a store of its own.
pub fn load(server: &Server, source: &mut dyn BufRead) -> Result<(Store, Summary), String> {
    let (store, delay) = (Store::new(server.workers.len()), server.live().config.key_load_delay);
    let mut keep = |_, _: &_| {
        image::pause(delay, || true);
        true
    };
    let loaded = Reader::new(source, &image::read_options(server)).and_then(|reader| reader.load(&store, &mut keep));
    Ok((store, loaded.map_err(|error| explain(server, error))?))
}

/// For the commands of an AOF, which cannot ask beforehand.
#[inline]
pub fn check_replayed() -> Result<(), String> {
    let fits = !budget::is_exhausted() || budget::await_room(0);
    if fits { Ok(()) } else { Err(too_large(budget::limit().unwrap_or(0), "more")) }
}

pub fn explain(server: &Server, error: ReadError) -> String {
    match error.fault {
        Fault::Database { .. } if server.live().config.cluster_enabled => format!("{error}: a cluster has no other"),
        Fault::Database { .. } => format!("{error}: raise the setting databases"),
        Fault::NoMemory => too_large(budget::limit().unwrap_or(0), "more"),
        _ => error.to_string(),
    }
}

/// The operator looks for its first words in a pod's last output.
fn too_large(limit: u64, needed: &str) -> String {
    let most = budget::most_loaded();
    format!("the data does not fit the memory limit of {limit} bytes, which has room for {most}: it takes {needed}")
}

/// How many restores are under way. No key is evicted meanwhile.
#[derive(Debug, Default)]
pub struct Restores(AtomicUsize);

impl Restores {
    pub fn is_any_running(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

/// Keys on their way into the live store.
pub struct Intake {
    server: &'static Server,
    /// For a restore, the size of its largest key so far.
    largest_key: Option<u64>,
    memory_wait: budget::Wait,
}

impl Intake {
    pub fn for_move(server: &'static Server) -> Self {
        Self { server, largest_key: None, memory_wait: budget::Wait::default() }
    }

    /// A full node is over `maxmemory` by its last write, and its backup must fit an equal node. That key may come
    /// first here, so a restore may pass `maxmemory` by its largest key, and by a little for tables that grew
    /// otherwise.
    pub fn for_restore(server: &'static Server) -> Self {
        server.restores.0.fetch_add(1, Relaxed);
        Self { server, largest_key: Some(0), memory_wait: budget::Wait::default() }
    }

    /// The key that is coming in has reached this size.
    pub fn note_key(&mut self, bytes: usize) {
        self.largest_key = self.largest_key.map(|largest| largest.max(bytes as u64));
    }

    /// Says whether the next piece may be added now, and otherwise it is to be asked again in a moment.
    /// `large_bytes` are those of its large strings, which a move counts beforehand.
    pub fn admit(&mut self, large_bytes: usize) -> Result<bool> {
        let (server, volume) = (self.server, &self.server.persistence.volume);
        let (data, limit) = (server.counted_bytes() + large_bytes as u64, server.data_limit(&server.live().config));
        let allowed = limit + self.largest_key.map_or(0, |largest| largest + limit / 64);
        if limit > 0 && data > allowed {
            let during = if self.largest_key.is_some() { "a restore" } else { "slot import" };
            bail!("Ran out of memory (OOM) during {during}: {data} bytes of data are over the limit of {limit}");
        }
        // While the volume still has room to delete what has arrived.
        ensure!(!server.conditions.get().contains(Conditions::VOLUME_FULL), "Its volume is full");
        let fit = volume.data_fit(server);
        if let Some(refusal) = (fit == DataFit::TooLarge).then(|| volume.data_refusal(server)).flatten() {
            bail!("The keys do not fit its volume: {refusal}");
        }
        if budget::is_exhausted() {
            ensure!(self.memory_wait.goes_on(server, 0), budget::refusal(server, "the next key", 0));
            return Ok(false);
        }
        self.memory_wait.end();
        Ok(fit != DataFit::Unknown && !server.store.is_congested())
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if self.largest_key.is_some() {
            self.server.restores.0.fetch_sub(1, Relaxed);
        }
    }
}
