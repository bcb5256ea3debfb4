//! The server around the two state machines: its data, its links, and what their effects have told it.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotwise_cluster::{AofEnd, Cluster, LinkId, Millis, Route, Settings, View};
use slotwise_protocol::{NodeId, Slot};
use slotwise_replication::{Durability, Feeds, Link, Offset, PauseId, Replicator, Status};

use crate::clients::Reply;
use crate::data::Log;
use crate::disk::{Disk, End};
use crate::replication::{Feed, Snapshot, Uplink};
use crate::transfer::Deletion;

/// What outlives a process.
pub struct Machine {
    pub id: NodeId,
    pub ip: String,
    pub settings: Settings,
    pub nodes_conf: String,
    /// The data in memory while a process runs, and otherwise what the next one will load.
    pub log: Log,
    pub disk: Disk,
    /// Set if its link to a primary is slow: the chance that one entry arrives in ten milliseconds.
    pub link_speed: Option<f64>,
    /// It cannot run the next write that it is sent, as if that came from a newer version.
    pub fails_next_write: bool,
    /// It has gone without closing its connections.
    pub(crate) is_dark: bool,
    /// How far its clock is ahead.
    pub skew: Millis,
    pub process: Option<Process>,
}

pub struct Process {
    pub cluster: Cluster,
    pub(crate) replicator: Replicator,
    pub(crate) run: u64,
    pub ends: BTreeMap<LinkId, usize>,
    pub view: Arc<View>,
    pub(crate) uplink: Option<Uplink>,
    pub(crate) feeds: Vec<Feed>,
    /// The oldest offset that the log was kept from.
    pub(crate) log_start: Offset,
    /// A snapshot that it is loading in place of the data that it has given up.
    pub(crate) spool: Option<Snapshot>,
    pub paused: Option<PauseId>,
    pub(crate) deletions: Vec<Deletion>,
    pub(crate) replies: Vec<Reply>,
    pub loading_until: Option<Millis>,
    pub frozen: bool,
    pub leaving: bool,
    pub tick_at: Millis,
}

impl Process {
    pub(crate) fn new(cluster: Cluster, replicator: Replicator, run: u64, loading_until: Millis) -> Self {
        Self {
            cluster,
            replicator,
            run,
            ends: BTreeMap::new(),
            view: Arc::default(),
            uplink: None,
            feeds: Vec::new(),
            log_start: Offset(0),
            spool: None,
            paused: None,
            deletions: Vec::new(),
            replies: Vec::new(),
            loading_until: Some(loading_until),
            frozen: false,
            leaving: false,
            tick_at: 0,
        }
    }

    /// The node that it follows.
    pub fn primary(&self) -> Option<NodeId> {
        self.replicator.upstream()?.primary.id
    }

    pub fn is_linked(&self) -> bool {
        self.replicator.upstream().is_some_and(|upstream| upstream.link == Link::Up)
    }

    /// Whether it answers `LOADING`.
    pub fn is_loading(&self) -> bool {
        self.loading_until.is_some() || self.spool.is_some()
    }

    /// What each follower with a link holds.
    pub(crate) fn reports(&self) -> Vec<(NodeId, Offset)> {
        self.feeds.iter().filter_map(|feed| Some((feed.node, feed.progress.held()?))).collect()
    }
}

impl Machine {
    pub(crate) fn new(id: NodeId, ip: String, settings: Settings) -> Self {
        Self {
            id,
            ip,
            settings,
            nodes_conf: String::new(),
            log: Log::default(),
            disk: Disk::default(),
            link_speed: None,
            fails_next_write: false,
            is_dark: false,
            skew: 0,
            process: None,
        }
    }

    pub fn running(&self) -> Option<&Process> {
        self.process.as_ref().filter(|process| !process.frozen)
    }

    pub fn accepts_writes(&self, slot: Slot) -> bool {
        self.running().is_some_and(|process| process.view.serves(slot)) && self.may_write()
    }

    /// Whether anything may be added to its log now.
    pub(crate) fn may_write(&self) -> bool {
        self.running().is_some_and(|it| it.paused.is_none() && !it.is_loading()) && !self.durability().is_failing
    }

    /// Whether it answers a `READONLY` client from its copy of a primary's slot.
    pub fn serves_copy_of(&self, slot: Slot) -> bool {
        self.running().is_some_and(|process @ Process { view, replicator, .. }| {
            let is_routed = view.is_up() && matches!(view.route(slot), Route::Primary(_)) && !process.is_loading();
            is_routed && view.has_copy_of(slot) && !replicator.blocks_reads(slot, view.barriers())
        })
    }

    /// Whether Kubernetes would take it for Ready.
    pub fn is_ready(&self) -> bool {
        self.running().is_some_and(|process| process.view.copy().is_complete() && !process.leaving)
    }

    pub(crate) fn durability(&self) -> Durability {
        self.disk.durability(self.settings.syncs_every_write)
    }

    /// Where the log of the process ends. Until the files are loaded it is empty.
    pub(crate) fn end(&self) -> Offset {
        if self.process.as_ref().is_some_and(|it| it.loading_until.is_some()) { Offset(0) } else { self.log.end() }
    }

    /// How the AOF would end if it had all of the log.
    pub(crate) fn file_end(&self) -> Option<End> {
        let process = self.process.as_ref().filter(|process| !process.is_loading())?;
        let syncs_every_write = self.settings.syncs_every_write;
        let marks = AofEnd { run: Some(process.run), has_stopped: false, syncs_every_write };
        Some(End { offset: self.log.end(), id: Some(process.replicator.history().id()), marks: Some(marks) })
    }

    pub(crate) fn write_aof(&mut self) {
        if let Some(end) = self.file_end() {
            self.disk.write(end);
        }
    }

    pub(crate) fn status(&self, durability: &Durability) -> Option<Status> {
        let process = self.process.as_ref()?;
        Some(process.replicator.status(self.end(), self.end(), durability, process.is_loading(), process.paused))
    }

    pub(crate) fn feeds(&self) -> Feeds {
        let feeds = self.process.iter().flat_map(|process| &process.feeds);
        let links = feeds.map(|feed| (feed.node, feed.progress.held().map(|held| held.0))).collect();
        Feeds { sent: self.durability().readable().min(self.end()).0, links }
    }
}
