//! Calling another node at its client port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, anyhow};
use slotwise_config::Config;
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;

use super::{Stream, keep_alive};
use crate::client::Ends;
use crate::server::Server;

/// A name may soon lead to another address, so a silent one is not waited for long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Which setting decides whether the link is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// `tls-replication`.
    Replication,
    /// `tls-cluster`. The port to call is the `port` of the node's address on the bus.
    MovingKeys,
}

pub struct Dialled {
    /// What is written to it must be flushed.
    pub stream: Stream,
    pub ends: Ends,
    pub descriptor: i32,
}

/// Tries each address of the host. Every step has a time limit, and logging in is left to the caller.
pub async fn dial(server: &Server, host: &str, port: u16, purpose: Purpose) -> anyhow::Result<Dialled> {
    let config = &server.live().config;
    let found = timeout(CONNECT_TIMEOUT, lookup_host((host, port))).await;
    let mut outcome = Err(anyhow!("its name has no address"));
    for peer in found.ok().context("its name is not resolved in time")?.context("its name cannot be resolved")? {
        let attempt = timeout(CONNECT_TIMEOUT, connect(config, peer)).await;
        outcome = attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).context("cannot connect");
        if outcome.is_ok() {
            break;
        }
    }
    let socket = outcome?;
    let (ends, descriptor) = (Ends { peer: socket.peer_addr()?, local: socket.local_addr()? }, socket.as_raw_fd());
    let is_encrypted = match purpose {
        Purpose::Replication => config.tls_replication,
        Purpose::MovingKeys => config.tls_cluster,
    };
    let stream = match is_encrypted {
        true => server.tls.current.get()?.connect(socket, host).await.context("the TLS handshake fails")?,
        false => Box::new(socket),
    };
    Ok(Dialled { stream, ends, descriptor })
}

async fn connect(config: &Config, peer: SocketAddr) -> io::Result<TcpStream> {
    let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = &config.bind_source_addr {
        let invalid = |_| io::Error::other(format!("bind-source-addr '{source}' is not an IP address"));
        socket.bind(SocketAddr::new(source.parse::<IpAddr>().map_err(invalid)?, 0))?;
    }
    let socket = socket.connect(peer).await?;
    socket.set_nodelay(true)?;
    keep_alive((&socket).into(), config)?;
    Ok(socket)
}
