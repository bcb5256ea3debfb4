//! Making sure that a follower has what its primary has.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};

use crate::connection::{Command, Connection};
use crate::observe::node::Info;

const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(50);

/// Waits until the follower has all that the primary has now.
pub async fn catch_up(follower: &mut Connection, primary: &mut Connection) -> Result<()> {
    let (goal, deadline) = (Info(primary.text(Command::new("INFO replication")).await?), Instant::now() + PATIENCE);
    let offset = goal.number("master_repl_offset").context("the primary gives no offset")?;
    loop {
        let now = Info(follower.text(Command::new("INFO replication")).await?);
        if now.is_linked()
            && now.get("master_replid") == goal.get("master_replid")
            && now.number("slave_repl_offset") >= Some(offset)
        {
            return Ok(());
        }
        ensure!(now.get("role") == Some("slave"), "the follower has become a primary");
        ensure!(Instant::now() < deadline, "the follower does not catch up");
        sleep(POLL).await;
    }
}
