//! Whether the node has started and is ready, or else why not.

use crate::conditions::Conditions;
use crate::server::Server;

pub fn started(server: &Server) -> Result<(), &'static str> {
    if server.conditions.get().contains(Conditions::LOADING) { Err("loading") } else { Ok(()) }
}

/// Ready means that this is a whole copy of something, so that another may be evicted. The state of other shards is
/// left out: their trouble would otherwise take every node from its Service.
pub fn ready(server: &Server) -> Result<(), &'static str> {
    started(server)?;
    if server.conditions.get().contains(Conditions::LINK_DOWN) {
        return Err("not in sync with its primary");
    }
    match server.cluster.get() {
        Some(cluster) if cluster.is_recovering() => Err("a follower may have newer data"),
        Some(cluster) if !cluster.shard_has_slots() => Err("its shard has no slots"),
        _ => Ok(()),
    }
}
