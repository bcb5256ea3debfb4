//! Making sure that a follower has what its primary has.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use slotwise_protocol::CopyState;
use tokio::time::{Instant, sleep};

use crate::connection::{Command, Connection};
use crate::observe::node::{Info, ask_report};

const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(50);

/// Waits until the follower is a complete copy, and has all that the primary has now.
pub async fn catch_up(follower: &mut Connection, primary: &mut Connection) -> Result<()> {
    let (goal, deadline) = (Info(primary.text(Command::new("INFO replication")).await?), Instant::now() + PATIENCE);
    let offset = goal.number("master_repl_offset").context("the primary gives no offset")?;
    loop {
        let now = Info(follower.text(Command::new("INFO replication")).await?);
        let copy = ask_report(follower).await?.copy;
        if copy.is_complete()
            && now.get("master_replid") == goal.get("master_replid")
            && now.number("slave_repl_offset") >= Some(offset)
        {
            return Ok(());
        }
        ensure!(now.get("role") == Some("slave"), "the follower has become a primary");
        let may_catch_up = copy != CopyState::Diverged && Instant::now() < deadline;
        ensure!(may_catch_up, "the follower does not catch up (by its own account, {})", copy.describe());
        sleep(POLL).await;
    }
}
