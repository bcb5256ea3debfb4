//! Receiving the primary's data in a full sync.
//!
//! The old data goes only once all the new has arrived and is known to load. Where the old is small, the new is loaded
//! beside it straight from the socket. Otherwise the two might not fit, so the new is checked and spooled first,
//! and the spool is read back once. If it still fails to load, the node goes back to its own files.
//!
//! If the volume has no room for the spool, the transfer is still checked to its end. The next one is then loaded
//! straight from the socket, in place of the old data. The node's own files stay until that has succeeded.

use std::io::{self, BufReader, Cursor, Read};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use slotwise_commands::args::shown;
use slotwise_persistence::rdb::Summary;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_replication::{Framing, Link, Offset, ReplicationId};
use slotwise_store::{DbIndex, Store, reaper};
use tracing::{error, info, warn};

use super::Following;
use super::wire::{TICK, Wire, read_line};
use crate::call::Call;
use crate::client::{Origin, Session};
use crate::conditions::Conditions;
use crate::persistence::{self, image};
use crate::replication::spool::{Appetite, PIECE, Spool};
use crate::replication::{new_id, now, role};
use crate::server::Server;
use crate::{intake, memory};

/// With no more memory in use than this, the new data is loaded beside the old.
const SMALL: u64 = 16 << 20;

/// `unspooled` is what this primary's last transfer held, if that was found to load and did not fit into a spool.
pub(super) fn receive(
    source: &mut BufReader<Wire>,
    id: ReplicationId,
    offset: Offset,
    unspooled: &mut Option<Summary>,
) -> anyhow::Result<()> {
    let following = source.get_ref().following;
    info!("Full resync from the primary: {id}:{offset}");
    following.set_link(Link::Syncing { received: 0, total: None });
    let line = read_line(source)?;
    let framing = Framing::parse(&line).with_context(|| format!("in place of its data it sends {}", shown(&line)))?;
    let total = if let Framing::Sized(length) = framing { Some(length) } else { None };
    following.set_link(Link::Syncing { received: source.buffer().len() as u64, total });
    source.get_mut().is_syncing = true;
    let arrival = Arrival { following, framing, id, offset };
    if memory::used() <= SMALL {
        arrival.load_beside(source)?;
    } else if let Some(checked) = unspooled.take() {
        arrival.load_unspooled(source, &checked)?;
    } else {
        arrival.load_instead(source, unspooled)?;
    }
    source.get_mut().is_syncing = false;
    // So that the RDB file does not keep data that the node has given up.
    persistence::flushing_all(following.server);
    info!("The full sync has finished with success");
    Ok(())
}

struct Arrival<'r> {
    following: Following<'r>,
    framing: Framing,
    id: ReplicationId,
    offset: Offset,
}

impl Arrival<'_> {
    fn load_beside(&self, source: &mut BufReader<Wire>) -> anyhow::Result<()> {
        let server = self.following.server;
        let (store, summary) = persistence::read_snapshot(server, source).map_err(anyhow::Error::msg)?;
        let db = self.check_end(source, &summary)?;
        when_free(source.get_mut(), |call| self.install(call, store, &summary, db))
    }

    fn load_instead(&self, source: &mut BufReader<Wire>, unspooled: &mut Option<Summary>) -> anyhow::Result<()> {
        let server = self.following.server;
        let spool = Arc::new(Spool::new(&server.persistence.volume, Appetite::WholeVolume));
        spool.push(source.buffer())?;
        source.get_mut().copy = Some(spool);
        let summary = intake::check(server, source).map_err(anyhow::Error::msg)?;
        let spool = source.get_mut().copy.take();
        let db = self.check_end(source, &summary)?;
        let Some(spool) = spool else {
            *unspooled = Some(summary);
            bail!("its data loads, but the volume has no room to spool it, so it is asked for again");
        };

        let wire = source.get_mut();
        spool.verify(|| _ = wire.show_life()).context("its data cannot be read back from the temporary file")?;
        when_free(wire, |call| self.discard_old(call, &summary))?;
        // From here on it goes to the end, whatever becomes of the link or the role: this is the only data there is.
        await_freeing(wire);
        server.persistence.loading.begin(summary.length);
        let mut spooled = BufReader::with_capacity(PIECE, Spooled { spool: &spool, piece: Cursor::default(), wire });
        let loaded = persistence::read_snapshot(server, &mut spooled).map_err(anyhow::Error::msg);
        let outcome =
            loaded.and_then(|(store, summary)| exclusively(server, |call| self.install(call, store, &summary, db)));
        end_loading(server, outcome)
    }

    fn load_unspooled(&self, source: &mut BufReader<Wire>, checked: &Summary) -> anyhow::Result<()> {
        let server = self.following.server;
        when_free(source.get_mut(), |call| self.discard_old(call, checked))?;
        await_freeing(source.get_mut());
        server.persistence.loading.begin(checked.length);
        let loaded = persistence::read_snapshot(server, source).map_err(anyhow::Error::msg);
        let outcome = loaded.and_then(|(store, summary)| {
            let db = self.check_end(source, &summary)?;
            exclusively(server, |call| self.install(call, store, &summary, db))
        });
        end_loading(server, outcome)
    }

    /// Checks that the data ends where the primary says, and returns the database that the stream has selected.
    fn check_end(&self, source: &mut impl Read, summary: &Summary) -> anyhow::Result<DbIndex> {
        match self.framing {
            Framing::Sized(length) => {
                ensure!(length == summary.length, "its data has {} bytes, not {length}", summary.length);
            }
            Framing::Marked(mark) => {
                let mut found = [0; ReplicationId::LENGTH];
                source.read_exact(&mut found)?;
                ensure!(found == mark, "its data does not end with the mark that it announced");
            }
        }
        let db = summary.aux("repl-stream-db").and_then(parse_integer).and_then(|db| db.try_into().ok()).unwrap_or(0);
        let databases = image::read_options(self.following.server).databases;
        ensure!(db < databases, "it writes to database {db}, but there are only {databases} here");
        Ok(db)
    }

    /// It takes the new functions already, since those too may fail to load.
    fn discard_old(&self, call: &mut Call, summary: &Summary) -> anyhow::Result<()> {
        let server = call.server;
        // Nothing is saved while data loads, so a crash before the end finds the old files.
        server.conditions.set(Conditions::LOADING, true);
        replace(call, Store::new(server.workers.len()), summary)
            .inspect_err(|_| server.conditions.set(Conditions::LOADING, false))?;
        role::replace_data(server, &mut call.access, 0, |replicator| replicator.discard(new_id()));
        Ok(())
    }

    fn install(&self, call: &mut Call, store: Store, summary: &Summary, db: DbIndex) -> anyhow::Result<()> {
        replace(call, store, summary)?;
        role::replace_data(call.server, &mut call.access, db, |replicator| {
            replicator.install(self.id, self.offset, self.following.role_changes, new_id(), now())
        });
        call.lane.changes.add(summary.keys);
        call.server.persistence.volume.note_snapshot(call.server.store.key_bytes(), summary.length, self.offset);
        Ok(())
    }
}

fn await_freeing(wire: &mut Wire) {
    while reaper::pending() > 0 {
        _ = wire.show_life();
        std::thread::sleep(TICK / 50);
    }
}

fn end_loading(server: &'static Server, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
    if let Err(cause) = &outcome {
        warn!("The primary's data cannot be loaded, so this node reads its own files again: {cause:#}");
        go_back_to_files(server);
    }
    server.conditions.set(Conditions::LOADING, false);
    outcome
}

/// Once loading ends, the files are written anew from memory. So the node must not get that far while it is empty.
fn go_back_to_files(server: &'static Server) {
    match persistence::reload(server) {
        Ok(position) => role::restore_position(server, &mut server.store.access(), position.as_ref()),
        Err(cause) => {
            error!("Exiting, so that the data files stay as they are. They cannot be read: {cause:#}");
            std::process::exit(1);
        }
    }
}

/// After an error the data is as it was.
fn replace(call: &mut Call, store: Store, summary: &Summary) -> anyhow::Result<()> {
    // Those who watch or cache keys are told twice: of the keys that go, and of those that come.
    let announce = |call: &mut Call| call.keyspace(|keyspace, _| keyspace.observer.flushing(keyspace.access, None));
    announce(call);
    persistence::install(call.server, &mut call.access, store, summary).map_err(anyhow::Error::msg)?;
    announce(call);
    call.server.persistence.note_replacement(call.server);
    Ok(())
}

fn exclusively<R>(server: &'static Server, work: impl FnOnce(&mut Call) -> R) -> R {
    let (mut session, mut unused) = (Session::internal(server, Origin::Replay), Reply::default());
    let mut call = Call::new(&mut session, &mut unused);
    call.access.lock_all();
    call.conditions = server.conditions.get();
    let outcome = work(&mut call);
    call.finish();
    outcome
}

/// Does the work under every lock, once writes are not paused, and only if the node still follows this primary.
fn when_free(wire: &mut Wire, work: impl FnOnce(&mut Call) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let (following, mut work) = (wire.following, Some(work));
    loop {
        let outcome = exclusively(following.server, |call| match following.check() {
            Ok(()) => work.take_if(|_| !call.conditions.contains(Conditions::WRITES_PAUSED)).map(|work| work(call)),
            ended => Some(ended),
        });
        if let Some(outcome) = outcome {
            return outcome;
        }
        wire.show_life()?;
        following.within(TICK, following.server.conditions.cleared(Conditions::WRITES_PAUSED));
    }
}

/// Reads a spool back, and meanwhile keeps the link alive.
struct Spooled<'s, 'r> {
    spool: &'s Spool,
    piece: Cursor<Vec<u8>>,
    wire: &'s mut Wire<'r>,
}

impl Read for Spooled<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A link that has failed is noticed afterwards, and then resumes.
        _ = self.wire.show_life();
        if self.piece.position() == self.piece.get_ref().len() as u64 {
            self.spool.pop(self.piece.get_mut())?;
            self.piece.set_position(0);
        }
        let count = self.piece.read(buffer)?;
        let progress = &self.wire.following.server.persistence.loading;
        progress.loaded_bytes.fetch_add(count as u64, std::sync::atomic::Ordering::Relaxed);
        Ok(count)
    }
}
