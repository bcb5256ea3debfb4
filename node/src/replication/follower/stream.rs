//! The link while it is up: reading the stream, and saying how much of it we have.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use slotwise_protocol::resp::{Limits, Protocol, encode_request};
use slotwise_replication::{ALL_COMMITTED, Link, Offset};

use super::apply::{Applier, Garbled};
use super::wire::{HEARTBEAT, Wire};
use crate::client::{Class, Origin, Session};
use crate::clock;
use crate::memory::budget;
use crate::net::Input;

/// How long to wait before asking again whether the stream may be applied.
const BREATHER: Duration = Duration::from_millis(1);

struct Stream<'r> {
    wire: Wire<'r>,
    input: Input,
    applier: Applier<'r>,
    /// What the primary was last told of the AOF.
    reported_synced: Option<Offset>,
    reported_held: Option<Offset>,
}

pub(super) fn follow(mut wire: Wire, unread: Vec<u8>) -> anyhow::Result<Infallible> {
    let (following, server) = (wire.following, wire.following.server);
    following.check()?;
    let mut session = Session::new(server, server.clients.add(Some(wire.ends), wire.descriptor), Origin::Replay);
    (session.class, session.db) = (Class::Primary, server.log.selected());
    wire.client = Some(session.client.clone());
    let applier = Applier::new(following, session);
    let mut stream = Stream { wire, input: Input::new(unread), applier, reported_synced: None, reported_held: None };
    if !stream.wire.tells_commits {
        server.replication.learn_commit(server, ALL_COMMITTED);
    }
    stream.describe();
    following.set_link(Link::Up);
    stream.acknowledge(true)?;
    let mut disk = server.persistence.aof.progress();
    loop {
        let outcome = stream.apply_all();
        server.log_grew();
        outcome?;
        stream.describe();
        let waiting_since = Instant::now();
        loop {
            stream.acknowledge(false)?;
            stream.await_memory()?;
            let has_synced = disk.wait_for(|progress| progress.durability.synced() != stream.reported_synced);
            if stream.wire.receive(stream.input.room(), waiting_since, has_synced)? {
                break;
            }
        }
    }
}

impl Stream<'_> {
    fn apply_all(&mut self) -> anyhow::Result<()> {
        // What the primary has accepted is not refused here for its size.
        while self.input.parse(Limits::Bulk(usize::MAX), usize::MAX).map_err(|cause| Garbled(cause.to_string()))? {
            if !self.applier.apply_batch(&mut self.input)? {
                self.wire.following.server.log_grew();
                self.wire.check()?;
                self.acknowledge(false)?;
                std::thread::sleep(BREATHER);
            }
        }
        Ok(())
    }

    /// Gives relief time to free what the next read takes. That is taken in the end, whether it is free or not.
    fn await_memory(&mut self) -> anyhow::Result<()> {
        let mut wait = budget::Wait::default();
        while self.input.ask_for_room().is_err_and(|lacking| wait.goes_on(self.wire.following.server, lacking)) {
            self.wire.check()?;
            self.acknowledge(false)?;
            std::thread::sleep(budget::RETRY);
        }
        Ok(())
    }

    /// Reports if it was asked to, if the AOF has synced more, if the primary's clients wait for it, and once a second.
    fn acknowledge(&mut self, is_wanted: bool) -> anyhow::Result<()> {
        let server = self.wire.following.server;
        let applied = server.log.end();
        let durability = server.persistence.aof.durability();
        let synced = durability.synced();
        let held = durability.held(applied).filter(|_| self.wire.tells_commits);
        let is_awaited = held != self.reported_held && server.replication.gate.is_limited();
        let is_wanted = is_wanted | is_awaited | std::mem::take(&mut self.applier.is_asked);
        if !is_wanted && synced == self.reported_synced && self.wire.spoke_at.elapsed() < HEARTBEAT {
            return Ok(());
        }
        // Looked at after the offsets were read: after a change of role they count bytes that are not this primary's.
        self.wire.check()?;
        let mut words = vec!["REPLCONF".into(), "ACK".into(), applied.to_string()];
        words.extend(synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        words.extend(held.into_iter().flat_map(|held| ["HELD".into(), held.to_string()]));
        let mut request = Vec::new();
        encode_request(&mut request, &words);
        (self.reported_synced, self.reported_held) = (synced, held);
        self.wire.send(&request)
    }

    fn describe(&self) {
        let session = &self.applier.session;
        let mut status = session.client.status();
        session.describe(&mut status, Protocol::default());
        (status.unread_input, status.input_capacity) = (self.input.unread(), self.input.capacity());
        status.last_active = clock::now();
    }
}
