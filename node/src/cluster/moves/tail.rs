//! The writes to the moving slots since the snapshot began.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use slotwise_commands::spec::Flags;
use slotwise_protocol::SlotSet;
use slotwise_protocol::resp::Limits;
use slotwise_replication::{Offset, Reader};

use super::brake::Brake;
use super::logged_row;
use crate::call::Scope;
use crate::net::Input;
use crate::replication::spool::{Appetite, PIECE, Spool};
use crate::server::Server;

/// Clients may write this many bytes at full speed during any round.
const LEAST_ALLOWANCE: u64 = 256 << 10;

pub struct Tail {
    server: &'static Server,
    slots: Arc<SlotSet>,
    reader: Reader,
    input: Input,
    /// They wait here, so that the log keeps nothing for us.
    spool: Spool,
    /// The bytes in the spool.
    pub backlog: u64,
    /// The backlog beyond which writers are slowed.
    allowance: u64,
    brake: Option<Brake>,
}

impl Tail {
    /// The caller holds every part of the store.
    pub fn start(server: &'static Server, slots: Arc<SlotSet>) -> Self {
        let reader = server.log.reader(server.log.end()).expect("the log has its own end");
        server.log.set_active(true);
        let (input, spool) = (Input::default(), new_spool(server));
        Self { server, slots, reader, input, spool, backlog: 0, allowance: u64::MAX, brake: None }
    }

    /// Takes from the log all that is there now.
    pub fn collect(&mut self) -> Result<()> {
        let (end, mut chosen) = (self.server.log.end(), Vec::new());
        while self.reader.position() < end {
            let until = end.min(Offset(self.reader.position().0 + PIECE as u64));
            super::await_room(self.server, &self.input)?;
            self.reader.read(until, self.input.room()).context("The source's data was replaced")?;
            while self.input.parse(Limits::Bulk(usize::MAX), usize::MAX).map_err(|cause| anyhow!("{cause}"))? {
                let (large_arguments, before) = (self.input.large_arguments().to_vec(), chosen.len());
                self.choose(&mut chosen)?;
                if !large_arguments.is_empty() && chosen.len() > before {
                    let mut from = 0;
                    for argument in large_arguments {
                        self.keep(&chosen[from..before + argument.at])?;
                        self.keep(argument.string.as_ref())?;
                        from = before + argument.at;
                    }
                    chosen.drain(..from);
                }
            }
            self.keep(&chosen)?;
            chosen.clear();
            if self.backlog > self.allowance && self.brake.is_none() {
                self.brake = Some(Brake::apply(self.server, self.slots.clone()));
            }
        }
        Ok(())
    }

    fn keep(&mut self, bytes: &[u8]) -> Result<()> {
        self.backlog += bytes.len() as u64;
        Ok(bytes.chunks(PIECE).try_for_each(|piece| self.spool.push(piece))?)
    }

    /// `MULTI` and `EXEC` are left out, since nobody sees the target's keys before they are all there.
    fn choose(&mut self, chosen: &mut Vec<u8>) -> Result<()> {
        let (has_renames, mut obstacle) = (!self.server.live().config.renamed_commands.is_empty(), None);
        self.input.consume(|waiting| {
            let mut count = 0;
            for (args, sent) in waiting {
                count += 1;
                let row = logged_row(self.server, has_renames, args);
                let Some(row) = row.filter(|row| row.spec.flags.contains(Flags::WRITE)) else { continue };
                let scope = Scope::of(row, args);
                if matches!(row.spec.name, "flushall" | "flushdb") {
                    obstacle = Some("Data was flushed");
                } else if scope.crosses {
                    obstacle = Some("A write has used several slots at once");
                } else if scope.slot.is_some_and(|slot| self.slots.contains(slot)) {
                    chosen.extend_from_slice(sent);
                }
            }
            count
        });
        obstacle.map_or(Ok(()), |obstacle| bail!(obstacle))
    }

    /// The commands collected so far, which begins a round.
    pub fn take(&mut self) -> Spool {
        (self.allowance, self.backlog, self.brake) = ((self.backlog / 2).max(LEAST_ALLOWANCE), 0, None);
        std::mem::replace(&mut self.spool, new_spool(self.server))
    }
}

fn new_spool(server: &'static Server) -> Spool {
    Spool::new(&server.persistence.volume, Appetite::Modest)
}
