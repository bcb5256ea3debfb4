//! The report of a node that does not know `CLUSTER REPORT`: Slotwise 0.1.0, or Redis or Valkey in an adoption.
//!
//! Nothing else in the operator judges a copy by `INFO`. Where `INFO` leaves a doubt, the copy counts as not complete.

use slotwise_protocol::{Capabilities, CopyState, NodeLine, NodeReport, Voting};

use super::node::Info;
use crate::observation::View;

/// How many bytes of the replication stream a follower may lack. The two offsets are read a moment apart, so this must
/// also cover what a busy primary writes in that moment.
const MAX_DISTANCE: u64 = 4 << 20;

/// The sections of `INFO` that [`derive_report`] reads.
pub const INFO_COMMAND: &str = "INFO server replication persistence stats";

/// What one node's own replies show. Whether a follower is behind takes its primary's too: see [`compare_offsets`].
pub fn derive_report(myself: &NodeLine, cluster: &Info, info: &Info) -> NodeReport {
    let is_follower = myself.flags.follower;
    // With an in-sync set, the same field also tells of waits that have nothing to do with a restart.
    let is_recovering = cluster.get("cluster_waiting_because").is_some() && cluster.get("cluster_in_sync").is_none();
    let copy = if info.is_set("loading") || info.is_set("async_loading") {
        CopyState::Loading
    } else if is_follower {
        follower_state(info)
    } else if is_recovering {
        CopyState::Recovering
    } else {
        CopyState::Complete
    };
    NodeReport {
        node_id: myself.id,
        hostname: myself.hostname.clone(),
        version: info.get("redis_version").unwrap_or_default().into(),
        capabilities: Capabilities::default(),
        primary: myself.primary,
        copy,
        offset: info.number(if is_follower { "slave_repl_offset" } else { "master_repl_offset" }).unwrap_or(0),
        complete_followers: Vec::new(),
        voting: Voting::default(),
    }
}

fn follower_state(info: &Info) -> CopyState {
    let is_linked = info.get("master_link_status") == Some("up");
    let was_linked = info.number("master_link_down_since_seconds").is_some();
    // The first rewrite after a full sync, before which a restart would load nothing, looks like any other rewrite.
    let is_rewriting = info.is_set("aof_rewrite_in_progress") || info.is_set("aof_rewrite_scheduled");
    let is_failing =
        ["aof_last_write_status", "aof_last_bgrewrite_status"].iter().any(|it| info.get(it) == Some("err"));
    if info.is_set("unexpected_error_replies") {
        CopyState::Diverged
    } else if !is_linked && !was_linked {
        CopyState::NotSynced
    } else if info.is_set("aof_enabled") && (is_rewriting || is_failing) {
        CopyState::NotPersisted
    } else if is_linked {
        CopyState::Complete
    } else {
        CopyState::Disconnected
    }
}

/// Where a primary or its follower is of such a version, the two do not tell each other whether the copy is complete.
/// This fills that into both reports, from their offsets.
pub fn compare_offsets<'a>(views: impl IntoIterator<Item = &'a mut View>) {
    let (mut followers, mut primaries): (Vec<_>, Vec<_>) =
        views.into_iter().partition(|view| view.report.primary.is_some());
    let knows_state = |view: &View| view.report.capabilities.contains(Capabilities::COPY_STATE);
    for follower in &mut followers {
        let id = follower.report.node_id;
        let primary = primaries.iter_mut().find(|view| Some(view.report.node_id) == follower.report.primary);
        let Some(primary) = primary.filter(|primary| !knows_state(primary) || !knows_state(follower)) else { continue };
        primary.report.complete_followers.retain(|other| *other != id);
        if !follower.report.copy.is_complete() {
            continue;
        }
        if primary.report.offset.saturating_sub(follower.report.offset) > MAX_DISTANCE {
            follower.report.copy = CopyState::Behind;
        } else if primary.hears(id) {
            primary.report.complete_followers.push(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(role: &str, cluster: &str, info: &str) -> CopyState {
        let line = format!("{} 10.0.0.1:6379@16379 myself,{role} - 0 0 1 connected", "a".repeat(40));
        let fields = |words: &str| Info(words.replace(' ', "\r\n"));
        derive_report(&line.parse().unwrap(), &fields(cluster), &fields(info)).copy
    }

    #[test]
    fn a_link_that_is_up_does_not_make_a_follower_complete() {
        for (trouble, expected) in [
            ("aof_enabled:1 aof_last_write_status:ok unexpected_error_replies:0", CopyState::Complete),
            ("aof_enabled:0 aof_last_bgrewrite_status:err", CopyState::Complete),
            ("aof_enabled:1 aof_rewrite_in_progress:1", CopyState::NotPersisted),
            ("aof_enabled:1 aof_rewrite_scheduled:1", CopyState::NotPersisted),
            ("aof_enabled:1 aof_last_write_status:err", CopyState::NotPersisted),
            ("unexpected_error_replies:2", CopyState::Diverged),
            ("loading:0 async_loading:1", CopyState::Loading),
        ] {
            assert_eq!(state("slave", "", &format!("master_link_status:up {trouble}")), expected, "{trouble}");
        }
    }

    #[test]
    fn a_follower_whose_link_is_down_is_disconnected_only_if_it_has_synced() {
        let down = |seconds| state("slave", "", &format!("master_link_down_since_seconds:{seconds}"));
        assert_eq!([down(3), down(-1)], [CopyState::Disconnected, CopyState::NotSynced]);
    }

    #[test]
    fn a_primary_is_complete_unless_it_loads_or_waits_for_its_followers() {
        assert_eq!(state("master", "", "loading:0"), CopyState::Complete);
        assert_eq!(state("master", "", "loading:1"), CopyState::Loading);
        assert_eq!(state("master", "cluster_waiting_because:restarted", ""), CopyState::Recovering);
    }
}
