//! Pipelined links to the nodes. A client has at most one parcel on each, so their queues need no limit of their own.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use slotwise_commands::Error;
use slotwise_protocol::resp::{FrameError, Framer, Protocol};
use smallvec::{SmallVec, smallvec};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::sync::{mpsc, oneshot};
use tracing::debug;

use super::dial::{self, Failure};
use crate::net::Stream;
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

/// The replies to a parcel, and where each ends. If the link broke, there are fewer than requests.
#[derive(Default)]
pub struct Answers {
    pub bytes: Vec<u8>,
    pub ends: Vec<usize>,
}

/// An error says why the node takes nothing from this caller. If the sender is dropped, nothing was sent.
type Delivery = Result<Answers, Error>;

struct Parcel {
    requests: Vec<u8>,
    count: usize,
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
    pub fn send(&self, requests: Vec<u8>, count: usize) -> oneshot::Receiver<Delivery> {
        let (done, delivery) = oneshot::channel();
        _ = self.0.send(Parcel { requests, count, done });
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
    let mut wire = Wire::new(stream);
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
    output: Vec<u8>,
    /// How much of `output` is sent, and how much was sent before it.
    sent: (usize, usize),
    input: Vec<u8>,
    framer: Framer,
    waiting: VecDeque<Waiting>,
}

impl Wire {
    fn new(stream: Stream) -> Self {
        let (output, input, framer, waiting) = Default::default();
        Self { stream, output, sent: (0, 0), input, framer, waiting }
    }

    fn add(&mut self, Parcel { requests, count, done }: Parcel) {
        let answers = Answers { bytes: Vec::new(), ends: Vec::with_capacity(count) };
        self.waiting.push_back(Waiting { count, offset: self.sent.1 + self.output.len(), answers, done });
        self.output.extend_from_slice(&requests);
    }

    /// Sends what it can, and is ready when it has read something.
    fn poll(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.input.reserve(READ_SIZE);
        match pin!(self.stream.read_buf(&mut self.input)).poll(context)? {
            Poll::Ready(0) => Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            Poll::Ready(_) => Poll::Ready(self.hand_out()),
            Poll::Pending => {
                ready!(self.poll_send(context)).map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending)
            }
        }
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.sent.0 < self.output.len() {
            self.sent.0 += ready!(Pin::new(&mut self.stream).poll_write(context, &self.output[self.sent.0..]))?;
            // Moving only the smaller half keeps a long backlog from being copied again and again.
            if self.sent.0 * 2 >= self.output.len() {
                self.output.drain(..self.sent.0);
                self.sent = (0, self.sent.0 + self.sent.1);
            }
        }
        self.output.shrink_to(USUAL_CAPACITY);
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn hand_out(&mut self) -> io::Result<()> {
        let (mut start, mut end) = (0, 0);
        while let Some(first) = self.waiting.front_mut() {
            match self.framer.measure(&self.input[end..]) {
                Ok(length) => end += length,
                Err(FrameError::Incomplete) => {
                    first.answers.bytes.extend_from_slice(&self.input[start..end]);
                    break;
                }
                Err(error) => {
                    self.waiting.iter_mut().for_each(|waiting| waiting.answers = Answers::default());
                    return Err(io::Error::other(error));
                }
            }
            first.answers.ends.push(first.answers.bytes.len() + end - start);
            if let Some(mut whole) = self.waiting.pop_front_if(|first| first.answers.ends.len() == first.count) {
                whole.answers.bytes.extend_from_slice(&self.input[std::mem::replace(&mut start, end)..end]);
                _ = whole.done.send(Ok(whole.answers));
            }
        }
        self.input.drain(..end);
        if self.input.is_empty() {
            self.input.shrink_to(USUAL_CAPACITY);
        } else if self.waiting.is_empty() {
            return Err(io::Error::other("it has answered what was not asked"));
        }
        Ok(())
    }

    /// Gives the parcels of which anything was sent the replies that have come.
    fn abandon(self) {
        let begun = self.waiting.into_iter().filter(|waiting| waiting.offset < self.sent.0 + self.sent.1);
        begun.for_each(|waiting| _ = waiting.done.send(Ok(waiting.answers)));
    }
}
