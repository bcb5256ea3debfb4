//! The function libraries of a move, on its data link. [`slotwise_protocol::libraries`] has the rule.
//!
//! The source sends `LIBRARIES name code [name code ...]` first, and again under the pause if they have changed. The
//! target merges only at the end, when the source's can no longer change and no client runs them there yet.

use anyhow::{Context, Result, ensure};
use slotwise_commands::Args;
use slotwise_protocol::SlotSet;
use slotwise_protocol::libraries::{History, Libraries, Unchanged, merge};
use slotwise_protocol::resp::encode_request;

use super::{LIBRARIES, cluster_of};
use crate::server::Server;

/// This node's libraries.
pub fn current(server: &Server) -> Libraries {
    server.scripting.libraries().iter().map(|library| (library.name.to_string(), library.source.clone())).collect()
}

pub fn encode(libraries: &Libraries) -> Vec<u8> {
    let mut words = vec![LIBRARIES.as_bytes()];
    for (name, code) in libraries {
        words.extend([name.as_bytes(), code]);
    }
    let mut request = Vec::new();
    encode_request(&mut request, &words);
    request
}

/// What the target knows of both ends' libraries.
pub struct Incoming {
    target_before: Libraries,
    /// `None` if the source has sent none, as one of version 0.1.0 does not.
    source_before: Option<Libraries>,
    source_now: Libraries,
}

impl Incoming {
    pub fn new(server: &Server) -> Self {
        Self { target_before: current(server), source_before: None, source_now: Libraries::new() }
    }

    /// Takes the words that follow `LIBRARIES`.
    pub fn receive(&mut self, words: &Args) -> Result<()> {
        let (pairs, rest) = words.as_chunks();
        ensure!(rest.is_empty(), "A function library has no code");
        self.source_now.clear();
        for [name, code] in pairs {
            let name = str::from_utf8(name).context("The name of a function library is not text")?;
            self.source_now.insert(name.into(), (*code).into());
        }
        self.source_before.get_or_insert_with(|| self.source_now.clone());
        Ok(())
    }

    /// The libraries that this node must have to take the slots over, unless it has just those.
    pub fn wanted(&self, server: &Server, slots: &SlotSet) -> Option<Libraries> {
        let view = cluster_of(server).view();
        let other_slots = view.shard_slots().union(&view.transit().arriving).difference(slots);
        let own = current(server);
        let source = History { before: self.source_before.as_ref()?, now: &self.source_now };
        let target = History { before: &self.target_before, now: &own };
        let merged = merge(source, target, Unchanged::for_target(!other_slots.is_empty()));
        (merged != own).then_some(merged)
    }
}
