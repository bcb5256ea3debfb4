//! Opening a gateway's link: it logs in as a node does, and then takes the rights of its caller.

use std::time::Duration;

use anyhow::{Context, anyhow};
use slotwise_cluster::Query;
use slotwise_commands::Error;
use slotwise_protocol::resp::{Frame, FrameError, Protocol, encode_request};
use slotwise_protocol::{NodeId, NodeLine};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::link::{Address, Caller};
use crate::client::{Origin, Session};
use crate::net::{self, Purpose, Stream};
use crate::server::Server;

const PATIENCE: Duration = Duration::from_secs(3);
/// The buffer of a link to this node itself.
const PIPE_BYTES: usize = 256 << 10;
const MAX_GREETING: usize = 64 << 10;

pub enum Failure {
    /// It may work later, or elsewhere.
    Unreached(anyhow::Error),
    Refused(Error),
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(cause: E) -> Self {
        Self::Unreached(cause.into())
    }
}

pub async fn open(server: &'static Server, address: &Address, caller: &Caller) -> Result<Stream, Failure> {
    let config = &server.live().config;
    let attempt = async {
        let (mut stream, expected) = match address {
            Some((host, port)) => {
                let NodeLine { id, ip, .. } = member(server, host, *port).await?;
                (net::dial(server, &ip, *port, Purpose::MovingKeys).await?.stream, Some(id))
            }
            None => (pipe(server, config.tls_cluster), None),
        };
        let mut hello: Vec<&[u8]> = vec![b"HELLO", if caller.protocol == Protocol::Resp3 { b"3" } else { b"2" }];
        if let (Some(password), Some(_)) = (&config.masterauth, address) {
            hello.extend([b"AUTH", config.masteruser.as_deref().unwrap_or("default").as_bytes(), password.as_bytes()]);
        }
        greet(&mut stream, &hello, "masteruser and masterauth").await?;
        if let Some(expected) = expected {
            check_identity(&mut stream, expected).await?;
        }
        greet(&mut stream, &[b"CLUSTER", b"RELAYFOR", &caller.user], "to act for this user").await?;
        Ok(stream)
    };
    tokio::time::timeout(PATIENCE, attempt).await?
}

/// Addresses are reused, and a node of another cluster would take our clients' writes for its own slots.
async fn check_identity(stream: &mut Stream, expected: NodeId) -> Result<(), Failure> {
    match greet(stream, &[b"CLUSTER", b"MYID"], "its id").await? {
        Frame::Bulk(id) if id == expected.as_bytes() => Ok(()),
        _ => Err(anyhow!("another node answers at the address of {expected}").into()),
    }
}

/// The node that this names. A reply can name any host, and only a member may be sent our password.
async fn member(server: &Server, host: &str, port: u16) -> anyhow::Result<NodeLine> {
    let bus = &server.cluster.get().context("there is no cluster")?.bus;
    let reply = bus.query(Query::Nodes, Protocol::Resp2, server.live().config.tls_cluster).await;
    let (Frame::Bulk(text), _) = Frame::decode(reply.as_bytes())? else { return Err(anyhow!("the bus gives no list")) };
    let mut lines = NodeLine::parse_all(str::from_utf8(&text)?)?.into_iter();
    let found = lines.find(|line| line.port == port && !host.is_empty() && (line.ip == host || line.hostname == host));
    found.context("no node of the cluster has that address")
}

fn pipe(server: &'static Server, over_tls: bool) -> Stream {
    let (near, far) = tokio::io::duplex(PIPE_BYTES);
    let mut session = Session::new(server, server.clients.add(None, -1), Origin::Client);
    session.over_tls = over_tls;
    tokio::spawn(net::serve(session, Box::new(far)));
    Box::new(near)
}

async fn greet(stream: &mut Stream, args: &[&[u8]], subject: &str) -> Result<Frame, Failure> {
    let (mut request, mut input) = (Vec::new(), Vec::new());
    encode_request(&mut request, args);
    stream.write_all(&request).await?;
    stream.flush().await?;
    loop {
        match Frame::decode(&input) {
            Ok((Frame::Error(text), _)) => {
                // Of a server that does not know the command, the error would repeat the password.
                let text = text.split(", with args").next().unwrap_or_default();
                return Err(Failure::Refused(
                    format!("ERR The slot's node refuses the gateway {subject}: {text}").into(),
                ));
            }
            Ok((reply, _)) => return Ok(reply),
            Err(FrameError::Incomplete) if input.len() < MAX_GREETING && stream.read_buf(&mut input).await? > 0 => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// Whether the cluster no longer counts on the node at this address.
pub fn is_deposed(server: &Server, address: &Address) -> bool {
    let Some(((host, port), cluster)) = address.as_ref().zip(server.cluster.get()) else { return false };
    let view = cluster.view();
    !view.is_up() || !view.owners().iter().any(|it| it.ip == *host && [it.plain_port, it.tls_port].contains(port))
}
