//! Listening and accepting.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slotwise_config::Config;
use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tracing::{debug, warn};

use super::connection;
use crate::admin::acl::{self, Acl};
use crate::client::{Door, Ends, Origin, Session};
use crate::memory::budget;
use crate::server::Server;

/// How long to wait after a failed accept, which usually means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// This many connections are admitted even while memory is exhausted, so that a person can look and delete.
const ALWAYS_ADMITTED: usize = 256;

/// Starts to accept clients.
pub fn listen(server: &'static Server) -> anyhow::Result<()> {
    let config = &server.live().config;
    let most = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let bind = |port| if port == 0 { Ok(Vec::new()) } else { bind_all(config, port) };
    let (plain, encrypted) = (bind(config.port)?, bind(config.tls_port)?);
    if let Some(path) = config.unixsocket.as_ref().map(|name| config.path(name)) {
        let socket = bind_unix(config, &path).with_context(|| format!("cannot listen on {}", path.display()))?;
        tokio::spawn(accept(server, Listener::Unix(UnixListener::from_std(socket.into())?), Door::Main));
    } else if plain.is_empty() && encrypted.is_empty() {
        bail!("Configured to not listen anywhere: set port, tls-port or unixsocket");
    }
    let has_tls = !encrypted.is_empty();
    for (sockets, over_tls, door) in [
        (plain, false, Door::Main),
        (encrypted, true, Door::Main),
        (bind(config.gateway_port)?, has_tls, Door::Gateway),
        (bind(config.sentinel_port)?, has_tls, Door::Sentinel),
    ] {
        for socket in sockets {
            let listener = TcpListener::from_std(socket.into())?;
            tokio::spawn(accept(
                server,
                if over_tls { Listener::Tls(listener) } else { Listener::Tcp(listener) },
                door,
            ));
        }
    }
    Ok(())
}

/// Listens on the port at each address of `bind`. One that starts with `-` is skipped if the machine lacks it.
pub fn bind_all(config: &Config, port: u16) -> anyhow::Result<Vec<Socket>> {
    let absent = [Errno::ADDRNOTAVAIL, Errno::AFNOSUPPORT, Errno::PROTONOSUPPORT];
    let mut sockets = Vec::new();
    for entry in &config.bind {
        let host = entry.trim_start_matches('-');
        match bind_tcp(config, host, port) {
            Ok(socket) => sockets.push(socket),
            Err(error) if host != entry && Errno::from_io_error(&error).is_some_and(|code| absent.contains(&code)) => {}
            Err(error) => return Err(error).with_context(|| format!("cannot listen on {host}:{port}")),
        }
    }
    Ok(sockets)
}

fn bind_tcp(config: &Config, host: &str, port: u16) -> io::Result<Socket> {
    let address = match host {
        "*" => SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port),
        "::*" => SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), port),
        _ => (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(config.tcp_backlog as i32)?;
    Ok(socket)
}

fn bind_unix(config: &Config, path: &Path) -> io::Result<Socket> {
    if path.symlink_metadata().is_ok_and(|left_over| left_over.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm))?;
    }
    socket.listen(config.tcp_backlog as i32)?;
    Ok(socket)
}

/// Applies `tcp-keepalive`: a silent peer is given up after about twice that time.
pub fn keep_alive(socket: SockRef, config: &Config) -> io::Result<()> {
    if config.tcp_keepalive == 0 {
        return Ok(());
    }
    // The kernel takes no longer time.
    let seconds = config.tcp_keepalive.min(i16::MAX as u64);
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(seconds)).with_retries(3);
    socket.set_tcp_keepalive(&probes.with_interval(Duration::from_secs((seconds / 3).max(1))))
}

enum Listener {
    Tcp(TcpListener),
    Tls(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// The socket belongs to no runtime yet.
    async fn accept(&self) -> io::Result<Socket> {
        Ok(match self {
            Self::Tcp(listener) | Self::Tls(listener) => listener.accept().await?.0.into_std()?.into(),
            Self::Unix(listener) => listener.accept().await?.0.into_std()?.into(),
        })
    }
}

/// Deals connections out to the workers in turn.
async fn accept(server: &'static Server, listener: Listener, door: Door) {
    for (number, worker) in server.workers.iter().enumerate().cycle() {
        match listener.accept().await {
            Ok(socket) => {
                let _in_worker = worker.enter();
                if let Err(error) = welcome(server, socket, matches!(listener, Listener::Tls(_)), door, number) {
                    debug!("Error setting up a client's connection: {error}");
                }
            }
            Err(error) => {
                warn!("Error accepting a client: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

fn welcome(server: &'static Server, mut socket: Socket, over_tls: bool, door: Door, worker: usize) -> io::Result<()> {
    let (config, lane) = (&server.live().config, server.stats.lane());
    let count = server.clients.count();
    if count >= config.maxclients || (count >= ALWAYS_ADMITTED && budget::is_exhausted()) {
        lane.refused_connections.add(1);
        // Telling a TLS client why would take a handshake, and nothing would limit those.
        return if over_tls { Ok(()) } else { socket.write_all(b"-ERR max number of clients reached\r\n") };
    }
    let ends = socket.peer_addr()?.as_socket().zip(socket.local_addr()?.as_socket());
    let ends = ends.map(|(peer, local)| Ends { peer, local });
    let mut session = Session::new(server, server.clients.add(ends, socket.as_raw_fd()), Origin::Client);
    session.log_out();
    (session.over_tls, session.door) = (over_tls, door);
    session.gateway = (door == Door::Gateway).then(|| server.gateway.admit(worker));
    let is_shut_out = Acl::shuts_out(config, &session);
    if is_shut_out { &lane.refused_connections } else { &lane.connections }.add(1);
    if is_shut_out && !over_tls {
        return socket.write_all(acl::DENIED);
    }
    let Some(Ends { peer, .. }) = ends else {
        tokio::spawn(connection::serve(session, Box::new(UnixStream::from_std(socket.into())?)));
        return Ok(());
    };
    socket.set_tcp_nodelay(true)?;
    keep_alive((&socket).into(), config)?;
    let socket = TcpStream::from_std(socket.into())?;
    if over_tls {
        tokio::spawn(serve_over_tls(session, socket, peer, is_shut_out));
    } else {
        tokio::spawn(connection::serve(session, Box::new(socket)));
    }
    Ok(())
}

/// The session counts towards `maxclients` from before the handshake.
async fn serve_over_tls(session: Session, socket: TcpStream, peer: SocketAddr, is_shut_out: bool) {
    let tls = &session.server.tls;
    // Boxed, so that a connection does not keep the room of its handshake.
    match Box::pin(async { tls.current.get()?.accept_client(socket).await }).await {
        Ok(mut stream) if is_shut_out => _ = stream.write_all(acl::DENIED).await,
        Ok(stream) => connection::serve(session, stream).await,
        Err(error) => tls.log_failed_handshake(peer, &error),
    }
}
