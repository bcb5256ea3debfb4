//! Which function libraries the target of a slot move must have when it takes the slots over.
//!
//! Libraries belong to no slot and have no version. A client changes them by sending the same command to each shard
//! that has slots, and the copies arrive at different moments. So neither end of a move is simply right:
//!
//! - Keeping the target's libraries misses a change that went only to the source, as it does while the target has no
//!   slots. `FCALL` would run the old version after the move.
//! - Taking the source's undoes a change that has reached the target and is still on its way to the source.
//!
//! What tells the two apart is which end has changed since the move began. This does not reconcile shards that differed
//! before it: where both have slots, and have different code under one name, the target keeps its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The code of each library, by its name.
pub type Libraries = BTreeMap<String, Arc<[u8]>>;

/// The libraries of one end of a move.
#[derive(Clone, Copy, Debug)]
pub struct History<'a> {
    /// When the move began.
    pub before: &'a Libraries,
    pub now: &'a Libraries,
}

/// What becomes of the libraries that neither end has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unchanged {
    /// The target gets exactly the source's.
    Mirror,
    /// The target gets those that it lacks, since the source may be about to be removed.
    AddMissing,
    /// They stay as they are, since an earlier merge for the same move has dealt with them.
    Keep,
}

impl Unchanged {
    /// For the first merge of a move. A target with no slots, and none coming from elsewhere, is not told of clients'
    /// changes. Whatever it has is left over, as from a move that failed, and may since have been replaced or deleted.
    pub fn for_target(has_other_slots: bool) -> Self {
        if has_other_slots { Self::AddMissing } else { Self::Mirror }
    }
}

/// The libraries that the target must have.
pub fn merge(source: History, target: History, unchanged: Unchanged) -> Libraries {
    let names: BTreeSet<_> = source.now.keys().chain(target.now.keys()).collect();
    let mut merged = Libraries::new();
    for name in names {
        let of_source = source.now.get(name);
        let of_target = target.now.get(name);
        let code = match unchanged {
            _ if of_target != target.before.get(name) => of_target,
            _ if of_source != source.before.get(name) => of_source,
            Unchanged::Mirror => of_source,
            Unchanged::AddMissing => of_target.or(of_source),
            Unchanged::Keep => of_target,
        };
        if let Some(code) = code {
            merged.insert(name.clone(), code.clone());
        }
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::Unchanged::*;
    use super::*;

    /// An end is two characters: its version of one library before and now, or `-` if it has none.
    fn merged(source: &str, target: &str, unchanged: Unchanged) -> char {
        let libraries = |end: &str, at: usize| match end.as_bytes()[at] {
            b'-' => Libraries::new(),
            version => Libraries::from([("lib".into(), Arc::from([version]))]),
        };
        let source = History { before: &libraries(source, 0), now: &libraries(source, 1) };
        let target = History { before: &libraries(target, 0), now: &libraries(target, 1) };
        merge(source, target, unchanged).get("lib").map_or('-', |code| code[0].into())
    }

    #[test]
    fn a_change_at_either_end_is_kept_and_the_targets_wins() {
        for unchanged in [Mirror, AddMissing, Keep] {
            for (source, target, expected) in [
                ("12", "11", '2'),
                ("1-", "11", '-'),
                ("-1", "--", '1'),
                ("11", "12", '2'),
                ("11", "1-", '-'),
                ("--", "-1", '1'),
                ("12", "13", '3'),
            ] {
                assert_eq!(merged(source, target, unchanged), expected, "{source} {target} {unchanged:?}");
            }
        }
    }

    #[test]
    fn unchanged_libraries_are_mirrored_added_or_kept() {
        for (source, target, expected) in
            [("11", "--", ['1', '1', '-']), ("--", "11", ['-', '1', '1']), ("22", "11", ['2', '1', '1'])]
        {
            assert_eq!([Mirror, AddMissing, Keep].map(|unchanged| merged(source, target, unchanged)), expected);
        }
    }
}
