//! One bus connection: a task that reads messages and writes packets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use slotwise_cluster::codec::{self, PREFIX_LENGTH};
use slotwise_cluster::message::Message;
use slotwise_cluster::{Closure, LinkId};
use slotwise_protocol::NodeId;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::sync::mpsc;
use tracing::debug;

/// The most memory that a packet's stated length reserves. Beyond it, memory is taken as the bytes come.
const MAX_RESERVE: usize = 64 << 10;

/// What the network has for the protocol.
pub enum Event {
    Accepted(TcpStream),
    Connected(LinkId),
    Received(LinkId, Box<Message>),
    Closed(LinkId, Closure),
    Resolved(NodeId, Vec<IpAddr>),
}

pub enum Origin {
    Accepted(TcpStream),
    Dial { host: String, port: u16, source: Option<IpAddr> },
}

pub struct Link {
    pub id: LinkId,
    pub events: mpsc::Sender<Event>,
    pub packets: mpsc::UnboundedReceiver<Bytes>,
    /// The bytes in `packets`.
    pub queued: Arc<AtomicUsize>,
}

impl Link {
    pub async fn run(mut self, origin: Origin) {
        let Err(error) = self.serve(origin).await else { return };
        debug!("A bus link has ended: {error}");
        let closure = if error.kind() == io::ErrorKind::ConnectionRefused { Closure::Refused } else { Closure::Other };
        _ = self.events.send(Event::Closed(self.id, closure)).await;
    }

    async fn serve(&mut self, origin: Origin) -> io::Result<()> {
        let (mut stream, dialed) = match origin {
            Origin::Accepted(stream) => (stream, false),
            Origin::Dial { host, port, source } => (dial(&host, port, source).await?, true),
        };
        stream.set_nodelay(true)?;
        if dialed {
            _ = self.events.send(Event::Connected(self.id)).await;
        }
        let (reader, writer) = stream.split();
        tokio::select! {
            ended = read_messages(BufReader::new(reader), self.id, &self.events) => ended,
            ended = write_packets(BufWriter::new(writer), &mut self.packets, &self.queued) => ended,
        }
    }
}

async fn dial(host: &str, port: u16, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let address = lookup_host((host, port)).await?.min_by_key(SocketAddr::is_ipv6);
    let address = address.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if let Some(source) = source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    socket.connect(address).await
}

async fn read_messages(mut reader: impl AsyncRead + Unpin, id: LinkId, events: &mpsc::Sender<Event>) -> io::Result<()> {
    loop {
        let mut prefix = [0; PREFIX_LENGTH];
        reader.read_exact(&mut prefix).await?;
        let length = codec::packet_length(&prefix).map_err(io::Error::other)?;
        let mut packet = Vec::with_capacity(length.min(MAX_RESERVE));
        packet.extend_from_slice(&prefix);
        (&mut reader).take((length - PREFIX_LENGTH) as u64).read_to_end(&mut packet).await?;
        if let Some(message) = codec::decode(&packet.into()).map_err(io::Error::other)? {
            _ = events.send(Event::Received(id, Box::new(message))).await;
        }
    }
}

async fn write_packets(
    mut writer: impl AsyncWrite + Unpin,
    packets: &mut mpsc::UnboundedReceiver<Bytes>,
    queued: &AtomicUsize,
) -> io::Result<()> {
    while let Some(packet) = packets.recv().await {
        writer.write_all(&packet).await?;
        if packets.is_empty() {
            writer.flush().await?;
        }
        queued.fetch_sub(packet.len(), Relaxed);
    }
    Ok(())
}
