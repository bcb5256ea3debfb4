//! What one reconcile of a cluster leaves for the next. It serves the status, the pace and the repair of deleted
//! Secrets. No decision about data rests on it, so the process may still die at any moment.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kube::ResourceExt;
use kube::runtime::reflector::ObjectRef;
use tokio::time::Instant;

use crate::api::RedisCluster;
use crate::background::Background;
use crate::observation::Place;
use crate::observe::secrets::Remembered;

/// A cluster that has not been reconciled for this long has been deleted.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
/// A StatefulSet replaces a pod within moments, unless something refuses it.
const LONGEST_REPLACEMENT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Recent {
    pub background: Background,
    /// The description of the step that failed in the last reconcile.
    pub failed_step: Option<String>,
    pub secrets: Remembered,
    /// Since when each pod has been missing that a StatefulSet should have made.
    missing_since: BTreeMap<Place, Instant>,
}

impl Recent {
    /// Takes the pods that are missing now, and returns those that have been for too long.
    pub fn overdue_pods(&mut self, missing: &BTreeSet<Place>) -> Vec<Place> {
        self.missing_since.retain(|place, _| missing.contains(place));
        let mut is_overdue = |place: &Place| {
            self.missing_since.entry(*place).or_insert_with(Instant::now).elapsed() > LONGEST_REPLACEMENT
        };
        missing.iter().copied().filter(|place| is_overdue(place)).collect()
    }
}

struct Entry {
    uid: Option<String>,
    recent: Recent,
    put_at: Instant,
}

/// A reconcile takes its cluster's out, and puts it back when it ends. A new resource of the same name drops that of the
/// old one, which ends its long work.
#[derive(Default)]
pub(crate) struct Recents(Mutex<HashMap<ObjectRef<RedisCluster>, Entry>>);

impl Recents {
    fn entries(&self) -> MutexGuard<'_, HashMap<ObjectRef<RedisCluster>, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self, cluster: &RedisCluster) -> Recent {
        let entry = self.entries().remove(&ObjectRef::from_obj(cluster));
        entry.filter(|entry| entry.uid == cluster.uid()).map(|entry| entry.recent).unwrap_or_default()
    }

    pub fn put(&self, cluster: &RedisCluster, recent: Recent) {
        let mut entries = self.entries();
        entries.retain(|_, entry| entry.put_at.elapsed() < FORGOTTEN_AFTER);
        entries.insert(ObjectRef::from_obj(cluster), Entry { uid: cluster.uid(), recent, put_at: Instant::now() });
    }
}
