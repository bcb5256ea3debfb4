//! Reading a node's data as RDB, as `redis-cli --rdb` does.

use anyhow::{Context, Result, bail, ensure};

use crate::connection::{Command, Connection};

const MAX_HEADER: usize = 4096;

/// How the data ends.
enum End {
    Mark(Vec<u8>),
    After(u64),
    Reached,
}

pub struct Snapshot {
    node: Connection,
    end: End,
    /// Bytes that have come and are not handed out.
    held: Vec<u8>,
}

impl Snapshot {
    /// On return, the instant that the data shows has passed.
    pub async fn start(mut node: Connection) -> Result<Self> {
        node.call(Command::new("REPLCONF rdb-only 1 capa eof")).await?;
        node.send_bytes(b"SYNC\r\n").await?;
        loop {
            // Empty lines show that the node is at work.
            let input = node.receive_bytes().await?;
            input.drain(..input.iter().take_while(|byte| **byte == b'\n').count());
            let Some(length) = input.iter().position(|byte| *byte == b'\n') else {
                ensure!(input.len() < MAX_HEADER, "its answer to SYNC is too long");
                continue;
            };
            let held = input.split_off(length + 1);
            let end = match std::mem::take(input).trim_ascii_end() {
                [b'$', b'E', b'O', b'F', b':', mark @ ..] => End::Mark(mark.into()),
                [b'$', digits @ ..] => End::After(str::from_utf8(digits)?.parse().context("a bad length")?),
                other => bail!("it answers SYNC with {}", String::from_utf8_lossy(other)),
            };
            return Ok(Self { node, end, held });
        }
    }

    /// The next piece, which may be empty. A connection that ends early is an error.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        match &mut self.end {
            End::Reached => return Ok(None),
            // Nothing follows the mark.
            End::Mark(mark) if self.held.ends_with(mark) => self.held.truncate(self.held.len() - mark.len()),
            End::After(left) if self.held.len() as u64 >= *left => self.held.truncate(*left as usize),
            end => {
                let kept = if let End::Mark(mark) = end { mark.len().min(self.held.len()) } else { 0 };
                let rest = self.held.split_off(self.held.len() - kept);
                let piece = std::mem::replace(&mut self.held, rest);
                if let End::After(left) = end {
                    *left -= piece.len() as u64;
                }
                self.held.append(self.node.receive_bytes().await?);
                return Ok(Some(piece));
            }
        }
        self.end = End::Reached;
        Ok(Some(std::mem::take(&mut self.held)))
    }
}
