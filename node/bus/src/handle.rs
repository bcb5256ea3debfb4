//! How other threads start the bus and talk to it.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Context;
use slotwise_cluster::message::Publication;
use slotwise_cluster::moves::{MoveId, Progress};
use slotwise_cluster::{Change, Files, KeyCounts, Query};
use slotwise_protocol::SlotSet;
use slotwise_protocol::resp::{Protocol, Reply};
use tokio::sync::{mpsc, oneshot};

use crate::driver::Driver;
use crate::{Filter, Host, Options};

/// With this many bytes of published messages waiting for the bus thread, publishers are asked to wait.
const PUBLISH_BACKLOG: usize = 4 << 20;
/// With this many, further messages are dropped. Only transactions and scripts, which cannot wait, get that far.
const MAX_PUBLISH_BACKLOG: usize = 256 << 20;

/// A reply's status or error.
pub type Outcome = Result<String, String>;

pub struct Question {
    pub query: Query,
    pub protocol: Protocol,
    /// Which kind of port the answer is to name.
    pub over_tls: bool,
}

/// A client has at most one command under way, so the queue needs no limit except for published messages.
pub enum Request {
    Query(Question, oneshot::Sender<Reply>),
    Change(Change, KeyCounts, oneshot::Sender<Outcome>),
    Progress(MoveId, Progress, oneshot::Sender<Result<(), String>>),
    Publish(Vec<Publication>, Backlogged),
    Configure(Box<Options>),
    Filter(Filter),
    Loaded(Files, Box<SlotSet>, oneshot::Sender<()>),
    KeysDropped(Box<SlotSet>, u64),
    Leave(oneshot::Sender<()>),
    Stay,
    /// Something that the host reports has changed.
    Look,
}

/// Counts a message in the backlog until it is dropped.
pub struct Backlogged(Arc<AtomicUsize>, usize);

impl Drop for Backlogged {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// The running bus. Each request is made at once, whether or not its answer is awaited.
#[derive(Clone)]
pub struct Bus {
    requests: mpsc::UnboundedSender<Request>,
    backlog: Arc<AtomicUsize>,
}

impl Bus {
    /// Returns once the file is read and written, and the host has its role and its first view.
    pub fn start(file: &Path, listeners: Vec<TcpListener>, options: Options, host: impl Host) -> anyhow::Result<Self> {
        let (requests, inbox) = mpsc::unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let driver = {
            let _inside = runtime.enter();
            Driver::start(file, listeners, options, host, inbox)
        };
        let driver = match driver {
            Ok(driver) => driver,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let thread = std::thread::Builder::new().name("cluster-bus".into());
        thread.spawn(move || runtime.block_on(driver.run())).context("cannot start the bus thread")?;
        Ok(Self { requests, backlog: Arc::default() })
    }

    pub fn query(&self, query: Query, protocol: Protocol, over_tls: bool) -> impl Future<Output = Reply> + use<> {
        self.ask(move |answer| Request::Query(Question { query, protocol, over_tls }, answer))
    }

    /// The answer comes once the change is saved and its view is in use.
    pub fn change(&self, change: Change, keys: KeyCounts) -> impl Future<Output = Outcome> + use<> {
        self.ask(move |answer| Request::Change(change, keys, answer))
    }

    /// The answer comes once the view shows what follows from it. An error says why the move has ended.
    pub fn progress(&self, id: MoveId, progress: Progress) -> impl Future<Output = Result<(), String>> + use<> {
        self.ask(move |answer| Request::Progress(id, progress, answer))
    }

    /// The data is loaded from these files, and has keys in these slots.
    pub fn loaded(&self, files: Files, occupied: SlotSet) -> impl Future<Output = ()> + use<> {
        self.ask(move |answer| Request::Loaded(files, Box::new(occupied), answer))
    }

    /// The deletions that [`Host::drop_keys`] began are done, and end at this offset of the log.
    pub fn keys_dropped(&self, slots: SlotSet, offset: u64) {
        self.tell(Request::KeysDropped(Box::new(slots), offset));
    }

    /// Hands this node's slots to a follower, if it can. The answer comes when the process may end.
    pub fn leave(&self) -> impl Future<Output = ()> + use<> {
        self.ask(Request::Leave)
    }

    /// The shutdown is called off.
    pub fn stay(&self) {
        self.tell(Request::Stay);
    }

    pub fn publish(&self, publications: Vec<Publication>) {
        let size = publications.iter().map(|it| size_of::<Request>() + it.channel.len() + it.payload.len()).sum();
        let counted = Backlogged(self.backlog.clone(), size);
        if self.backlog.fetch_add(size, Relaxed) < MAX_PUBLISH_BACKLOG {
            self.tell(Request::Publish(publications, counted));
        }
    }

    /// Whether publishers should wait.
    pub fn is_congested(&self) -> bool {
        self.backlog.load(Relaxed) > PUBLISH_BACKLOG
    }

    pub fn configure(&self, options: Options) {
        self.tell(Request::Configure(Box::new(options)));
    }

    pub fn filter(&self, filter: Filter) {
        self.tell(Request::Filter(filter));
    }

    /// Has the bus ask for [`Host::replication`] now.
    pub fn look(&self) {
        self.tell(Request::Look);
    }

    fn tell(&self, request: Request) {
        _ = self.requests.send(request);
    }

    fn ask<T, F: FnOnce(oneshot::Sender<T>) -> Request>(&self, request: F) -> Answer<T> {
        let (sender, receiver) = oneshot::channel();
        self.tell(request(sender));
        Answer(receiver)
    }
}

struct Answer<T>(oneshot::Receiver<T>);

impl<T> Future for Answer<T> {
    type Output = T;

    fn poll(mut self: std::pin::Pin<&mut Self>, context: &mut std::task::Context<'_>) -> std::task::Poll<T> {
        std::pin::Pin::new(&mut self.0).poll(context).map(|answer| answer.expect("the bus answers every request"))
    }
}
