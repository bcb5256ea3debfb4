//! One bus connection: a task that opens it, and then reads messages and writes packets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use slotwise_cluster::LinkId;
use slotwise_cluster::codec::{self, PREFIX_LENGTH};
use slotwise_cluster::message::Message;
use slotwise_protocol::NodeId;
use slotwise_tls::{Current, Stream};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::sync::{mpsc, watch};

use crate::auth::{self, Seal, Session};
use crate::keyring::{self, Keyring};

/// The most memory that a packet's stated length reserves. Beyond it, memory is taken as the bytes come.
const MAX_RESERVE: usize = 64 << 10;

/// What the network has for the protocol.
pub enum Event {
    Accepted(TcpStream),
    Connected(LinkId),
    Received(LinkId, Box<Message>),
    Closed(LinkId, io::Error),
    Resolved(NodeId, Vec<IpAddr>),
}

pub enum Origin {
    Accepted(TcpStream),
    Dial(Target),
}

pub struct Target {
    pub host: String,
    pub port: u16,
    pub source: Option<IpAddr>,
}

pub struct Link {
    pub id: LinkId,
    pub events: mpsc::Sender<Event>,
    pub keyring: watch::Receiver<Keyring>,
    pub tls: Option<Current>,
    /// The bytes that wait to be written.
    pub queued: Arc<AtomicUsize>,
    /// The other end has shown itself to be a Slotwise node, so it reads compact packets.
    pub is_native: AtomicBool,
    pub may_grow: Option<fn(usize) -> bool>,
}

impl Link {
    pub async fn run(self, origin: Origin, packets: mpsc::UnboundedReceiver<Bytes>) {
        if let Err(error) = self.serve(origin, packets).await {
            _ = self.events.send(Event::Closed(self.id, error)).await;
        }
    }

    async fn serve(&self, origin: Origin, packets: mpsc::UnboundedReceiver<Bytes>) -> io::Result<()> {
        let ring = self.keyring.borrow().clone();
        let (stream, session) = match origin {
            Origin::Accepted(stream) => admit(stream, &ring, self.tls.as_ref()).await?,
            Origin::Dial(target) => {
                let opened = open(&target, &ring, self.tls.as_ref()).await?;
                _ = self.events.send(Event::Connected(self.id)).await;
                opened
            }
        };
        let (key, seals) = session.map(|session| (session.secret, (session.sending, session.receiving))).unzip();
        let ((sending, receiving), (reader, writer)) = (seals.unzip(), tokio::io::split(stream));
        tokio::select! {
            ended = self.read(reader, receiving) => ended,
            ended = self.write(BufWriter::new(writer), sending, packets) => ended,
            () = keyring::revoked(self.keyring.clone(), key) => Err(io::Error::other("its secret has been replaced")),
        }
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin, mut seal: Option<Seal>) -> io::Result<()> {
        loop {
            let mut prefix = [0; PREFIX_LENGTH];
            reader.read_exact(&mut prefix).await?;
            let length = codec::packet_length(&prefix).map_err(invalid)?;
            // A published message is held here, in a buffer that doubles, and once for the subscribers.
            if length > MAX_RESERVE && self.may_grow.is_some_and(|may_grow| !may_grow(3 * length)) {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("no memory for a packet of {length} bytes"),
                ));
            }
            let mut packet = Vec::with_capacity(length.min(MAX_RESERVE));
            packet.extend_from_slice(&prefix);
            (&mut reader).take((length - PREFIX_LENGTH) as u64).read_to_end(&mut packet).await?;
            if packet.len() < length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else if let Some(seal) = &mut seal {
                let mut tag = [0; auth::TAG_LENGTH];
                reader.read_exact(&mut tag).await?;
                seal.check(&packet, &tag)?;
            }
            if let Some(message) = codec::decode(&packet.into()).map_err(invalid)? {
                self.is_native.store(message.header.native.is_some(), Relaxed);
                _ = self.events.send(Event::Received(self.id, Box::new(message))).await;
            }
        }
    }

    async fn write(
        &self,
        mut writer: impl AsyncWrite + Unpin,
        mut seal: Option<Seal>,
        mut packets: mpsc::UnboundedReceiver<Bytes>,
    ) -> io::Result<()> {
        while let Some(packet) = packets.recv().await {
            let compact = if self.is_native.load(Relaxed) { codec::compact(&packet) } else { None };
            let bytes = compact.as_deref().unwrap_or(&packet);
            writer.write_all(bytes).await?;
            if let Some(seal) = &mut seal {
                writer.write_all(&seal.tag(bytes)).await?;
            }
            if packets.is_empty() {
                writer.flush().await?;
            }
            self.queued.fetch_sub(packet.len(), Relaxed);
        }
        Ok(())
    }
}

fn invalid(cause: codec::Malformed) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

type Opened = (BufReader<Stream>, Option<Session>);

async fn admit(socket: TcpStream, ring: &Keyring, tls: Option<&Current>) -> io::Result<Opened> {
    socket.set_nodelay(true)?;
    let mut stream = BufReader::new(match tls {
        Some(tls) => Box::pin(tls.get()?.accept_node(socket)).await?,
        None => Box::new(socket),
    });
    let first = *stream.fill_buf().await?.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    let session = if first == auth::GREETING[0] { Some(auth::answer(&mut stream, ring).await?) } else { None };
    if session.is_none() && !ring.accepts(&None) {
        return Err(auth::refusal("it has no cluster-secret"));
    }
    Ok((stream, session))
}

/// While the secret is being set or removed, a peer may have one or not.
async fn open(target: &Target, ring: &Keyring, tls: Option<&Current>) -> io::Result<Opened> {
    if ring.secrets().next().is_some() {
        let mut stream = dial(target, tls).await?;
        match auth::call(&mut stream, ring).await {
            Ok(session) => return Ok((stream, Some(session))),
            Err(_) if ring.accepts(&None) => {}
            Err(error) => return Err(error),
        }
    }
    Ok((dial(target, tls).await?, None))
}

async fn dial(Target { host, port, source }: &Target, tls: Option<&Current>) -> io::Result<BufReader<Stream>> {
    let address = lookup_host((host.as_str(), *port)).await?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if let Some(source) = source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    socket.set_nodelay(true)?;
    let socket = socket.connect(address).await?;
    Ok(BufReader::new(match tls {
        Some(tls) => Box::pin(tls.get()?.connect(socket, host)).await?,
        None => Box::new(socket),
    }))
}
