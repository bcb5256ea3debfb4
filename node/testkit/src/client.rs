//! A plain, blocking client.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use slotwise_protocol::resp::{Frame, FrameError, encode_request};
use slotwise_protocol::words;

use crate::PATIENCE;

#[derive(Debug)]
pub struct Client {
    pub stream: TcpStream,
    unread: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        Self::over(TcpStream::connect(("127.0.0.1", port))?)
    }

    pub fn over(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream, unread: Vec::new() })
    }

    /// Runs a command written as in `redis-cli`, and returns its reply as [`render`] writes it.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        self.send(line);
        self.receive()
    }

    /// Runs a command that must answer OK.
    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.run(line), "OK", "{line}");
    }

    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.write(&words::split(line.as_bytes()).expect("balanced quotes")).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> String {
        render(&self.read().unwrap())
    }

    /// One field of `INFO`, if it has it.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        self.field("INFO everything", field)
    }

    /// One field of a reply made of `name:value` lines.
    #[track_caller]
    pub fn field(&mut self, line: &str, field: &str) -> Option<String> {
        self.run(line).lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.write(args)?;
        self.read()
    }

    pub fn write(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.stream.write_all(&request)
    }

    /// Sends all the commands, and then reads their replies.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = String>) -> Vec<String> {
        let mut requests = Vec::new();
        let encode = |line: String| encode_request(&mut requests, &words::split(line.as_bytes()).unwrap());
        let count = lines.into_iter().map(encode).count();
        self.stream.write_all(&requests).unwrap();
        (0..count).map(|_| self.receive()).collect()
    }

    pub fn read(&mut self) -> io::Result<Frame> {
        loop {
            match Frame::decode(&self.unread) {
                Ok((frame, length)) => {
                    self.unread.drain(..length);
                    return Ok(frame);
                }
                Err(FrameError::Incomplete) => {}
                Err(error) => return Err(io::Error::other(error.to_string())),
            }
            let mut chunk = vec![0; self.unread.len().max(4096)];
            match self.stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => self.unread.extend_from_slice(&chunk[..count]),
            }
        }
    }
}

/// A reply as short text: `OK`, `5`, `nil`, `-ERR why`, `[a, [b, c]]`, `{k: v}`.
pub fn render(frame: &Frame) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    match frame {
        Frame::Simple(text) | Frame::Double(text) | Frame::BigNumber(text) => text.clone(),
        Frame::Error(text) => format!("-{text}"),
        Frame::Integer(number) => number.to_string(),
        Frame::Boolean(truth) => truth.to_string(),
        Frame::Bulk(bytes) => text(bytes),
        Frame::Verbatim(bytes) => text(&bytes[4..]),
        Frame::Null | Frame::NullArray => "nil".into(),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(", "))
        }
        Frame::Map(pairs) => {
            let pairs: Vec<_> =
                pairs.iter().map(|(key, value)| format!("{}: {}", render(key), render(value))).collect();
            format!("{{{}}}", pairs.join(", "))
        }
    }
}
