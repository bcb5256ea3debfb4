//! What must still hold at the moment of a step that could lose data.
//!
//! A plan is seconds old by the time its steps run. Say that it restarts the follower of a cache, and the primary
//! crashes in between: the follower now has the only copy. So such a step carries what it relies on, and the nodes are
//! asked again just before it. If the answer has changed the step is refused, and the next plan starts from the new
//! facts.

use slotwise_protocol::{CopyState, NodeReport};

use super::{Consent, Target};
use crate::observation::View;

/// The copies of a shard that are to stay when another one goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copies {
    pub primary: Target,
    pub followers: Vec<Target>,
}

impl Copies {
    /// Takes fresh views of these nodes, and says why they are no longer a primary and its complete followers.
    pub fn check(primary: &View, followers: &[View]) -> Result<(), String> {
        if primary.report.primary.is_some() {
            return Err("the shard's primary has changed".into());
        }
        if !primary.report.copy.is_complete() {
            return Err(format!("the primary is not ready: {}", primary.report.copy.describe()));
        }
        match followers.iter().map(|view| view.state_as_copy_of(primary)).find(|state| !state.is_complete()) {
            Some(state) => Err(format!("a follower that is to stay is not in sync: {}", state.describe())),
            None => Ok(()),
        }
    }
}

/// A follower's copy, as it was when the plan chose that follower to become the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub copy: CopyState,
    pub offset: u64,
}

impl Candidate {
    pub fn of(report: &NodeReport) -> Self {
        Self { copy: report.copy, offset: report.offset }
    }

    /// Takes the follower's fresh report, and says why the failover must not begin.
    ///
    /// A handover needs a complete copy. Any other failover was planned for a primary that has stopped, so the copy
    /// must be just as it was: if it has moved on, the primary is back, and if it has fallen back, the follower has
    /// restarted.
    pub fn check(self, consent: Consent, now: &NodeReport) -> Result<(), String> {
        match consent {
            Consent::Primary if now.copy.is_complete() => Ok(()),
            Consent::Primary => Err(now.copy.describe().into()),
            _ if now.copy.is_complete() => Err("its primary is back".into()),
            _ if Self::of(now) != self => Err("its copy has changed since it was chosen".into()),
            _ => Ok(()),
        }
    }
}
