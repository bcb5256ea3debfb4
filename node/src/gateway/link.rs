//! Pipelined links to the nodes. A client has at most one parcel on each, so their queues need no limit of their own.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use slotwise_commands::Error;
use slotwise_protocol::resp::{FrameError, Framer, Protocol, Reply, growth_step};
use smallvec::{SmallVec, smallvec};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::sync::{mpsc, oneshot};
use tracing::debug;

use super::answers::{Answers, LEAST_APART, Repeatable};
use super::dial::{self, Failure};
use crate::net::{self, Stream};
use crate::server::Server;

const READ_SIZE: usize = 16 << 10;
/// A larger buffer is not kept.
const USUAL_CAPACITY: usize = 256 << 10;
/// The most turns of the event loop that a write waits for, and the most in a row that bring nothing.
const GATHERING_TURNS: usize = 16;
const BARREN_TURNS: usize = 4;
const TICK: Duration = Duration::from_secs(1);
/// After this many ticks of silence, a node that has lost its slots is not waited for.
const SILENT_TICKS: u32 = 2;
/// After this many ticks with nothing to do, a shared link is closed.
const IDLE_TICKS: u32 = 300;

/// Whose requests a link carries.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Caller {
    pub user: Arc<[u8]>,
    pub protocol: Protocol,
}

/// `None` is this node.
pub type Address = Option<(String, u16)>;

#[derive(Default)]
pub struct Pool {
    links: Mutex<HashMap<(Address, Caller), Link>>,
    closes_idle: bool,
}

/// The link closes when the last of these is dropped.
#[derive(Clone)]
pub struct Link(mpsc::UnboundedSender<Parcel>);

/// The memory of all links' buffers.
static BUFFER_BYTES: AtomicUsize = AtomicUsize::new(0);

pub fn buffer_bytes() -> usize {
    BUFFER_BYTES.load(Relaxed)
}

/// Requests for one node.
#[derive(Default)]
pub struct Requests {
    pub encoded: Reply,
    pub count: usize,
    pub repeatable: Repeatable,
}

/// An error says why the node takes nothing from this caller. If the sender is dropped, nothing was sent.
type Delivery = Result<Answers, Error>;

struct Parcel {
    requests: Requests,
    done: oneshot::Sender<Delivery>,
}

impl Pool {
    pub fn shared() -> Arc<Self> {
        Arc::new(Self { closes_idle: true, ..Self::default() })
    }

    pub fn link(&self, server: &'static Server, address: Option<(&str, u16)>, caller: &Caller) -> Link {
        let (key, mut links) =
            ((address.map(|(host, port)| (host.to_owned(), port)), caller.clone()), self.links.lock());
        if let Some(link) = links.get(&key).filter(|link| !link.0.is_closed()) {
            return link.clone();
        }
        links.retain(|_, link| !link.0.is_closed());
        let (sender, parcels) = mpsc::unbounded_channel();
        tokio::spawn(serve(server, key.clone(), parcels, self.closes_idle));
        links.entry(key).insert_entry(Link(sender)).get().clone()
    }
}

impl Link {
    pub fn send(&self, requests: Requests) -> oneshot::Receiver<Delivery> {
        let (done, delivery) = oneshot::channel();
        _ = self.0.send(Parcel { requests, done });
        delivery
    }
}

async fn serve(
    server: &'static Server,
    (address, caller): (Address, Caller),
    mut parcels: mpsc::UnboundedReceiver<Parcel>,
    closes_idle: bool,
) {
    let stream = match dial::open(server, &address, &caller).await {
        Ok(stream) => stream,
        Err(Failure::Unreached(cause)) => return debug!("The gateway does not reach {address:?}: {cause:#}"),
        Err(Failure::Refused(error)) => {
            parcels.close();
            return std::iter::from_fn(|| parcels.try_recv().ok()).for_each(|it| _ = it.done.send(Err(error.clone())));
        }
    };
    let mut wire = Wire::new(stream, !closes_idle);
    let (mut ticks, mut quiet) = (tokio::time::interval(TICK), 0);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let end = loop {
        tokio::select! {
            // A link that is closed already should take no parcel, whose outcome would then count as unknown.
            biased;
            outcome = poll_fn(|context| wire.poll(context)) => match outcome {
                Ok(()) => quiet = 0,
                Err(error) => break error.to_string(),
            },
            parcel = parcels.recv() => {
                let Some(parcel) = parcel else { return };
                quiet = if wire.waiting.is_empty() { 0 } else { quiet };
                for parcel in gather(parcel, &mut parcels).await {
                    // Its client may have been killed, or have given up, while the link was being opened.
                    if !parcel.done.is_closed() {
                        wire.add(parcel);
                    }
                }
            }
            _ = ticks.tick() => {
                quiet += 1;
                match wire.waiting.is_empty() {
                    true if closes_idle && quiet > IDLE_TICKS => return,
                    false if quiet > SILENT_TICKS && dial::is_deposed(server, &address) => break "it is silent".into(),
                    _ => {}
                }
            }
        }
    };
    debug!("The gateway's link to {address:?} has ended: {end}");
    drop(parcels);
    wire.abandon();
}

/// The thread's other clients go first, for as long as they have more, so that one write serves them all.
async fn gather(first: Parcel, parcels: &mut mpsc::UnboundedReceiver<Parcel>) -> SmallVec<[Parcel; 8]> {
    let (mut gathered, mut barren): (SmallVec<_>, _) = (smallvec![first], 0);
    for _ in 0..GATHERING_TURNS {
        tokio::task::yield_now().await;
        barren = if parcels.is_empty() { barren + 1 } else { 0 };
        gathered.extend(std::iter::from_fn(|| parcels.try_recv().ok()));
        if barren == BARREN_TURNS {
            break;
        }
    }
    gathered
}

/// A parcel that is on its way.
struct Waiting {
    count: usize,
    /// Where its requests start among all the bytes that the link was given.
    offset: usize,
    answers: Answers,
    done: oneshot::Sender<Delivery>,
}

struct Wire {
    stream: Stream,
    output: Reply,
    /// How many bytes the link has sent in all.
    sent: usize,
    input: Vec<u8>,
    framer: Framer,
    /// While the next reply is being dropped, how many bytes of it have gone.
    skipped: Option<usize>,
    waiting: VecDeque<Waiting>,
    /// There may be a link like this for each client, so it keeps no buffer while it waits.
    is_private: bool,
    /// Its share of `BUFFER_BYTES`.
    counted: usize,
}

impl Wire {
    fn new(stream: Stream, is_private: bool) -> Self {
        let (output, input, framer, waiting) = Default::default();
        Self { stream, output, sent: 0, input, framer, skipped: None, waiting, is_private, counted: 0 }
    }

    fn add(&mut self, Parcel { requests, done }: Parcel) {
        let Requests { encoded, count, repeatable } = requests;
        let answers = Answers::new(count, repeatable);
        self.waiting.push_back(Waiting { count, offset: self.sent + self.output.unsent(), answers, done });
        self.output.append(encoded);
    }

    /// Sends what it can, and is ready when it has read something.
    fn poll(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.input.capacity() - self.input.len() < READ_SIZE / 2 {
            self.input.reserve_exact(growth_step(self.input.len()).max(READ_SIZE));
        }
        match pin!(self.stream.read_buf(&mut self.input)).poll(context)? {
            Poll::Ready(0) => Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            Poll::Ready(_) => Poll::Ready(self.hand_out()),
            Poll::Pending => {
                self.sent += net::poll_send(&mut self.stream, &mut self.output, context)?.bytes as usize;
                if self.is_private && self.input.is_empty() && self.output.unsent() == 0 {
                    self.input = Vec::new();
                    self.output.discard();
                }
                self.count_buffers(self.input.capacity() + self.output.capacity());
                ready!(Pin::new(&mut self.stream).poll_flush(context))?;
                Poll::Pending
            }
        }
    }

    fn count_buffers(&mut self, bytes: usize) {
        if bytes.abs_diff(self.counted) >= READ_SIZE || (bytes == 0 && self.counted > 0) {
            BUFFER_BYTES.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.counted, bytes)), Relaxed);
        }
    }

    fn hand_out(&mut self) -> io::Result<()> {
        let mut start = 0;
        while let Some(first) = self.waiting.front_mut() {
            let length = match self.framer.measure(&self.input[start..]) {
                Ok(length) => length,
                Err(FrameError::Incomplete) => break,
                Err(error) => {
                    self.waiting.iter_mut().for_each(|waiting| waiting.answers = Answers::default());
                    return Err(io::Error::other(error));
                }
            };
            let (answers, reply) = (&mut first.answers, start..start + length);
            start += length;
            if self.skipped.is_some() || !answers.keeps_next(0) {
                answers.add_dropped(self.skipped.take().unwrap_or(0) + length);
            } else if length < LEAST_APART {
                answers.add_small(&self.input[reply]);
            } else if reply.start > 0 {
                answers.add_large(self.input[reply].to_vec());
            } else {
                let rest = self.input.split_off(std::mem::take(&mut start));
                self.input.shrink_to_fit();
                answers.add_large(std::mem::replace(&mut self.input, rest));
            }
            if let Some(whole) = self.waiting.pop_front_if(|first| first.answers.list.len() == first.count) {
                _ = whole.done.send(Ok(whole.answers));
            }
        }
        self.input.drain(..start);
        if self.input.is_empty() {
            self.input.shrink_to(USUAL_CAPACITY);
            return Ok(());
        }
        self.make_room_or_skip()
    }

    /// The input holds the start of a reply. It gets room for the rest, or is dropped as it comes.
    fn make_room_or_skip(&mut self) -> io::Result<()> {
        let first = self.waiting.front().ok_or_else(|| io::Error::other("it has answered what was not asked"))?;
        let (length, known) = (self.input.len(), self.framer.known_length());
        if self.skipped.is_none() && known.max(length) + READ_SIZE / 2 > self.input.capacity() {
            let growth = (known.saturating_sub(length) + READ_SIZE).max(growth_step(length));
            if first.answers.keeps_next(growth) {
                self.input.reserve_exact(growth);
            } else {
                self.skipped = Some(0);
            }
        }
        if let Some(skipped) = &mut self.skipped {
            *skipped += self.input.drain(..self.framer.skip(length)).len();
            self.input.shrink_to(USUAL_CAPACITY);
        }
        Ok(())
    }

    /// Gives the parcels of which anything was sent the replies that have come.
    fn abandon(mut self) {
        let sent = self.sent;
        let begun = self.waiting.drain(..).filter(|waiting| waiting.offset < sent);
        begun.for_each(|waiting| _ = waiting.done.send(Ok(waiting.answers)));
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.count_buffers(0);
    }
}
