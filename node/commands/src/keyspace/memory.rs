//! Asking for memory before a command takes much more of it than its request has.

use slotwise_store::Data;

use super::Keyspace;
use crate::{Error, Result};

/// Less is taken without asking.
const LEAST_ASKED: usize = 256 * 1024;

/// The server has the command wait and run again, or else tells the client the numbers.
pub(crate) const NO_MEMORY: Error = Error::fixed("OOM not enough memory for the command");

impl Keyspace<'_, '_> {
    /// The command must not have changed anything yet, since it may be run again.
    #[inline]
    pub fn ask_for_memory(&mut self, bytes: usize) -> Result {
        if bytes < LEAST_ASKED || self.observer.grant_memory(bytes) { Ok(()) } else { Err(NO_MEMORY) }
    }

    /// Asks for what it takes to edit the key's string and to bring it to this length. While a reply or the write log
    /// still holds the string, the edit copies all of it.
    #[inline]
    pub fn ask_to_edit_string(&mut self, key: &[u8], length: usize) -> Result {
        let entry = self.glance(key);
        let present = entry.and_then(|entry| entry.string()).map_or(0, <[u8]>::len);
        let is_copied = present >= LEAST_ASKED && entry.is_some_and(|entry| entry.has_other_holders());
        self.ask_for_memory(length.saturating_sub(present))?;
        if !is_copied || self.observer.grant_copy(length.max(present)) { Ok(()) } else { Err(NO_MEMORY) }
    }

    /// Asks for so many copies of `count` elements of the key's collection. Once they are popped, their reply cannot be
    /// refused any more.
    #[inline]
    pub fn ask_to_pop<T: Data>(&mut self, key: &[u8], count: usize, length: fn(&T) -> usize, copies: usize) -> Result {
        let entry = (count > 1).then(|| self.glance(key)).flatten().filter(|entry| entry.memory() >= LEAST_ASKED);
        let Some(value) = entry.and_then(|entry| entry.read::<T>()) else { return Ok(()) };
        let bytes = value.memory() / length(&value).max(1) * count.min(length(&value));
        self.ask_for_memory(bytes * copies)
    }

    /// The memory that each of the keys takes.
    pub fn sizes(&mut self, keys: &[&[u8]]) -> Vec<usize> {
        keys.iter().map(|key| self.glance(key).map_or(0, |entry| entry.memory())).collect()
    }
}
