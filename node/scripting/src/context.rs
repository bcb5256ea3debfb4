//! What functions written in Rust can reach while Lua runs.

use slotwise_protocol::resp::Reply;

use crate::functions::Function;
use crate::host::Host;
use crate::libs::{JsonSettings, Random};
use crate::vm::Handle;

/// What lasts as long as the interpreter.
#[derive(Default)]
pub struct Lasting {
    pub anchors: Anchors,
    pub json: JsonSettings,
    pub random: Random,
    /// Where `redis.call` gets its replies. It speaks the protocol of `redis.setresp`.
    pub answers: Reply,
}

/// The values that the sandbox hands to Rust and keeps from scripts.
#[derive(Default)]
pub struct Anchors {
    /// From each read-only table to the one that holds its contents.
    pub contents: Handle,
    /// Lua's own `next`.
    pub plain_next: Handle,
    /// The `next` that looks into read-only tables.
    pub next: Handle,
    /// The contents of `_G`.
    pub globals: Handle,
    /// The contents of `_G` while a library loads.
    pub loading_globals: Handle,
    /// The metatable of `_G`, whose `__index` is one of those two.
    pub lookup: Handle,
}

/// Why a script may not go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Host,
    Memory,
}

/// What lasts for one call into Lua.
pub struct Context<'a> {
    pub lasting: &'a mut Lasting,
    pub host: &'a mut dyn Host,
    /// The functions registered so far, while a library loads.
    pub registered: Option<Vec<Function>>,
    pub stopped: Option<Stop>,
    /// The chunk and line where the error that ended the call was raised.
    pub failed_at: Option<String>,
    /// Whether the script has stopped the garbage collector or changed its pace.
    pub tuned_collector: bool,
}

impl<'a> Context<'a> {
    pub fn new(lasting: &'a mut Lasting, host: &'a mut dyn Host) -> Self {
        Self { lasting, host, registered: None, stopped: None, failed_at: None, tuned_collector: false }
    }

    pub fn should_stop(&mut self) -> bool {
        if self.stopped.is_none() && self.host.should_stop() {
            self.stopped = Some(Stop::Host);
        }
        self.stopped.is_some()
    }
}
