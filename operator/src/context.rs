//! What the controller of clusters and that of backups share.

use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::runtime::{controller, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::sync::Semaphore;
use tracing::{debug, warn};

use crate::api::RedisCluster;
use crate::applied::Answers;
use crate::objects::Objects;
use crate::recent::Recents;
use crate::scope::{Namespaced, Scope};

/// The most backups that are taken at one time. Each holds up to 48 MB.
const AT_ONCE: usize = 2;

pub(crate) struct Context {
    pub client: Client,
    pub node_image: String,
    /// The name of the Lease that this process holds.
    pub lease: String,
    pub backups: Backups,
    pub recents: Recents,
    answers: Answers,
}

impl Context {
    pub fn new(client: Client, node_image: String, lease: String) -> Self {
        Self {
            client,
            node_image,
            lease,
            backups: Backups::default(),
            recents: Recents::default(),
            answers: Answers::default(),
        }
    }

    pub fn scope<'a>(&'a self, cluster: &'a RedisCluster) -> Scope<'a> {
        let (objects, is_backing_up) = (Objects::new(cluster, &self.node_image), self.backups.includes(cluster));
        Scope { client: &self.client, cluster, objects, lease: &self.lease, answers: &self.answers, is_backing_up }
    }

    pub fn api<K: Namespaced>(&self, namespace: Option<&str>) -> Api<K> {
        namespace.map_or_else(|| Api::all(self.client.clone()), |name| Api::namespaced(self.client.clone(), name))
    }
}

/// The clusters that are being backed up. It only holds reshards back: a backup checks for itself that none ran.
pub struct Backups {
    uids: Mutex<Vec<Option<String>>>,
    turns: Semaphore,
}

impl Default for Backups {
    fn default() -> Self {
        Self { uids: Mutex::default(), turns: Semaphore::new(AT_ONCE) }
    }
}

impl Backups {
    fn includes(&self, cluster: &RedisCluster) -> bool {
        self.uids().contains(&cluster.metadata.uid)
    }

    fn uids(&self) -> MutexGuard<'_, Vec<Option<String>>> {
        self.uids.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn during<T>(&self, cluster: &RedisCluster, work: impl Future<Output = T>) -> T {
        let _turn = self.turns.acquire().await;
        self.uids().push(cluster.uid());
        let outcome = work.await;
        let mut uids = self.uids();
        uids.iter().position(|uid| *uid == cluster.metadata.uid).map(|at| uids.swap_remove(at));
        outcome
    }
}

pub(crate) async fn log_failure<T>(result: Result<T, controller::Error<kube::Error, watcher::Error>>) {
    match result {
        Err(error @ controller::Error::ObjectNotFound(_)) => debug!("{error}"),
        Err(error) => warn!("{:#}", anyhow::Error::from(error)),
        Ok(_) => {}
    }
}
