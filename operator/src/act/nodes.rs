//! The steps that are commands to nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use slotwise_protocol::{NodeId, NodeLine, SlotSet};
use tokio::time::{Instant, sleep};

use crate::connection::{Command, Connection, Password, Passwords, Refusal, tolerate};
use crate::observation::View;
use crate::observe::node::{ask_report, ask_view, parse_nodes};
use crate::observe::upgrade;
use crate::plan::{Candidate, Consent, Copies, Target};
use crate::ports::CLIENT_PORT;
use crate::secrets::users::{self, Users};

const PATIENCE: Duration = Duration::from_secs(5);
/// A node gives up a manual failover after five seconds.
const FAILOVER_PATIENCE: Duration = Duration::from_secs(6);
const FAILOVER_POLL: Duration = Duration::from_millis(50);

pub struct Nodes<'a> {
    pub passwords: &'a Passwords,
}

impl Nodes<'_> {
    /// Connects to the very node that the plan meant: pod addresses are reused.
    pub async fn connect(&self, target: &Target) -> Result<Connection> {
        self.connect_at((target.ip, CLIENT_PORT).into(), target.id).await
    }

    pub async fn connect_at(&self, address: SocketAddr, id: NodeId) -> Result<Connection> {
        let mut node = Connection::open_at(address, self.passwords, PATIENCE).await?;
        let found = node.text(Command::new("CLUSTER MYID")).await?;
        ensure!(found == id.as_str(), "another node now has the address {}", address.ip());
        Ok(node)
    }

    pub async fn send(&self, target: &Target, commands: impl IntoIterator<Item = Command>) -> Result<()> {
        self.connect(target).await?.pipeline(commands).await.map(drop)
    }

    async fn view(&self, target: &Target) -> Result<View> {
        ask_view(&mut self.connect(target).await?, target.ip, BTreeMap::new()).await
    }

    /// Fails unless the copies that a step relies on are still complete.
    pub async fn confirm(&self, staying: Option<&Copies>) -> Result<()> {
        let Some(staying) = staying else { return Ok(()) };
        let mut primary = self.view(&staying.primary).await?;
        let mut followers = Vec::new();
        for follower in &staying.followers {
            followers.push(self.view(follower).await?);
        }
        upgrade::compare_offsets(followers.iter_mut().chain([&mut primary]));
        Copies::check(&primary, &followers).map_err(Error::msg)
    }

    pub async fn meet(&self, node: &Target, peers: &[Target]) -> Result<()> {
        let mut node = self.connect(node).await?;
        for peer in peers {
            // Until it has its cluster-secret, a node that is sent to a reused address would join another cluster.
            self.connect(peer).await?;
            node.call(Command::new("CLUSTER MEET").arg(peer.ip).arg(CLIENT_PORT)).await?;
        }
        Ok(())
    }

    pub async fn forget(&self, gone: NodeId, nodes: &[Target]) -> Result<()> {
        for node in nodes {
            tolerate(self.send(node, [Command::new("CLUSTER FORGET").arg(gone)]).await, "Unknown node")?;
        }
        Ok(())
    }

    pub async fn add_slots(&self, node: &Target, slots: &SlotSet) -> Result<()> {
        let command = Command::new("CLUSTER ADDSLOTSRANGE");
        self.send(node, [slots.ranges().fold(command, |command, range| command.arg(range.first).arg(range.last))]).await
    }

    pub async fn close_slots(&self, node: &Target, slots: &SlotSet) -> Result<()> {
        self.send(node, slots.iter().map(|slot| Command::new("CLUSTER SETSLOT").arg(slot).arg("STABLE"))).await
    }

    /// The node itself refuses if it has become a primary with slots or keys.
    pub async fn replicate(&self, node: &Target, primary: NodeId) -> Result<()> {
        self.send(node, [Command::new("CLUSTER REPLICATE").arg(primary)]).await
    }

    pub async fn detach(&self, node: &Target, primary: &Target) -> Result<()> {
        self.confirm(Some(&Copies { primary: *primary, followers: Vec::new() })).await?;
        let mut node = self.connect(node).await?;
        ensure!(myself(&mut node).await?.primary == Some(primary.id), "it now follows another primary");
        node.call(Command::new("CLUSTER RESET SOFT")).await.map(drop)
    }

    pub async fn drop_keys(&self, node: &Target) -> Result<()> {
        let mut node = self.connect(node).await?;
        let line = myself(&mut node).await?;
        ensure!(line.slots.is_empty() && line.importing.is_empty(), "it has been given slots");
        node.call(Command::new("FLUSHALL")).await.map(drop)
    }

    pub async fn configure(&self, node: &Target, settings: &BTreeMap<String, String>) -> Result<()> {
        let command = Command::new("CONFIG SET");
        self.send(node, [settings.iter().fold(command, |command, (name, value)| command.arg(name).arg(value))]).await
    }

    /// Connections that have logged in stay open, those of replication among them.
    pub async fn set_password(&self, node: &Target) -> Result<()> {
        let password = self.passwords.current.expose();
        self.send(node, [Command::new("CONFIG SET masterauth").bytes(password).arg("requirepass").bytes(password)])
            .await
    }

    pub async fn release(&self, primary: &Target, follower: NodeId) -> Result<()> {
        tolerate(self.send(primary, [Command::new("CLUSTER RELEASE").arg(follower)]).await, "is not leaving")
    }

    pub async fn lead(&self, node: &Target) -> Result<()> {
        let mut node = self.connect(node).await?;
        ensure!(myself(&mut node).await?.flags.primary, "it is no longer a primary");
        tolerate(
            node.call(Command::new("CLUSTER FAILOVER FORCE")).await,
            "You should send CLUSTER FAILOVER to a replica",
        )
    }

    /// The node goes on accepting its old one for five minutes.
    pub async fn set_cluster_secret(&self, node: &Target, secret: &Password) -> Result<()> {
        self.send(node, [Command::new("CONFIG SET cluster-secret").bytes(secret.expose())]).await
    }

    /// A user that is refused holds up no other. Each changes in one step, and keeps its connections.
    pub async fn set_users(&self, node: &Target, names: &BTreeSet<String>, wanted: &Users) -> Result<()> {
        let (mut node, mut outcome) = (self.connect(node).await?, Ok(()));
        for name in names {
            let command = match wanted.get(name) {
                Some(line) => users::rules(line).fold(Command::new("ACL SETUSER").arg(name).arg("reset"), Command::arg),
                None => Command::new("ACL DELUSER").arg(name),
            };
            match node.call(command).await {
                Err(error) if !error.is::<Refusal>() => return Err(error),
                done => outcome = outcome.and(done.map(drop).with_context(|| format!("user {name}"))),
            }
        }
        outcome
    }

    pub async fn fail_over(
        &self,
        follower: &Target,
        primary: NodeId,
        consent: Consent,
        candidate: Candidate,
    ) -> Result<()> {
        promote(self.connect(follower).await?, primary, consent, candidate).await
    }
}

/// Waits for the outcome, because asking again would start the failover over.
pub async fn promote(mut node: Connection, primary: NodeId, consent: Consent, candidate: Candidate) -> Result<()> {
    let report = ask_report(&mut node).await?;
    if report.primary != Some(primary) {
        return Ok(());
    }
    candidate.check(consent, &report).map_err(Error::msg)?;
    let command = Command::new(match consent {
        Consent::Primary => "CLUSTER FAILOVER",
        Consent::Voters => "CLUSTER FAILOVER FORCE",
        Consent::Nobody => "CLUSTER FAILOVER TAKEOVER",
    });
    tolerate(node.call(command).await, "You should send CLUSTER FAILOVER to a replica")?;
    let deadline = Instant::now() + FAILOVER_PATIENCE;
    while !myself(&mut node).await?.flags.primary {
        if Instant::now() > deadline {
            bail!("it did not take over in time");
        }
        sleep(FAILOVER_POLL).await;
    }
    Ok(())
}

pub async fn myself(node: &mut Connection) -> Result<NodeLine> {
    Ok(parse_nodes(&node.text(Command::new("CLUSTER NODES")).await?)?.0)
}
