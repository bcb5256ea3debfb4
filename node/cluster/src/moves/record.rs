//! What nodes save and tell each other about a move. It is one text in nodes.conf, on the bus and on the data link.

use std::fmt;
use std::sync::Arc;

use slotwise_protocol::{NodeId, SlotRange, SlotSet};

use super::MAX_MOVES;

/// The name of a move. It looks like a node's id.
pub type MoveId = NodeId;

/// Which slots go where. The shards matter more than the nodes, since a successor carries a move on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub id: MoveId,
    pub source: NodeId,
    pub source_shard: NodeId,
    pub target: NodeId,
    pub target_shard: NodeId,
    pub slots: Arc<SlotSet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The source serves none of the slots until it learns the outcome.
    Paused,
    /// The source has lost the slots, and deletes its keys.
    Released,
    /// The target takes keys, and hides them.
    Importing,
    /// The target has all the keys, and will have the slots.
    Committed,
    /// The target will not have the slots, and deletes what it took.
    Dropping,
}

/// A shard's part in a move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub stage: Stage,
    /// Where the shard's log stood when the stage began.
    pub offset: u64,
    pub terms: Terms,
}

/// All of a shard's records at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    /// The primary's run in the upper half, and a rising number in the lower.
    pub stamp: u64,
    /// A follower takes it over only once it has the log up to here.
    pub offset: u64,
    pub records: Vec<Record>,
}

/// What one shard's primary tells the other's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    /// The process that sent the keys has sent them all, and leaves the decision to the target.
    Ready,
    /// The source is paused, but cannot vouch for the keys: it has restarted or taken over since.
    InDoubt,
    Released,
    Committed,
    /// The sender's shard has no part in the move, and never will have again.
    Unknown,
}

/// The body of a bus message about moves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// From a primary to its follower.
    Ledger(Ledger),
    /// The follower has saved the ledger with this stamp.
    Holds(u64),
    Word(MoveId, Word),
}

impl Terms {
    pub fn parse(text: &str) -> Option<Self> {
        let (ids, ranges) = text.rsplit_once(',')?;
        let ids: Vec<NodeId> = ids.splitn(5, ',').map(|id| id.parse().ok()).collect::<Option<_>>()?;
        let [id, source, source_shard, target, target_shard] = ids.try_into().ok()?;
        let mut slots = SlotSet::new();
        for range in ranges.split(';') {
            SlotRange::parse(range)?.slots().all(|slot| slots.insert(slot)).then_some(())?;
        }
        Some(Self { id, source, source_shard, target, target_shard, slots: Arc::new(slots) })
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, source, source_shard, target, target_shard, slots } = self;
        write!(f, "{id},{source},{source_shard},{target},{target_shard},{}", slots.to_string().replace(' ', ";"))
    }
}

impl Stage {
    const ALL: [Self; 5] = [Self::Paused, Self::Released, Self::Importing, Self::Committed, Self::Dropping];

    pub(super) fn is_export(self) -> bool {
        matches!(self, Self::Paused | Self::Released)
    }
}

impl Record {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (stage, rest) = text.split_once(',')?;
        let (offset, terms) = rest.split_once(',')?;
        Some(Self { stage: named(&Stage::ALL, stage)?, offset: offset.parse().ok()?, terms: Terms::parse(terms)? })
    }

    /// The shard that keeps this record.
    pub(super) fn shard(&self) -> NodeId {
        if self.stage.is_export() { self.terms.source_shard } else { self.terms.target_shard }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?},{},{}", self.stage, self.offset, self.terms)
    }
}

impl Word {
    const ALL: [Self; 5] = [Self::Ready, Self::InDoubt, Self::Released, Self::Committed, Self::Unknown];
}

impl Note {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let words: Vec<_> = std::str::from_utf8(bytes).ok()?.splitn(3 + 2 * MAX_MOVES, ' ').collect();
        Some(match words[..] {
            ["ledger", stamp, offset, ref records @ ..] => Self::Ledger(Ledger {
                stamp: stamp.parse().ok()?,
                offset: offset.parse().ok()?,
                records: records.iter().map(|text| Record::parse(text)).collect::<Option<_>>()?,
            }),
            ["holds", stamp] => Self::Holds(stamp.parse().ok()?),
            ["word", id, word] => Self::Word(id.parse().ok()?, named(&Word::ALL, word)?),
            _ => return None,
        })
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ledger(Ledger { stamp, offset, records }) => {
                write!(f, "ledger {stamp} {offset}")?;
                records.iter().try_for_each(|record| write!(f, " {record}"))
            }
            Self::Holds(stamp) => write!(f, "holds {stamp}"),
            Self::Word(id, word) => write!(f, "word {id} {word:?}"),
        }
    }
}

fn named<T: Copy + fmt::Debug>(all: &[T], name: &str) -> Option<T> {
    all.iter().copied().find(|value| format!("{value:?}") == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Files and other versions of the node depend on these texts.
    #[test]
    fn notes_keep_their_text_and_damage_is_refused() {
        let [a, b, c] = ["a", "b", "c"].map(|digit| digit.repeat(NodeId::LEN));
        let terms = format!("{a},{b},{b},{c},{c},0-5;9");
        let stages = ["Paused", "Released", "Importing", "Committed", "Dropping"];
        let ledgers = stages.map(|stage| format!("ledger 7 80 {stage},3,{terms}"));
        let words = ["Ready", "InDoubt", "Released", "Committed", "Unknown"].map(|word| format!("word {a} {word}"));
        for text in ledgers.into_iter().chain(words).chain(["holds 7".into(), "ledger 1 0".into()]) {
            assert_eq!(Note::parse(text.as_bytes()).unwrap().to_string(), text);
        }
        for bad in [terms.replace("0-5;9", ""), terms.replace(";9", ";4"), format!("{a},{terms}"), terms[1..].into()] {
            assert_eq!(Terms::parse(&bad), None, "{bad}");
        }
    }
}
