//! What the `SCAN` family shares.

use slotwise_protocol::glob;
use slotwise_protocol::resp::Reply;
use slotwise_store::Kind;

use crate::args::{self, Words};
use crate::{Args, Error, Result};

/// What is scanned, which decides the options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Keys,
    Hash,
    Set,
    SortedSet,
}

#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    pub pattern: Option<&'a [u8]>,
    pub count: usize,
    pub kind: Option<Kind>,
    /// `NOVALUES` or `NOSCORES`.
    pub names_only: bool,
}

pub fn cursor(word: &[u8]) -> Result<u64> {
    let word = if word == b"-0" { b"0" } else { word };
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or("ERR invalid cursor".into())
}

impl<'a> Options<'a> {
    /// `words` are those after the cursor.
    pub fn parse(subject: Subject, words: &'a Args<'a>) -> Result<Self> {
        let mut options = Self { pattern: None, count: 10, kind: None, names_only: false };
        let mut words = Words(words);
        while let Some(option) = words.keyword() {
            match (option.as_str(), subject) {
                ("match", _) => options.pattern = Some(words.value()?).filter(|pattern| pattern != b"*"),
                ("count", _) => {
                    let count = usize::try_from(words.integer()?).ok();
                    options.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                ("type", Subject::Keys) => options.kind = Some(kind(words.value()?)?),
                ("novalues", Subject::Hash) | ("noscores", Subject::SortedSet) => options.names_only = true,
                ("novalues", _) => return Err("ERR NOVALUES option can only be used in HSCAN".into()),
                ("noscores", _) => return Err("ERR NOSCORES option can only be used in ZSCAN".into()),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

fn kind(name: &[u8]) -> Result<Kind> {
    let found = Kind::ALL.iter().find(|kind| kind.name().as_bytes().eq_ignore_ascii_case(name));
    found.copied().ok_or_else(|| format!("ERR unknown type name '{}'", args::shown(name)).into())
}

/// Adds a page: the next cursor, which is 0 at the end, and what was found.
pub fn page(reply: &mut Reply, next: u64, found: &[impl AsRef<[u8]>]) {
    reply.array(2);
    reply.bulk_integer(next);
    reply.bulks(found);
}
