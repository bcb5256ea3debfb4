//! A large string that a request, the store, the write log and replies can all hold, with no copy.

use std::sync::Arc;

use crate::entry::Entry;
use crate::key::Millis;
use crate::value::{Value, Variant};

/// While another holder has it, an edit of the key's string copies all of it.
#[derive(Clone, Debug)]
pub struct SharedString(Arc<Value>);

impl From<Vec<u8>> for SharedString {
    fn from(string: Vec<u8>) -> Self {
        Self(Arc::new(string.into()))
    }
}

impl AsRef<[u8]> for SharedString {
    fn as_ref(&self) -> &[u8] {
        Vec::of(&self.0).expect("it was made of a string")
    }
}

impl SharedString {
    /// Whether `bytes` is this very string, and not just an equal one.
    pub fn is(&self, bytes: &[u8]) -> bool {
        std::ptr::eq(self.as_ref(), bytes)
    }
}

impl Entry {
    pub fn with_shared_string(key: &[u8], string: SharedString, deadline: Option<Millis>) -> Self {
        Self::new_shared(key, string.0, deadline)
    }

    /// Makes the value this string, and returns the former entry.
    pub fn set_shared_string(&mut self, string: SharedString, deadline: Option<Millis>) -> Self {
        self.succeed(Self::with_shared_string(self.key(), string, deadline))
    }

    /// The value, if it is a string that is kept apart from the entry.
    pub fn shared_string(&self) -> Option<SharedString> {
        self.string().and(self.share()).map(SharedString)
    }

    /// Whether an edit would copy the value, because something else holds it too.
    pub fn has_other_holders(&self) -> bool {
        self.share().is_some_and(|value| Arc::strong_count(&value) > 2)
    }
}
