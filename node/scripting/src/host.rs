//! What a script needs from the server, and what the server tells it.

use slotwise_protocol::resp::Reply;

pub trait Host {
    /// Runs a command, or refuses it, and adds one reply. There is at least one word.
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply);

    /// Whether the script's user may run this command. `None` if there is no such command.
    fn permits(&mut self, args: &[&[u8]]) -> Option<bool>;

    /// Asked every few thousand instructions. Once it says yes, the script cannot go on, whatever errors it catches.
    fn should_stop(&mut self) -> bool;
}

/// One run of a script or function.
pub struct Invocation<'a> {
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
    pub host: &'a mut dyn Host,
    /// Bounds the interpreter's memory, and the size of the reply and of each command's.
    pub memory_limit: usize,
    /// The interpreter asks this too, for each megabyte that it grows by.
    pub may_grow: slotwise_protocol::resp::MayGrow,
}

/// What kind of reply a run has added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Value,
    /// An error of the script's own.
    Error,
    /// The error of a command that it called, which the host has seen already.
    RelayedError,
}
