//! Values, from every encoding that they have had.

use slotwise_store::{Entry, Millis, Thresholds};

use super::error::Fault;
use super::format::{Version, kind};
use super::input::{Input, MAX_IDLE_BUFFER};

pub struct Decoder<'a> {
    pub input: Input<'a>,
    string: Vec<u8>,
}

impl<'a> Decoder<'a> {
    pub fn new(input: Input<'a>, _: Version, _: Thresholds) -> Self {
        Self { input, string: Vec::new() }
    }

    /// Reads a value of the given kind. An empty collection makes no entry.
    pub fn entry(&mut self, kind: u8, key: &[u8], deadline: Option<Millis>) -> Result<Option<Entry>, Fault> {
        match kind {
            kind::STRING => self.string_entry(key, deadline).map(Some),
            kind::MODULE | kind::PRERELEASE_MODULE => Err(Fault::module(self.input.length()?)),
            _ => Err(Fault::UnknownKind(kind)),
        }
    }

    fn string_entry(&mut self, key: &[u8], deadline: Option<Millis>) -> Result<Entry, Fault> {
        self.input.string(&mut self.string)?;
        if self.string.len() <= MAX_IDLE_BUFFER {
            return Ok(Entry::with_string(key, &self.string, deadline));
        }
        self.string.shrink_to_fit();
        Ok(Entry::with_value(key, std::mem::take(&mut self.string), deadline))
    }
}
