//! The links on which followers copy their primaries. They carry the bytes, and the real [`Replicator`] decides the
//! rest.

use slotwise_cluster::Millis;
use slotwise_protocol::NodeId;
use slotwise_replication::{Effect, Link, Offset, Progress, ReplicationId, Replicator, Stage, SyncKind};

use crate::data::{Log, Operation};
use crate::network::Host;
use crate::process::{Machine, Process};
use crate::sabotage::Sabotage;
use crate::world::World;

/// `repl-timeout`.
const LINK_TIMEOUT: Millis = 8000;

/// A follower's end of a link.
pub(crate) struct Uplink {
    pub primary: Host,
    serial: u64,
    heard_at: Millis,
    /// The snapshot that is on its way.
    snapshot: Option<Snapshot>,
}

/// A primary's end of a link.
pub(crate) struct Feed {
    follower: Host,
    serial: u64,
    heard_at: Millis,
    pub node: NodeId,
    pub progress: Progress,
}

pub(crate) struct Snapshot {
    id: ReplicationId,
    data: Log,
    role_changes: u64,
    /// When it has arrived, or has been loaded.
    due: Millis,
}

impl World {
    pub(crate) fn fresh_id(&mut self) -> ReplicationId {
        ReplicationId::from_random(std::array::from_fn(|_| self.rng.u8(..)))
    }

    /// Gives a node's replicator an input, with the log's end and a fresh id, and carries out the effects.
    pub(crate) fn change<T>(
        &mut self,
        host: Host,
        input: impl FnOnce(&mut Replicator, Offset, ReplicationId) -> T,
    ) -> T {
        let fresh_id = self.fresh_id();
        let end = self.machines[host].end();
        let Machine { process: Some(process), disk, log, .. } = &mut self.machines[host] else { unreachable!() };
        let role_changes = process.replicator.role_changes();
        let output = input(&mut process.replicator, end, fresh_id);
        if process.replicator.role_changes() != role_changes {
            process.uplink = None;
        }
        for effect in process.replicator.take_effects() {
            match effect {
                Effect::CloseFollowerLinks => process.feeds.clear(),
                Effect::RestartLog(offset) => process.log_start = offset,
                Effect::RewriteAof => disk.rebuild(log, self.now + self.base_time),
                // The id is part of every write to the disk here.
                Effect::RecordId => {}
            }
        }
        self.machines[host].write_aof();
        self.send_replies(host);
        output
    }

    /// What a node's threads for the AOF and for replication do in ten milliseconds.
    pub(crate) fn replicate(&mut self, host: Host) {
        let machine = &mut self.machines[host];
        let Some(process) = machine.process.as_mut().filter(|it| !it.frozen && it.loading_until.is_none()) else {
            return;
        };
        if let Some(snapshot) = process.spool.take_if(|spool| self.now >= spool.due) {
            return self.install(host, snapshot);
        }
        let Some(end) = machine.file_end() else { return };
        machine.disk.tend(end, self.now);
        self.close_dead_feeds(host);
        self.send_replies(host);
        match &self.process(host).uplink {
            None => self.connect_to_primary(host),
            Some(_) => self.receive(host),
        }
    }

    fn process(&mut self, host: Host) -> &mut Process {
        self.machines[host].process.as_mut().expect("it runs")
    }

    /// Whether the other machine answers, if only with a reset.
    fn answers(&self, host: Host, other: Host) -> bool {
        let machine = &self.machines[other];
        self.network.joins(host, other) && !machine.is_dark && !machine.process.as_ref().is_some_and(|it| it.frozen)
    }

    fn close_dead_feeds(&mut self, host: Host) {
        let mut feeds = std::mem::take(&mut self.process(host).feeds);
        feeds.retain(|feed| {
            let uplink = self.machines[feed.follower].process.as_ref().and_then(|process| process.uplink.as_ref());
            if self.answers(host, feed.follower) {
                uplink.is_some_and(|uplink| uplink.serial == feed.serial)
            } else {
                self.now - feed.heard_at < LINK_TIMEOUT
            }
        });
        self.process(host).feeds = feeds;
    }

    fn set_link(&mut self, host: Host, link: Link) {
        self.note(|| format!("{host} link {link:?} at offset {}", self.machines[host].log.end()));
        let now = self.now;
        let process = self.process(host);
        process.replicator.set_link(link, now);
        if link == Link::Down {
            process.uplink = None;
        }
        self.drive(host, |_| ());
    }

    /// The machine that has the primary's address, if it is the primary and takes commands.
    fn find_primary(&self, host: Host) -> Option<Host> {
        let upstream = self.machines[host].process.as_ref()?.replicator.upstream()?;
        let found = self.host_at(&upstream.primary.address.as_ref()?.0).filter(|found| self.answers(host, *found))?;
        let is_primary = upstream.is_answered_by(self.machines[found].id.as_bytes());
        self.machines[found].running().filter(|process| is_primary && !process.is_loading()).map(|_| found)
    }

    fn connect_to_primary(&mut self, host: Host) {
        let Some(primary) = self.find_primary(host) else { return };
        let Ok([follower, source]) = self.machines.get_disjoint_mut([host, primary]) else { return };
        let (Some(asking), Some(asked)) = (&mut follower.process, &mut source.process) else { return };
        let position = asking.replicator.resumable_id(true).map(|id| (id, follower.log.end()));
        let end = source.log.end();
        let backlog = asked.log_start.max(Offset(end.0.saturating_sub(self.backlog)))..=end;
        let is_cleared =
            asked.view.admits_follower(Some(follower.id)) || self.sabotage == Some(Sabotage::SyncFromRestartedPrimary);
        let Ok(kind) = asked.replicator.admit(position, Some(backlog), is_cleared) else { return };

        let id = asked.replicator.history().id();
        let role_changes = asking.replicator.role_changes();
        let is_partial = matches!(kind, SyncKind::Partial(_));
        assert!(!is_partial || follower.log.is_prefix_of(&source.log), "{host} resumes from data that {primary} lacks");
        let snapshot = (!is_partial).then(|| Snapshot {
            id,
            data: source.log.clone(),
            role_changes,
            due: self.now + self.sync_time,
        });
        self.serial += 1;
        let progress = Progress::new(if is_partial { Stage::Online } else { Stage::Receiving }, self.now);
        asked.feeds.push(Feed { follower: host, serial: self.serial, heard_at: self.now, node: follower.id, progress });
        asking.uplink = Some(Uplink { primary, serial: self.serial, heard_at: self.now, snapshot });
        if is_partial {
            self.change(host, |replicator, end, _| replicator.resume(id, end));
            self.set_link(host, Link::Up);
        } else {
            self.set_link(host, Link::Syncing { received: 0, total: None });
        }
    }

    fn receive(&mut self, host: Host) {
        let now = self.now;
        let Some(Uplink { primary, serial, heard_at, .. }) = self.process(host).uplink else { return };
        let answers = self.answers(host, primary);
        let mut feeds = self.machines[primary].process.iter_mut().flat_map(|process| &mut process.feeds);
        match feeds.find(|feed| feed.serial == serial) {
            _ if !answers && now - heard_at < LINK_TIMEOUT => return,
            Some(feed) if answers => feed.heard_at = now,
            _ => return self.set_link(host, Link::Down),
        }
        let Some(uplink) = &mut self.process(host).uplink else { return };
        uplink.heard_at = now;
        if let Some(snapshot) = uplink.snapshot.take_if(|snapshot| now >= snapshot.due) {
            self.take_snapshot(host, snapshot);
        } else if uplink.snapshot.is_none() {
            self.apply_stream(host, primary);
            self.acknowledge(host, primary, serial);
        }
    }

    /// A follower with much data gives it up first, and is empty while it loads.
    fn take_snapshot(&mut self, host: Host, snapshot: Snapshot) {
        if self.rng.bool() {
            return self.install(host, snapshot);
        }
        self.process(host).spool = Some(Snapshot { due: self.now + self.load_time, ..snapshot });
        self.replace_data(host, Log::default());
        self.change(host, |replicator, _, fresh_id| replicator.discard(fresh_id));
    }

    fn install(&mut self, host: Host, Snapshot { id, data, role_changes, .. }: Snapshot) {
        let now = self.now;
        self.replace_data(host, data);
        self.change(host, |replicator, end, fresh_id| replicator.install(id, end, role_changes, fresh_id, now));
        self.check_reads(host);
        if self.process(host).uplink.is_some() {
            self.set_link(host, Link::Up);
        }
    }

    fn replace_data(&mut self, host: Host, data: Log) {
        let machine = &mut self.machines[host];
        machine.disk.rebuild(&machine.log, self.now + self.base_time);
        machine.log = data;
    }

    /// The stream lags at random, and stands still while the follower's disk fails.
    fn apply_stream(&mut self, host: Host, primary: Host) {
        let [follower, source] = self.machines.get_disjoint_mut([host, primary]).expect("nobody follows itself");
        let most = match follower.link_speed {
            _ if follower.durability().is_failing => 0,
            Some(speed) => usize::from(self.rng.f64() < speed),
            None => usize::from(self.rng.bool()) * usize::MAX,
        };
        let readable = source.durability().readable().min(source.log.end()).0 as usize;
        let entries = source.log.0.get(follower.log.0.len()..readable).unwrap_or_default();
        let Some(process) = &mut follower.process else { return };
        let mut has_failed = false;
        for entry in entries.iter().take(most) {
            has_failed =
                matches!(entry.operation, Operation::Put(..)) && std::mem::take(&mut follower.fails_next_write);
            if has_failed {
                break;
            }
            follower.log.0.push(*entry);
            if let Operation::Notice(slot) = entry.operation
                && self.sabotage != Some(Sabotage::IgnoreDeletionNotices)
            {
                process.replicator.note_deletions(&[slot].into_iter().collect(), follower.log.end());
            }
        }
        follower.write_aof();
        self.check_reads(host);
        if has_failed {
            self.change(host, |replicator, _, fresh_id| replicator.diverge(fresh_id));
            self.set_link(host, Link::Down);
        }
    }

    /// The follower says what it has, and hears what is committed.
    fn acknowledge(&mut self, host: Host, primary: Host, serial: u64) {
        let [follower, source] = self.machines.get_disjoint_mut([host, primary]).expect("nobody follows itself");
        let (applied, durability) = (follower.log.end(), follower.durability());
        let own_disk = source.durability();
        let (Some(telling), Some(told)) = (&mut follower.process, &mut source.process) else { return };
        let Some(feed) = told.feeds.iter_mut().find(|feed| feed.serial == serial && telling.is_linked()) else {
            return;
        };
        if feed.progress.stage == Stage::Receiving {
            feed.progress.stage = Stage::Loading;
        }
        feed.progress.record(applied, durability.synced(), durability.held(applied), applied, self.now);
        if source.settings.replica_acks {
            told.replicator.count_reports(&told.reports());
            telling.replicator.learn_commit(told.replicator.commit().for_follower(applied, &own_disk));
        }
        self.send_replies(primary);
    }
}
