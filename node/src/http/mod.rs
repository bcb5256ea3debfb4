//! The little HTTP that `http-port` speaks: one GET for each connection, with no password.
//!
//! The probes run on the control thread and take no lock, so a slow command never looks like a dead node.

mod metrics;
mod probes;

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::net;
use crate::server::Server;

/// The longest request line and headers, together.
const MAX_HEAD_BYTES: u64 = 8 * 1024;
const MAX_CONNECTIONS: usize = 256;
/// How long a connection may last. It is below the time that a probe waits.
const PATIENCE: Duration = Duration::from_secs(2);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub fn listen(server: &'static Server) -> anyhow::Result<()> {
    let config = &server.live().config;
    if config.http_port != 0 {
        for socket in net::bind_all(config, config.http_port)? {
            tokio::spawn(accept(server, TcpListener::from_std(socket.into())?, PATIENCE));
        }
    }
    Ok(())
}

/// A new connection takes the place of the oldest, so idle or slow ones never keep a probe waiting.
async fn accept(server: &'static Server, listener: TcpListener, lifetime: Duration) {
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                connections.retain(|task| !task.is_finished());
                if connections.len() == MAX_CONNECTIONS
                    && let Some(oldest) = connections.pop_front()
                {
                    oldest.abort();
                }
                connections.push_back(tokio::spawn(async move { _ = timeout(lifetime, serve(server, stream)).await }));
            }
            Err(error) => {
                warn!("Error accepting on the HTTP port: {error}");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn serve(server: &'static Server, mut stream: TcpStream) -> io::Result<()> {
    let (status, text) = match read_head(&mut stream).await? {
        Some(request) => respond(server, &request).await,
        None => ("400 Bad Request", "the request is too long, or is cut short".into()),
    };
    let headers =
        format!("Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close", text.len() + 1);
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{text}\n").as_bytes()).await
}

/// Reads up to the empty line, and returns the first.
async fn read_head(stream: &mut TcpStream) -> io::Result<Option<String>> {
    let (mut lines, mut first) = (BufReader::new(stream.take(MAX_HEAD_BYTES)).split(b'\n'), None);
    while let Some(line) = lines.next_segment().await? {
        if line.trim_ascii().is_empty() {
            return Ok(first);
        }
        first.get_or_insert_with(|| String::from_utf8_lossy(&line).into_owned());
    }
    Ok(None)
}

async fn respond(server: &'static Server, request: &str) -> (&'static str, String) {
    let Some(target) = request.strip_prefix("GET ") else {
        return ("405 Method Not Allowed", "only GET is served".into());
    };
    let probe = |verdict: Result<(), &str>| verdict.map(|()| "ok".into()).map_err(String::from);
    let verdict = match target.split([' ', '?']).next() {
        Some("/alive") => probe(Ok(())),
        Some("/started") => probe(probes::started(server)),
        Some("/ready") => probe(probes::ready(server)),
        Some("/metrics") => metrics::scrape(server).await.map_err(|cause| format!("{cause:#}")),
        _ => return ("404 Not Found", "the paths are /started, /alive, /ready and /metrics".into()),
    };
    verdict.map_or_else(|obstacle| ("503 Service Unavailable", obstacle), |text| ("200 OK", text))
}

#[cfg(test)]
mod tests {
    use slotwise_config::Config;

    use super::*;

    #[tokio::test]
    async fn a_probe_is_answered_beside_idle_connections_that_never_time_out() {
        let runtime = tokio::runtime::Handle::current();
        let server = Server::new(Config::default(), runtime.clone(), vec![runtime]).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(accept(server, listener, Duration::from_secs(3600)));
        let mut idle = Vec::new();
        for _ in 0..MAX_CONNECTIONS {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        let mut probe = TcpStream::connect(address).await.unwrap();
        probe.write_all(b"GET /alive HTTP/1.1\r\n\r\n").await.unwrap();
        let mut response = String::new();
        timeout(Duration::from_secs(60), probe.read_to_string(&mut response)).await.unwrap().unwrap();
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");
        assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);
    }
}
