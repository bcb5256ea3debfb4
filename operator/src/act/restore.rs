//! Loading a backup, or plain RDB files, into a cluster that has never served. Each primary is sent the files that may
//! have keys of its slots. It keeps those, unless they are outside the slots that the manifest records for the file.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use futures::{Stream, TryStreamExt};
use slotwise_protocol::{Capabilities, Epoch, SlotSet};

use super::copies::catch_up;
use super::{Nodes, myself};
use crate::api::{Cause, Restore};
use crate::bucket::manifest::{self, Tally};
use crate::bucket::{Storage, brief};
use crate::connection::{Command, Connection};
use crate::observe::backup::{self, Source};
use crate::observe::node::{Info, ask_report};
use crate::observe::usage::count_keys;
use crate::plan::Target;
use crate::report;
use crate::scope::Scope;

/// How long a node may take over one key, or to sync its AOF.
const PATIENCE: Duration = Duration::from_secs(300);

struct File {
    path: String,
    slots: SlotSet,
    /// Its size and SHA-256, where a manifest gives them.
    expected: Option<(u64, String)>,
}

/// What must be the same on a primary before and after. No connection is held between, since `timeout` would close it.
#[derive(PartialEq)]
struct Progress {
    run_id: String,
    slots: SlotSet,
    epoch: Epoch,
    evicted: Option<u64>,
}

/// With `spec.restore` removed, it only empties what an earlier attempt has left.
pub async fn restore(scope: &Scope<'_>, nodes: &Nodes<'_>, shards: &[Vec<Target>]) -> Result<()> {
    let source = match &scope.cluster.spec.restore {
        Some(restore) => Some(locate(scope, restore).await?),
        None => None,
    };
    let mut primaries = Vec::new();
    for shard in shards {
        let target = *shard.first().context("a shard has no primary")?;
        let mut node = nodes.connect(&target).await?;
        node.pipeline(["FLUSHALL", "FUNCTION FLUSH"].map(Command::new)).await?;
        primaries.push((target, progress(&mut node).await?));
    }
    let owners: Vec<_> = primaries.iter().map(|(target, before)| (*target, before.slots.clone())).collect();
    manifest::check_cover(owners.iter().map(|(_, slots)| slots))?;
    if let Some((storage, files)) = &source {
        for file in files {
            load(nodes, &owners, storage, file).await.with_context(|| file.path.clone())?;
        }
    }
    for ((primary, before), shard) in primaries.iter().zip(shards) {
        for follower in &shard[1..] {
            catch_up(&mut nodes.connect(follower).await?, &mut nodes.connect(primary).await?).await?;
        }
        let after = progress(&mut nodes.connect(primary).await?).await?;
        ensure!(after.evicted == before.evicted, "the data does not fit in maxmemory");
        ensure!(after == *before, "a primary has changed meanwhile");
    }
    Ok(())
}

async fn progress(node: &mut Connection) -> Result<Progress> {
    let (line, info) = (myself(node).await?, Info(node.text(Command::new("INFO server stats")).await?));
    let run_id = info.get("run_id").context("the primary gives no run_id")?.to_owned();
    Ok(Progress { run_id, slots: line.slots, epoch: line.config_epoch, evicted: info.number("evicted_keys") })
}

async fn locate(scope: &Scope<'_>, restore: &Restore) -> Result<(Storage, Vec<File>)> {
    let (storage, source) = backup::locate(scope.client, &scope.objects.namespace, restore).await?;
    let files = match source {
        Source::Backup(folder) => {
            tracing::info!("Restoring the backup {folder}");
            listed(&storage, &folder).await.with_context(|| format!("{folder}/{}", manifest::FILE))?
        }
        Source::Nothing => {
            let message = "The bucket has no backup, so the cluster starts empty, as restore.ifNoBackup allows";
            report::announce(scope, &Cause::new("StartingEmpty", message)).await;
            Vec::new()
        }
        Source::Files => restore
            .files
            .iter()
            .map(|path| File { path: path.clone(), slots: SlotSet::full(), expected: None })
            .collect(),
    };
    Ok((storage, files))
}

async fn listed(storage: &Storage, folder: &str) -> Result<Vec<File>> {
    let file = |shard: manifest::Shard| {
        Ok(File {
            path: format!("{folder}/{}", shard.file),
            slots: shard.slots()?,
            expected: Some((shard.bytes, shard.sha256)),
        })
    };
    storage.manifest(folder).await?.shards.into_iter().map(file).collect()
}

async fn load(nodes: &Nodes<'_>, owners: &[(Target, SlotSet)], storage: &Storage, file: &File) -> Result<()> {
    let object = storage.get(&file.path).await?;
    let size = object.meta.size;
    send(nodes, owners, file, size, object.into_stream().map_ok(Vec::from).map_err(brief)).await
}

async fn send(
    nodes: &Nodes<'_>,
    owners: &[(Target, SlotSet)],
    file: &File,
    size: u64,
    mut pieces: impl Stream<Item = Result<Vec<u8>>> + Unpin,
) -> Result<()> {
    if let Some((bytes, _)) = file.expected {
        ensure!(size == bytes, "it has {size} bytes, and the manifest says {bytes}");
    }
    let mut links = Vec::new();
    // A node of version 0.1.0 takes stray keys too. It cannot be kept from that, but it can be caught at it.
    let mut unguarded = Vec::new();
    for (target, slots) in Vec::from_iter(owners.iter().filter(|(_, slots)| slots.overlaps(&file.slots))) {
        let mut link = nodes.connect(target).await?;
        let mut command = Command::new("CLUSTER IMPORTRDB").arg(size);
        if ask_report(&mut link).await?.capabilities.contains(Capabilities::IMPORTS_RDB_BY_SLOT) {
            let ranges = file.slots.ranges();
            command = ranges.fold(command.arg("SLOTSRANGE"), |command, range| command.arg(range.first).arg(range.last));
        } else {
            let outside = slots.difference(&file.slots);
            unguarded.push((target, count_keys(&mut link, &outside).await?, outside));
        }
        link.call(command).await?;
        link.set_patience(PATIENCE);
        links.push(link);
    }
    let mut tally = Tally::default();
    while let Some(piece) = pieces.try_next().await? {
        tally.add(&piece);
        try_join_all(links.iter_mut().map(|link| link.send_bytes(&piece))).await?;
    }
    ensure!(tally.bytes == size, "the storage has sent {} of its {size} bytes", tally.bytes);
    // Each node is heard out, so that none is still loading when the next attempt empties it.
    let verdicts = futures::future::join_all(links.iter_mut().map(|link| link.replies(1))).await;
    let is_damaged = file.expected.as_ref().is_some_and(|(_, sha256)| *sha256 != tally.sha256());
    ensure!(!is_damaged, "it is damaged: its SHA-256 is not the manifest's");
    verdicts.into_iter().try_for_each(|verdict| verdict.map(drop))?;
    for (target, before, outside) in unguarded {
        let after = count_keys(&mut nodes.connect(target).await?, &outside).await?;
        ensure!(
            after.iter().zip(&before).all(|(after, before)| after <= before),
            "it has stray keys outside its slots, and the nodes' version cannot leave them out: use a newer image"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, TcpStream};

    use slotwise_protocol::SlotRange;
    use slotwise_testkit::{Client, Node, wait_until};

    use super::*;
    use crate::connection::{Password, Passwords};
    use crate::observation::Place;
    use crate::ports::CLIENT_PORT;

    async fn look(node: &Node) -> Progress {
        let passwords = Passwords { current: Password::new(b"secret").unwrap(), former: Vec::new(), tls: None };
        let mut link = Connection::open_at((node.ip(), node.port()).into(), &passwords, PATIENCE).await.unwrap();
        progress(&mut link).await.unwrap()
    }

    #[tokio::test]
    async fn stray_keys_outside_the_manifests_slots_are_left_out() {
        let saver = Node::start("");
        saver.client().ok("MSET {a}own 1 {b}stray 1");
        saver.client().ok("SAVE");
        let data = std::fs::read(saver.dir().join("dump.rdb")).unwrap();

        // The operator knows only one port, so the node has a loopback address of its own.
        let ip = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let _node =
            Node::start(&format!("--bind {ip} --port {CLIENT_PORT} --cluster-enabled yes --requirepass secret"));
        let mut client = Client::over(TcpStream::connect((ip, CLIENT_PORT)).unwrap()).unwrap();
        client.ok("AUTH secret");
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the cluster is up", || client.run("CLUSTER INFO").contains("cluster_state:ok"));
        let id = client.run("CLUSTER MYID").parse().unwrap();
        let owners = [(Target { place: Place { shard: 0, ordinal: 0 }, id, ip: ip.into() }, SlotSet::full())];

        let slots = ["0-3299", "3301-16383"].into_iter().filter_map(SlotRange::parse).collect();
        let file = File { path: "shard-0.rdb".into(), slots, expected: None };
        let passwords = Passwords { current: Password::new(b"secret").unwrap(), former: Vec::new(), tls: None };
        let pieces = futures::stream::iter([Ok(data.clone())]);
        send(&Nodes { passwords: &passwords }, &owners, &file, data.len() as u64, pieces).await.unwrap();
        assert_eq!(client.run("KEYS *"), "[{a}own]");
    }

    #[tokio::test]
    async fn a_new_connection_shows_whether_a_primary_has_restarted() {
        let mut node = Node::start("--cluster-enabled yes --requirepass secret");
        let before = look(&node).await;
        assert!(look(&node).await == before);
        node.kill();
        node.launch();
        assert!(look(&node).await != before);
    }
}
