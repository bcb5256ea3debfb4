//! Whether the node has started and is ready, or else why not.

use crate::conditions::Conditions;
use crate::server::Server;

pub fn started(server: &Server) -> Result<(), &'static str> {
    if server.conditions.get().contains(Conditions::LOADING) { Err("loading") } else { Ok(()) }
}

/// Ready means that this is a complete copy of something, so that another may be evicted. The state of other shards is
/// left out: their trouble would otherwise take every node from its Service.
pub fn ready(server: &Server) -> Result<(), &'static str> {
    started(server)?;
    // The cluster adds to what replication says, but is a moment behind it.
    let own = server.replication.status(server, None).copy;
    let cluster = server.cluster.get();
    let copy = cluster.filter(|_| own.is_complete()).map_or(own, |cluster| cluster.view().copy());
    if !copy.is_complete() {
        Err(copy.describe())
    } else if cluster.is_some_and(|cluster| !cluster.shard_has_slots()) {
        Err("its shard has no slots")
    } else {
        Ok(())
    }
}
