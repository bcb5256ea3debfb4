//! Which stream of writes a log belongs to, and so who may go on from it without a copy of the data.
//!
//! The one invariant: an id and an offset name the same data wherever they appear. So only the node that made an id
//! adds writes under it, and only until it restarts or follows another.

use std::fmt;
use std::ops::RangeInclusive;

use crate::Offset;

/// An id that starts like this carries a generation, by which a cluster orders the histories of a shard.
const GENERATION_MARK: &str = "51077153";

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReplicationId([u8; Self::LENGTH]);

impl ReplicationId {
    pub const LENGTH: usize = 40;
    /// What `INFO` shows in place of an id.
    pub const NONE: Self = Self([b'0'; Self::LENGTH]);

    pub fn from_random(bytes: [u8; Self::LENGTH / 2]) -> Self {
        let digit = |at: usize| b"0123456789abcdef"[usize::from(bytes[at / 2] >> (at % 2 * 4) & 15)];
        Self(std::array::from_fn(digit))
    }

    /// The number that [`in_generation`](Self::in_generation) has put in it, or 0 for any other id.
    pub fn generation(&self) -> u32 {
        let digits = self.0.strip_prefix(GENERATION_MARK.as_bytes()).and_then(|rest| str::from_utf8(&rest[..8]).ok());
        digits.and_then(|digits| u32::from_str_radix(digits, 16).ok()).unwrap_or(0)
    }

    /// This id with its first 16 digits naming a generation, unless that is 0. The other 24 keep it unique.
    #[must_use]
    pub fn in_generation(mut self, generation: u32) -> Self {
        if generation > 0 {
            self.0[..16].copy_from_slice(format!("{GENERATION_MARK}{generation:08x}").as_bytes());
        }
        self
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_alphanumeric)).map(Self)
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    id: ReplicationId,
    /// The id that the log had before, and the offset up to which the two are the same.
    former: Option<(ReplicationId, Offset)>,
    /// Whether another node may know `id`.
    is_shared: bool,
}

/// Why a follower needs a full sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    OtherHistory,
    Diverged { shared_until: Offset },
    Ahead { end: Offset },
    Behind { start: Offset },
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OtherHistory => out.write_str("its replication id is not known here"),
            Self::Diverged { shared_until } => write!(out, "its history left ours at offset {shared_until}"),
            Self::Ahead { end } => write!(out, "it is ahead of our offset {end}"),
            Self::Behind { start } => write!(out, "the backlog starts at {start}; repl-backlog-size may be too small"),
        }
    }
}

impl History {
    /// For data that no other node has. The id must be new.
    pub fn fresh(id: ReplicationId) -> Self {
        Self { id, former: None, is_shared: false }
    }

    /// For data from a primary or a file. It must branch before the node adds writes of its own.
    pub fn inherited(id: ReplicationId) -> Self {
        Self { id, former: None, is_shared: true }
    }

    pub fn id(&self) -> ReplicationId {
        self.id
    }

    pub fn former(&self) -> Option<(ReplicationId, Offset)> {
        self.former
    }

    /// The id to ask a primary for, unless nobody can have heard of it.
    pub fn claim(&self) -> Option<ReplicationId> {
        self.is_shared.then_some(self.id)
    }

    /// Notes that a follower is told the id.
    pub fn share(&mut self) {
        self.is_shared = true;
    }

    /// Goes on under a new id, because the node is about to add writes of its own at `end`. Others may have more of the
    /// old history than we do, and their bytes there would differ from ours.
    pub fn branch(&mut self, id: ReplicationId, end: Offset) {
        *self = Self { former: self.claim().map(|former| (former, end)), ..Self::fresh(id) };
    }

    /// As `branch`, on a primary that has branched already. An id that nobody has heard of is not worth remembering in
    /// place of the former one.
    pub fn branch_again(&mut self, id: ReplicationId, end: Offset) {
        if self.is_shared { self.branch(id, end) } else { self.id = id }
    }

    /// Undoes a branch that came to nothing, because the node turns out to be a follower: its primary knows only the
    /// former id.
    pub fn retreat(&mut self, end: Offset) {
        if let Some((former, _)) = self.former.filter(|&(_, until)| until == end && !self.is_shared) {
            *self = Self::inherited(former);
        }
    }

    /// Takes the id under which a primary goes on from `end`.
    pub fn continue_as(&mut self, id: ReplicationId, end: Offset) {
        if id != self.id {
            self.branch(id, end);
            self.share();
        }
    }

    /// Whether a follower that has `offset` bytes of the history `id` can go on from a log that holds `kept`.
    pub fn admits(&self, id: ReplicationId, offset: Offset, kept: RangeInclusive<Offset>) -> Result<(), Refusal> {
        if id != self.id {
            let (_, shared_until) = self.former.filter(|&(former, _)| former == id).ok_or(Refusal::OtherHistory)?;
            if offset > shared_until {
                return Err(Refusal::Diverged { shared_until });
            }
        }
        match kept.into_inner() {
            (start, _) if offset < start => Err(Refusal::Behind { start }),
            (_, end) if offset > end => Err(Refusal::Ahead { end }),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn id(number: u32) -> ReplicationId {
        ReplicationId::parse(format!("{number:040}").as_bytes()).unwrap()
    }

    #[test]
    fn the_former_id_holds_up_to_the_branch_and_within_the_backlog() {
        let mut history = History::inherited(id(1));
        history.branch(id(2), Offset(100));
        let admits = |number, offset| history.admits(id(number), Offset(offset), Offset(50)..=Offset(150));
        assert_eq!([admits(1, 50), admits(1, 100), admits(2, 150)], [Ok(()); 3]);
        assert_eq!(admits(1, 101), Err(Refusal::Diverged { shared_until: Offset(100) }));
        assert_eq!(admits(1, 49), Err(Refusal::Behind { start: Offset(50) }));
        assert_eq!(admits(2, 151), Err(Refusal::Ahead { end: Offset(150) }));
        assert_eq!(admits(3, 100), Err(Refusal::OtherHistory));
    }

    /// Files and other versions of the node depend on this text.
    #[test]
    fn an_id_carries_its_generation_and_any_other_has_none() {
        let marked = id(7).in_generation(0x6b35_f0a1);
        assert_eq!(marked.to_string(), "510771536b35f0a1000000000000000000000007");
        assert_eq!(marked.generation(), 0x6b35_f0a1);
        assert_eq!(id(7).generation(), 0);
    }

    #[test]
    fn only_an_unused_branch_is_undone() {
        let claim_after = |end, is_shared| {
            let mut history = History::inherited(id(1));
            history.branch(id(2), Offset(100));
            history.is_shared = is_shared;
            history.retreat(Offset(end));
            history.claim()
        };
        assert_eq!(claim_after(100, false), Some(id(1)));
        assert_eq!(claim_after(101, false), None);
        assert_eq!(claim_after(100, true), Some(id(2)));
    }

    #[derive(Clone)]
    struct Node {
        history: History,
        writes: Vec<u32>,
        leads: bool,
    }

    impl Node {
        fn end(&self) -> Offset {
            Offset(self.writes.len() as u64)
        }

        /// Says whether a partial resync was enough.
        fn follow(&mut self, mut primary: Self, take: usize) -> bool {
            if std::mem::take(&mut self.leads) {
                self.history.retreat(self.end());
            }
            let kept = Offset(0)..=primary.end();
            let resumes = self.history.claim().is_some_and(|id| primary.history.admits(id, self.end(), kept).is_ok());
            if resumes {
                self.history.continue_as(primary.history.id(), self.end());
                self.writes.extend(primary.writes.drain(self.writes.len()..).take(take));
            } else {
                (self.history, self.writes) = (History::inherited(primary.history.id()), primary.writes);
            }
            resumes
        }
    }

    #[test]
    fn an_id_and_an_offset_name_the_same_data_through_failovers_and_crashes() {
        let (mut rng, mut resumed) = (fastrand::Rng::with_seed(1), 0);
        let start = |number| Node { history: History::fresh(id(number)), writes: Vec::new(), leads: true };
        let (mut nodes, mut seen) = ([0, 1, 2].map(start), HashMap::new());
        let mut files = nodes.clone();
        for step in 3..20_000 {
            let (this, other) = (rng.usize(..3), rng.usize(..3));
            match rng.u8(..10) {
                0..3 if nodes[this].leads => nodes[this].writes.push(step),
                3..7 if this != other && nodes[other].history.claim().is_some() | nodes[other].leads => {
                    nodes[other].history.share();
                    let primary = nodes[other].clone();
                    resumed += u32::from(nodes[this].follow(primary, rng.usize(..4)));
                }
                7 => files[this] = nodes[this].clone(),
                event @ 8.. => {
                    if event == 9 {
                        nodes[this] =
                            Node { history: History::inherited(files[this].history.id()), ..files[this].clone() };
                    }
                    let end = nodes[this].end();
                    nodes[this].history.branch(id(step), end);
                    nodes[this].leads = true;
                }
                _ => {}
            }
            let Node { history, writes, .. } = &nodes[this];
            let known = seen.entry((history.id().to_string(), writes.len())).or_insert_with(|| writes.clone());
            assert_eq!(known, writes, "at step {step}");
        }
        assert!(resumed > 1000, "only {resumed} partial resyncs");
    }
}
