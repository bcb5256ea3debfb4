//! Asks a node whether it refuses writes for a reason of its own. It goes by `INFO`, which every version has.

use anyhow::{Context, Result};

use super::node::{Info, pairs};
use crate::connection::{Command, Connection};
use crate::observation::WriteRefusal;

/// A shorter pause is taken for that of a handover.
const LONGEST_PLANNED_PAUSE_MILLISECONDS: u64 = 15_000;

pub async fn ask(node: &mut Connection, info: &Info) -> Result<Option<WriteRefusal>> {
    if info.get("aof_last_write_status") == Some("err") {
        return Ok(Some(WriteRefusal::AofFails));
    }
    if info.get("rdb_last_bgsave_status") == Some("err")
        && setting(node, "stop-writes-on-bgsave-error").await? == "yes"
        && !setting(node, "save").await?.is_empty()
    {
        return Ok(Some(WriteRefusal::SaveFails));
    }
    if info.number("paused_timeout_milliseconds").is_some_and(|left| left > LONGEST_PLANNED_PAUSE_MILLISECONDS) {
        return Ok(Some(WriteRefusal::Paused));
    }
    let Some(good) = info.number("min_slaves_good_slaves") else { return Ok(None) };
    let needed: u64 = setting(node, "min-replicas-to-write").await?.parse()?;
    Ok((good < needed).then_some(WriteRefusal::TooFewFollowers))
}

async fn setting(node: &mut Connection, name: &str) -> Result<String> {
    let mut settings = pairs(node.call(Command::new("CONFIG GET").arg(name)).await?)?;
    settings.remove(name).with_context(|| format!("it has no setting {name}"))
}
