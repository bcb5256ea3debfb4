//! The patterns of `BY` and `GET`, which lead from an element to another key.

use slotwise_protocol::Slot;
use slotwise_store::Entry;
use slotwise_store::types::Hash;

use crate::Keyspace;

#[derive(Clone, Copy, Debug)]
pub enum Pattern<'a> {
    /// `#`.
    Element,
    /// A pattern without a star, which finds nothing.
    Nothing,
    /// `prefix*suffix` for a string, or `prefix*suffix->field` for a hash's field.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    pub fn parse(word: &'a [u8]) -> Self {
        let Some(star) = word.iter().position(|&byte| byte == b'*') else {
            return if word == b"#" { Self::Element } else { Self::Nothing };
        };
        let (prefix, rest) = (&word[..star], &word[star + 1..]);
        match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// Whether every key that it can name lies in this slot, because a whole hash tag comes before the star.
    pub fn stays_in(self, slot: Slot) -> bool {
        let Self::Key { prefix, .. } = self else { return true };
        let mut after_brace = prefix.iter().skip_while(|&&byte| byte != b'{');
        matches!(after_brace.position(|&byte| byte == b'}'), Some(2..)) && Slot::of_key(prefix) == slot
    }

    pub fn look_up(self, keyspace: &mut Keyspace, element: &[u8]) -> Option<Vec<u8>> {
        let (key, field) = match self {
            Self::Element => return Some(element.to_vec()),
            Self::Nothing => return None,
            Self::Key { prefix, suffix, field } => ([prefix, element, suffix].concat(), field),
        };
        let now = keyspace.expiry_time();
        match field {
            Some(name) => Some(keyspace.entry(&key)?.read::<Hash>()?.at(now).get(name)?.value.to_vec()),
            None => keyspace.entry(&key).and_then(Entry::string).map(<[u8]>::to_vec),
        }
    }
}
