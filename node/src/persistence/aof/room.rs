//! What the AOF tells the volume's watcher, and its way out when no new base fits beside the old files.
//!
//! The only way then is to remove the old files first. A crash before the new base is written finds an empty node, so
//! that is allowed in two cases only:
//!
//! - The node *is* empty, as after `FLUSHALL`. Removing the manifest then makes the flush durable, and takes no room.
//! - The node is a follower whose link is up, so its primary has all that it has. Until the new base is written it is
//!   no complete copy and vouches for no write, as after a full sync.
//!
//! A primary that has data never gives up its files.

use std::io;
use std::time::{Duration, Instant};

use slotwise_persistence::aof::Folder;
use slotwise_replication::Offset;
use tracing::warn;

use super::{Aof, layout};
use crate::conditions::Conditions;
use crate::server::Server;

/// The longest pause after a failure, for a rewrite that is to make room.
pub(super) const MAX_PAUSE_FOR_ROOM: Duration = Duration::from_secs(30);

/// How long a new base waits for the room of the files that were removed for it.
const LONGEST_RELEASE: Duration = Duration::from_secs(2);
/// With less than this free, only the small files have gone.
const LEAST_RELEASED: u64 = 64 << 10;

/// The AOF at one moment.
pub(in crate::persistence) struct Outlook {
    /// How much of the log has reached the files.
    pub written: Offset,
    /// While a rewrite runs, the bytes that were logged since its snapshot.
    pub rewriting: Option<u64>,
    pub is_backing_off: bool,
    pub is_failing: bool,
    /// It fails because the volume is full.
    pub lacks_room: bool,
    rewrites: u64,
}

pub(in crate::persistence) fn follows_live_primary(conditions: Conditions) -> bool {
    conditions.contains(Conditions::FOLLOWER) && !conditions.intersects(Conditions::LINK_DOWN | Conditions::LOADING)
}

impl Aof {
    pub(in crate::persistence) fn outlook(&self, server: &Server) -> Outlook {
        let state = self.state.lock();
        let rewrites = &state.rewrites;
        let written = state.tail.as_ref().map_or(server.log.end(), |tail| Offset(tail.appender.written()));
        let logged = rewrites.snapshot.map_or(0, |(_, offset)| written.0.saturating_sub(offset.0));
        Outlook {
            written,
            rewriting: rewrites.runs.is_running().then_some(logged),
            is_backing_off: !rewrites.has_paused(MAX_PAUSE_FOR_ROOM),
            is_failing: state.failure.is_some(),
            lacks_room: state.lacks_room(),
            rewrites: rewrites.runs.count,
        }
    }

    /// Has a rewrite start, unless one has run since the outlook that it was decided on.
    pub(in crate::persistence) fn rewrite_for_room(&self, outlook: &Outlook) {
        let rewrites = &mut self.state.lock().rewrites;
        if outlook.rewriting.is_none() && !outlook.is_backing_off && rewrites.runs.count == outlook.rewrites {
            rewrites.is_requested = true;
            self.wake_rewriter.notify_one();
        }
    }

    /// Ends the pause after a failed rewrite.
    pub(in crate::persistence) fn retry_rewrite(&self) {
        self.state.lock().rewrites.retry_now();
    }

    /// A flush is running, and holds the store. If its record may find no room, its reply waits for a rewrite.
    pub fn note_flush(&self, server: &Server) {
        if !server.conditions.get().intersects(Conditions::VOLUME_FULL | Conditions::AOF_FAILING) {
            return;
        }
        let mut state = self.state.lock();
        if state.is_on && (state.lacks_room() || server.persistence.volume.plan().is_exhausted) {
            state.rewrites.is_requested = true;
            state.awaits_rewrite = true;
            self.publish(server, &state);
            self.wake_rewriter.notify_one();
        }
    }

    /// Comes before each rewrite. If the AOF is stuck for want of room, it is given up for one that is written from
    /// memory, since the old increment could never be completed.
    pub(super) fn make_way(&self, server: &Server) -> io::Result<()> {
        let plan = server.persistence.volume.plan();
        if !plan.is_exhausted && !self.state.lock().lacks_room() {
            return Ok(());
        }
        let mut access = server.store.access();
        access.lock_all();
        let mut is_empty = server.scripting.library_sources().is_empty();
        access.each_part(|part| is_empty &= part.dbs().all(|(_, db)| db.stats().keys == 0));
        let conditions = server.conditions.get();
        let mut state = self.state.lock();
        if !state.is_on || conditions.contains(Conditions::LOADING) {
            return Ok(());
        }
        let fits = plan.snapshot_fits && state.rewrites.runs.failures_in_a_row == 0;
        let helps = plan.fits_in_place_of_aof && (plan.has_gain || state.lacks_base());
        let discards = !fits && (is_empty || (follows_live_primary(conditions) && helps));
        if discards || (fits && state.lacks_room()) {
            // The failure stands until the new base is listed, so nothing is acknowledged that no file holds.
            self.fail(&mut state, &io::ErrorKind::StorageFull.into());
            self.abandon(&mut state);
            self.publish(server, &state);
        }
        drop(state);
        drop(access);
        if discards {
            warn!("The volume has no room for a second base, so the AOF is removed before it is written anew");
            Folder::new(server.persistence.disk.clone(), layout(&server.live().config)).discard()?;
            // A sync that is still under way keeps the old increment open, and its blocks are free only after that.
            let began = Instant::now();
            while server.persistence.volume.files.usage().free < LEAST_RELEASED && began.elapsed() < LONGEST_RELEASE {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    }
}
