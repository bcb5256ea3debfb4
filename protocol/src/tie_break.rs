//! The arbiter's rule for its casting vote, which lets one half of an evenly split cluster go on.
//!
//! The arbiter keeps one record, and changes it only by compare-and-swap against what it read before it asked the
//! nodes. It lends the vote only to the node that the record names, and clears the record only once that node has
//! handed the vote back. So at most one node ever holds it, however many arbiters act, and however late their commands
//! arrive.

use crate::{NodeId, NodeReport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loan {
    pub holder: NodeId,
    /// The holder's [ticket](crate::Voting::ticket) when it asked.
    pub ticket: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// Record this loan in place of the old record, and only if that succeeds send `CLUSTER BREAKTIE`.
    Lend(Loan),
    /// The loan is recorded, and has not reached its holder. Send it again.
    Repeat(Loan),
    /// The vote has been handed back.
    ClearRecord,
}

/// `reports` are from all the nodes that answer.
pub fn rule(record: Option<Loan>, reports: &[&NodeReport]) -> Option<Ruling> {
    let report_of = |id: NodeId| reports.iter().find(|report| report.node_id == id);
    if let Some(loan) = record {
        let holder = report_of(loan.holder)?.voting;
        return if holder.ticket > loan.ticket {
            Some(Ruling::ClearRecord)
        } else {
            (!holder.has_casting_vote).then_some(Ruling::Repeat(loan))
        };
    }
    // A primary that the arbiter reaches is not replaced merely because its follower cannot reach it.
    let askers = reports.iter().filter(|report| report.voting.is_tied && report.primary.and_then(report_of).is_none());
    let chosen = askers.max_by_key(|report| (report.primary.is_none(), report.offset))?;
    Some(Ruling::Lend(Loan { holder: chosen.node_id, ticket: chosen.voting.ticket }))
}
