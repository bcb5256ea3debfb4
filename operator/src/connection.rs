//! A RESP connection to one node.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use slotwise_protocol::resp::{Frame, FrameError, encode_request};
use slotwise_tls::{Stream, handshake_refusal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// The most unparsed bytes to hold for one reply.
const REPLY_LIMIT: usize = 256 << 20;
const READ_SIZE: usize = 64 << 10;

/// A cluster's password. It does not print.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Vec<u8>);

impl Password {
    /// The password in a Secret, read as the node reads its file: without a final line break.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        Self::verbatim(bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes))
    }

    /// One that was stored as `expose` gave it.
    pub fn verbatim(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty()).then(|| Self(bytes.to_vec()))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

/// What the operator logs in with.
#[derive(Clone)]
pub struct Passwords {
    pub current: Password,
    /// Newest first.
    pub former: Vec<Password>,
    /// Its certificate, where the nodes speak TLS.
    pub tls: Option<Arc<slotwise_tls::Context>>,
}

impl Passwords {
    pub fn all(&self) -> impl Iterator<Item = &Password> {
        std::iter::once(&self.current).chain(&self.former)
    }

    fn refusal(&self, text: &str) -> Refusal {
        Refusal { text: text.into(), shown: self.redact(text) }
    }

    /// Some errors quote the command's arguments, and errors end up in logs and events.
    fn redact(&self, text: &str) -> String {
        let unquoted = text.split(", with args beginning with").next().unwrap_or_default().to_owned();
        self.all().fold(unquoted, |text, password| text.replace(&*String::from_utf8_lossy(&password.0), "(password)"))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password")
    }
}

/// A command and its arguments.
#[derive(Clone)]
pub struct Command(Vec<Vec<u8>>);

impl Command {
    /// Splits fixed words at spaces. Anything variable goes through `arg` or `bytes`.
    pub fn new(words: &'static str) -> Self {
        Self(words.split(' ').map(Vec::from).collect())
    }

    pub fn arg(self, arg: impl fmt::Display) -> Self {
        self.bytes(arg.to_string())
    }

    pub fn bytes(mut self, arg: impl Into<Vec<u8>>) -> Self {
        self.0.push(arg.into());
        self
    }
}

pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
    passwords: Passwords,
    has_old_password: bool,
    patience: Duration,
}

impl Connection {
    /// Connects and logs in. `patience` is how long the node may be silent, now and later.
    pub async fn open_at(address: SocketAddr, passwords: &Passwords, patience: Duration) -> Result<Self> {
        let stream = timeout(patience, TcpStream::connect(address)).await.map_err(|_| no_answer())??;
        stream.set_nodelay(true)?;
        let stream = match &passwords.tls {
            Some(tls) => {
                let shaken =
                    timeout(patience, tls.connect(stream, &address.ip().to_string())).await.map_err(|_| no_answer())?;
                let cause = |error| handshake_refusal(&error).unwrap_or_else(|| error.to_string());
                shaken.map_err(|error| anyhow!("the TLS handshake fails: {}", cause(error)))?
            }
            None => Box::new(stream),
        };
        let mut node =
            Self { stream, input: Vec::new(), passwords: passwords.clone(), has_old_password: false, patience };
        for password in passwords.all() {
            match node.call(Command::new("AUTH").bytes(password.expose())).await {
                Ok(_) => return Ok(node),
                Err(error) if error.is::<Refusal>() => node.has_old_password = true,
                Err(error) => return Err(error),
            }
        }
        bail!("it refuses the password")
    }

    pub fn has_old_password(&self) -> bool {
        self.has_old_password
    }

    pub fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
    }

    pub async fn call(&mut self, command: Command) -> Result<Frame> {
        self.pipeline([command]).await?.pop().context("no reply")
    }

    pub async fn text(&mut self, command: Command) -> Result<String> {
        text(self.call(command).await?)
    }

    /// Sends all the commands at once. If any is refused, the first refusal is returned, as a [`Refusal`].
    pub async fn pipeline(&mut self, commands: impl IntoIterator<Item = Command>) -> Result<Vec<Frame>> {
        let mut output = Vec::new();
        let count = commands.into_iter().map(|command| encode_request(&mut output, &command.0)).count();
        self.send_bytes(&output).await?;
        self.replies(count).await
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        timeout(self.patience, self.stream.write_all(bytes)).await.map_err(|_| no_answer())??;
        Ok(timeout(self.patience, self.stream.flush()).await.map_err(|_| no_answer())??)
    }

    /// Waits for more bytes, and returns all that are unread. The caller takes out what it uses.
    pub async fn receive_bytes(&mut self) -> Result<&mut Vec<u8>> {
        ensure!(self.input.len() < REPLY_LIMIT, "a reply is longer than {REPLY_LIMIT} bytes");
        self.input.reserve(READ_SIZE);
        let read = timeout(self.patience, self.stream.read_buf(&mut self.input)).await.map_err(|_| no_answer())??;
        ensure!(read > 0, "the node closed the connection");
        Ok(&mut self.input)
    }

    pub async fn replies(&mut self, count: usize) -> Result<Vec<Frame>> {
        let mut replies = Vec::with_capacity(count);
        for _ in 0..count {
            replies.push(self.read().await?);
        }
        match replies.iter().find(|reply| matches!(reply, Frame::Error(_))) {
            Some(Frame::Error(text)) => Err(self.passwords.refusal(text).into()),
            _ => Ok(replies),
        }
    }

    async fn read(&mut self) -> Result<Frame> {
        loop {
            match Frame::decode(&self.input) {
                Ok((frame, length)) => {
                    self.input.drain(..length);
                    return Ok(frame);
                }
                Err(FrameError::Incomplete) => {}
                Err(error) => return Err(error.into()),
            }
            self.receive_bytes().await?;
        }
    }
}

/// An error reply.
pub struct Refusal {
    /// Only for telling refusals apart: a password such as `node` is blanked out of their ordinary words too.
    text: String,
    shown: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown.fmt(f)
    }
}

impl std::error::Error for Refusal {}

/// Takes one particular refusal for success, where it shows that there was nothing left to do.
pub fn tolerate<T>(result: Result<T>, words: &str) -> Result<()> {
    match result {
        Err(error) if !error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.text.contains(words)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

pub fn text(frame: Frame) -> Result<String> {
    match frame {
        Frame::Simple(text) => Ok(text),
        Frame::Bulk(bytes) => Ok(String::from_utf8(bytes)?),
        _ => bail!("a reply is not text"),
    }
}

fn no_answer() -> anyhow::Error {
    anyhow!("no answer in time")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_loses_its_line_break_and_is_never_empty() {
        assert_eq!(Password::new(b"a b\r\n").unwrap().expose(), b"a b");
        assert!(Password::new(b"\n").is_none());
    }

    #[test]
    fn errors_do_not_carry_the_password_or_a_part_of_it() {
        let former = vec![Password::new(b"hunter2").unwrap()];
        let password = Passwords { current: Password::new(b"new").unwrap(), former, tls: None };
        assert_eq!(password.redact("ERR near 'hunter2'"), "ERR near '(password)'");
        assert_eq!(
            password.redact("ERR unknown command 'M', with args beginning with: 'hunt"),
            "ERR unknown command 'M'"
        );
    }

    #[test]
    fn a_refusal_is_recognised_though_the_password_is_one_of_its_words() {
        let passwords = Passwords { current: Password::new(b"node").unwrap(), former: Vec::new(), tls: None };
        let refused = || Err::<(), _>(passwords.refusal("ERR Unknown node 1").into());
        assert!(tolerate(refused(), "Unknown node").is_ok());
        assert_eq!(tolerate(refused(), "other").unwrap_err().to_string(), "ERR Unknown (password) 1");
    }

    #[test]
    fn a_remembered_password_keeps_the_line_break_that_is_part_of_it() {
        let password = Password::new(b"a\n\n").unwrap();
        assert_eq!(Password::verbatim(password.expose()).unwrap().expose(), b"a\n");
    }
}
