//! The connections of `MIGRATE`, which are kept for a while since a reshard sends many.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_commands::{Args, Error};
use slotwise_protocol::resp::encode_request;
use slotwise_tls::BlockingStream;
use socket2::{Domain, Socket, Type};

use crate::server::Server;

const MAX_IDLE_LINKS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
const MAX_REPLY: u64 = 64 * 1024;
/// Requests are sent once there is this much of them.
const SEND_STEP: usize = 64 * 1024;

/// The login is part of it, so that no client gets a connection on which another has logged in.
#[derive(Clone, PartialEq, Eq)]
pub struct Target {
    host: String,
    port: Option<u16>,
    db: i64,
    login: Vec<Vec<u8>>,
}

impl Target {
    pub fn new(host: &[u8], port: &[u8], db: i64, login: &Args) -> Self {
        let (host, port) = (String::from_utf8_lossy(host).into(), String::from_utf8_lossy(port).parse().ok());
        Self { host, port, db, login: login.iter().map(|word| word.to_vec()).collect() }
    }
}

pub enum Failure {
    Connecting,
    Writing(io::Error),
    Reading(io::Error),
    Refused(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Connecting => "IOERR error or timeout connecting to the client".into(),
            Failure::Writing(_) => "IOERR error or timeout writing to target instance".into(),
            Failure::Reading(_) => "IOERR error or timeout reading to target instance".into(),
            Failure::Refused(error) => error,
        }
    }
}

impl Failure {
    /// Whether the other end had closed the connection, as it does when it restarts.
    fn is_hangup(&self) -> bool {
        matches!(self, Self::Writing(error) | Self::Reading(error)
            if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe))
    }
}

pub struct Link {
    target: Target,
    stream: BufReader<BlockingStream>,
    unsent: Vec<u8>,
    /// The replies since it was last idle.
    answered: usize,
    idle_since: Instant,
}

impl Link {
    fn connect(target: &Target, server: &Server, timeout: Duration) -> io::Result<Self> {
        let config = &server.live().config;
        let source = config.bind_source_addr.as_ref().and_then(|address| address.parse::<IpAddr>().ok());
        let dial = |address: SocketAddr| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            if let Some(source) = source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
                socket.bind(&SocketAddr::new(source, 0).into())?;
            }
            socket.connect_timeout(&address.into(), timeout)?;
            socket.set_tcp_nodelay(true)?;
            io::Result::Ok(TcpStream::from(socket))
        };
        let mut addresses = (&*target.host, target.port.ok_or(ErrorKind::InvalidInput)?).to_socket_addrs()?;
        let socket = addresses.find_map(|address| dial(address).ok()).ok_or(ErrorKind::NotConnected)?;
        set_timeouts(&socket, timeout)?;
        let stream = BufReader::new(match config.tls_cluster {
            true => server.tls.current.get()?.connect_blocking(socket, &target.host)?,
            false => BlockingStream::Plain(socket),
        });
        Ok(Self { target: target.clone(), stream, unsent: Vec::new(), answered: 0, idle_since: Instant::now() })
    }

    /// Each step is answered before a key is sent, or the key could land in the wrong database.
    fn prepare(&mut self, timeout: Duration, is_new: bool) -> Result<(), Failure> {
        set_timeouts(self.stream.get_ref().socket(), timeout).map_err(Failure::Writing)?;
        if !self.target.login.is_empty() {
            self.send(&[&[b"AUTH".to_vec()], &self.target.login[..]].concat())?;
            self.receive()?;
        }
        if is_new && self.target.db != 0 {
            self.send(&["SELECT", &self.target.db.to_string()])?;
            self.receive()?;
        }
        Ok(())
    }

    pub fn send(&mut self, request: &[impl AsRef<[u8]>]) -> Result<(), Failure> {
        encode_request(&mut self.unsent, request);
        if self.unsent.len() < SEND_STEP { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Result<(), Failure> {
        let stream = self.stream.get_mut();
        stream.write_all(&std::mem::take(&mut self.unsent)).and_then(|()| stream.flush()).map_err(Failure::Writing)
    }

    /// Only a whole `+OK` counts as success, since a key is deleted on the strength of it.
    pub fn receive(&mut self) -> Result<(), Failure> {
        self.flush()?;
        let mut line = Vec::new();
        self.stream.by_ref().take(MAX_REPLY).read_until(b'\n', &mut line).map_err(Failure::Reading)?;
        let outcome = match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(()),
            Some([b'-', cause @ ..]) => {
                let error = format!("ERR Target instance replied with error: {}", String::from_utf8_lossy(cause));
                Err(Failure::Refused(error.into()))
            }
            _ if line.is_empty() => return Err(Failure::Reading(ErrorKind::UnexpectedEof.into())),
            _ => return Err(Failure::Reading(ErrorKind::InvalidData.into())),
        };
        self.answered += 1;
        outcome
    }
}

fn set_timeouts(socket: &TcpStream, timeout: Duration) -> io::Result<()> {
    socket.set_read_timeout(Some(timeout)).and(socket.set_write_timeout(Some(timeout)))
}

/// The links that are not in use, the oldest first.
#[derive(Default)]
pub struct Links(Mutex<Vec<Link>>);

impl Links {
    pub fn idle(&self) -> usize {
        self.0.lock().len()
    }

    pub fn close_old(&self) {
        self.0.lock().retain(|link| link.idle_since.elapsed() < MAX_IDLE_TIME);
    }

    /// Runs `work` on a link to the target. If a kept link turns out to be dead, it runs again on a new one.
    pub(super) fn with(
        &self,
        target: &Target,
        server: &Server,
        timeout: Duration,
        mut work: impl FnMut(&mut Link) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let kept = self.0.lock().extract_if(.., |link| link.target == *target).next();
        if let Some(mut link) = kept {
            match link.prepare(timeout, false).and_then(|()| work(&mut link)) {
                Err(failure) if failure.is_hangup() && link.answered == 0 => {}
                outcome => return outcome.map(|()| self.keep(link)),
            }
        }
        let mut link = Link::connect(target, server, timeout).or(Err(Failure::Connecting))?;
        link.prepare(timeout, true).and_then(|()| work(&mut link)).map(|()| self.keep(link))
    }

    fn keep(&self, link: Link) {
        let mut links = self.0.lock();
        if links.len() == MAX_IDLE_LINKS {
            links.remove(0);
        }
        links.push(Link { answered: 0, idle_since: Instant::now(), ..link });
    }
}
