//! Everything that the planner may know, as plain values.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use slotwise_protocol::tie_break::Loan;
use slotwise_protocol::{CopyState, NodeId, NodeLine, NodeReport, SlotSet};

use crate::api::{AdoptionStage, Cause, InForce};
use crate::objects::{Shared, announced_hostname};
use crate::usage::{SlotBytes, Usage};

/// A cluster at one moment, or nearly: its parts are read one after another.
#[derive(Clone, Debug)]
pub struct Observation {
    pub name: String,
    pub namespace: String,
    /// The resource's UID, which becomes the cluster's id if it is formed now.
    pub uid: String,
    /// The id that the status records.
    pub cluster_id: Option<String>,
    pub shape: Shape,
    pub wishes: Wishes,
    pub workloads: BTreeMap<u16, Workload>,
    /// The objects that are missing or not as they should be, and those that the spec no longer asks for.
    pub unwritten: BTreeSet<Shared>,
    pub unwanted: BTreeSet<Shared>,
    /// The generated password is lost, and nodes still run with it.
    pub is_locked_out: bool,
    pub pods: BTreeMap<Place, Pod>,
    /// The pods that their StatefulSet fails to make, each with a clause that says why.
    pub refused_pods: BTreeMap<Place, String>,
    pub volumes: BTreeMap<Place, Volume>,
    /// The machines that pods run on, or last ran on.
    pub hosts: BTreeMap<String, Host>,
    /// Those that answer of a cluster that is being adopted, or why the one that the spec names does not.
    pub old_nodes: Result<Vec<OldNode>, String>,
    /// The shards of the backup that is to be restored, once its manifest has been read.
    pub backup: Option<Vec<BackupShard>>,
    /// It is read before any node is asked. `None` if there is no record.
    pub casting_vote: Option<CastingVoteRecord>,
    /// The status has the condition `NearlyFull`.
    pub was_nearly_full: bool,
    /// The status says that the cluster is degraded by the absence of some pod.
    pub had_absent_pods: bool,
    /// The purpose of the [long steps](crate::plan::Step::is_long) that an earlier reconcile has started.
    pub long_work: Option<Cause>,
}

impl Observation {
    /// A cluster of which nothing exists yet.
    #[cfg(test)]
    pub fn empty(shape: Shape) -> Self {
        Self {
            name: "demo".into(),
            namespace: "shop".into(),
            uid: "first".into(),
            cluster_id: None,
            shape,
            wishes: Wishes::default(),
            workloads: BTreeMap::new(),
            unwritten: BTreeSet::new(),
            unwanted: BTreeSet::new(),
            is_locked_out: false,
            pods: BTreeMap::new(),
            refused_pods: BTreeMap::new(),
            volumes: BTreeMap::new(),
            hosts: BTreeMap::new(),
            old_nodes: Ok(Vec::new()),
            backup: None,
            casting_vote: None,
            was_nearly_full: false,
            had_absent_pods: false,
            long_work: None,
        }
    }

    /// The spec's sizes cannot work, and the cluster has never had any others.
    pub fn has_no_usable_sizes(&self) -> bool {
        let sizes = &self.wishes.sizes;
        sizes.mistake.is_some() && !sizes.is_recorded && self.workloads.is_empty()
    }

    /// The host name that the node of this pod announces.
    pub fn hostname(&self, place: Place) -> String {
        announced_hostname(&place.pod_name(&self.name), &self.name, &self.namespace)
    }

    /// The addresses of all nodes that are known, to ours or to those of a cluster that is being adopted, and are not ours.
    pub fn old_node_ips(&self) -> BTreeSet<IpAddr> {
        let old_nodes = self.old_nodes.iter().flatten();
        let views = self.pods.values().flat_map(|pod| &pod.view).chain(old_nodes.clone().map(|node| &node.view));
        let is_ours = |line: &NodeLine| self.volumes.values().any(|volume| volume.node() == Some(line.id));
        let lines = views.flat_map(View::lines).filter(|line| !is_ours(line) && !line.flags.handshake);
        lines.filter_map(|line| line.ip.parse().ok()).chain(old_nodes.map(|node| node.address.ip())).collect()
    }

    /// The views of all nodes that answer, those of a cluster that is being adopted included.
    pub fn views_mut(&mut self) -> impl Iterator<Item = &mut View> {
        let old = self.old_nodes.iter_mut().flatten().map(|node| &mut node.view);
        self.pods.values_mut().flat_map(|pod| &mut pod.view).chain(old)
    }
}

#[derive(Clone, Debug)]
pub struct CastingVoteRecord {
    /// The resource version of its ConfigMap.
    pub version: String,
    pub loan: Option<Loan>,
}

#[derive(Clone, Debug)]
pub struct OldNode {
    pub address: SocketAddr,
    pub view: View,
    /// Its `masterauth` is our password, so it can follow our nodes.
    pub can_follow: bool,
}

#[derive(Clone, Debug)]
pub struct BackupShard {
    pub slots: SlotSet,
    pub file_bytes: u64,
    /// What the slots took in memory. It is empty if the node did not count that.
    pub bytes: SlotBytes,
    /// The most data that the shard was allowed to hold.
    pub capacity: Option<u64>,
}

/// How the cluster gets its first data. Once the status says that it has formed, it is `Fresh`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Fresh,
    /// Once it has begun, whatever keys the nodes have are its own.
    Restore {
        has_begun: bool,
    },
    Adoption(AdoptionStage),
}

/// What the resource asks for, besides a size.
#[derive(Clone, Debug, Default)]
pub struct Wishes {
    pub paused: bool,
    pub hibernated: bool,
    pub origin: Origin,
    /// The spec names an old cluster, so a node that is not ours is one of that.
    pub adopts: bool,
    /// A backup is being taken, which needs the slots to stay where they are.
    pub is_backing_up: bool,
    /// The pods that a person wants as primaries.
    pub preferred: Vec<Place>,
    /// The volumes are to go with the resource.
    pub owns_volumes: bool,
    pub volume_bytes: u64,
    /// How far volumes may grow by themselves.
    pub max_volume_bytes: Option<u64>,
    pub sizes: Sizes,
    /// The words of the override annotation.
    pub accepted_losses: Vec<String>,
    /// Why a part of the spec is not in force.
    pub refusal: Option<Cause>,
    /// There are no claims, and each pod is its own volume: the marks are on it, and its keys go with it.
    pub is_cache: bool,
    /// Names the present form of the spec's fields that take a restart.
    pub revision: String,
    /// The users that a starting node would not read as the spec has them.
    pub unsaved_users: BTreeSet<String>,
    /// The certificates that pods mount are not yet those of `spec.tls`.
    pub has_new_certificates: bool,
}

/// The resources and `maxmemory` of the pods.
#[derive(Clone, Debug, Default)]
pub struct Sizes {
    /// Those of the spec.
    pub wanted: InForce,
    /// Why those cannot work.
    pub mistake: Option<String>,
    pub in_force: InForce,
    /// The status has `inForce`. Until it does, the spec's are in force.
    pub is_recorded: bool,
    /// The `volume-size` of `spec.config`, which replaces the size that Kubernetes gives.
    pub volume_size: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Host {
    pub zone: Option<String>,
    /// It is deleted, or tainted as out of service or shut down: someone has vouched that nothing runs on it.
    pub gone: bool,
}

/// The size that the spec asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub shards: u16,
    pub followers: u16,
}

impl Shape {
    pub fn pods_in(self, shard: u16) -> u16 {
        if shard < self.shards { self.followers + 1 } else { 0 }
    }

    pub fn wants(self, place: Place) -> bool {
        place.ordinal < self.pods_in(place.shard)
    }

    pub fn places(self) -> impl Iterator<Item = Place> {
        (0..self.shards).flat_map(move |shard| self.places_in(shard))
    }

    pub fn places_in(self, shard: u16) -> impl Iterator<Item = Place> {
        (0..self.pods_in(shard)).map(move |ordinal| Place { shard, ordinal })
    }
}

/// A position in a shard's StatefulSet: one volume, and the pod that runs on it. It says nothing of a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub shard: u16,
    pub ordinal: u16,
}

impl Place {
    pub fn pod_name(self, cluster: &str) -> String {
        format!("{cluster}-{}-{}", self.shard, self.ordinal)
    }

    pub fn of_pod(cluster: &str, pod: &str) -> Option<Self> {
        let (shard, ordinal) = pod.strip_prefix(cluster)?.strip_prefix('-')?.split_once('-')?;
        // An ordinal ends below the type's limit, so that counting pods cannot overflow.
        let place = Self { shard: shard.parse().ok()?, ordinal: ordinal.parse::<u8>().ok()?.into() };
        (place.pod_name(cluster) == pod).then_some(place)
    }
}

/// A shard's StatefulSet and disruption budget.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub pods: u16,
    /// Whether all but its size is as the spec has it.
    pub current: bool,
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub uid: String,
    pub label: Option<Role>,
    pub phase: Phase,
    pub ready: bool,
    /// It was made a short while ago, and its node has not crashed since.
    pub is_new: bool,
    /// It is starting or terminating, and nothing suggests that this has gone wrong.
    pub is_in_transit: bool,
    /// Its container has ended and been started again.
    pub has_restarted: bool,
    pub host: Option<String>,
    /// Whether the spec has changed since it was made, in a way that takes a restart.
    pub outdated: bool,
    /// What its node says, or why it says nothing.
    pub view: Result<View, String>,
    pub drift: Drift,
    /// The limits of its node's container, which during a rollout are not those in force.
    pub memory_limit: Option<u64>,
    pub ephemeral_limit: Option<u64>,
    /// How its node last ended, if that was for lack of memory. The pod's name is the subject of this clause.
    pub memory_end: Option<String>,
    pub lacks_labels: bool,
    /// The `kubectl rollout restart` after which it was made.
    pub restarted_at: Option<String>,
    /// A clause on another container than the node's that keeps the pod from being ready.
    pub failing_sidecar: Option<String>,
}

#[cfg(test)]
impl Pod {
    /// One that has just been made.
    pub fn waiting(uid: String, host: Option<String>) -> Self {
        Self {
            uid,
            label: None,
            phase: Phase::Waiting,
            ready: false,
            is_new: true,
            is_in_transit: true,
            has_restarted: false,
            host,
            outdated: false,
            view: Err("is not running".into()),
            drift: Drift::default(),
            memory_limit: None,
            ephemeral_limit: None,
            memory_end: None,
            lacks_labels: false,
            restarted_at: None,
            failing_sidecar: None,
        }
    }
}

/// Which of a node's secrets are not as they should be.
#[derive(Clone, Debug, Default)]
pub struct Drift {
    pub cluster_secret: bool,
    pub users: BTreeSet<String>,
    /// They are not those that its pod is to mount.
    pub certificates: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No node process has run yet: the pod is unscheduled, or has no image.
    Waiting,
    /// The kubelet has seen the node's process end, and has not started another.
    Ended,
    Running,
    Terminating,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Follower,
}

/// One node's account of itself and its cluster.
#[derive(Clone, Debug)]
pub struct View {
    pub ip: IpAddr,
    pub myself: NodeLine,
    pub peers: Vec<NodeLine>,
    /// Who it is, and whether it holds a complete copy. No decision about a copy rests on anything else.
    pub report: NodeReport,
    /// `cluster_state` is `ok`.
    pub serving: bool,
    /// An atomic move of slots to or from it has no outcome yet.
    pub is_moving: bool,
    /// It is still winding a move up, which may include deleting the keys that have left.
    pub has_move_record: bool,
    /// As a primary that has restarted, the followers that it must hear from before it serves.
    pub awaited_followers: Vec<NodeId>,
    /// Why it does not serve, in its own words.
    pub waiting_because: Option<String>,
    pub write_refusal: Option<WriteRefusal>,
    /// Present under `write-ack replica`.
    pub roster: Option<Roster>,
    pub has_keys: bool,
    pub usage: Usage,
    /// The settings that differ from the spec, with the values that they should have.
    pub wrong_settings: BTreeMap<String, String>,
    pub has_old_password: bool,
}

/// Why a node refuses writes though it serves, unless that is because it is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteRefusal {
    AofFails,
    SaveFails,
    Paused,
    TooFewFollowers,
}

/// What a node says of its shard's in-sync set.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    /// By its own account it has every acknowledged write.
    pub in_sync: bool,
    /// The followers in the set, if it is a primary that acknowledges writes.
    pub followers: Option<Vec<NodeId>>,
    /// The silent followers that it asks to go on without.
    pub unreleased: Vec<NodeId>,
    pub is_waiting: bool,
    /// The groups of witnesses of which it needs a majority each, if that is all that it waits for.
    pub awaited: Vec<Vec<NodeId>>,
}

impl View {
    pub fn lines(&self) -> impl Iterator<Item = &NodeLine> {
        std::iter::once(&self.myself).chain(&self.peers)
    }

    pub fn line(&self, id: NodeId) -> Option<&NodeLine> {
        self.lines().find(|line| line.id == id)
    }

    /// Whether that node answers this one on the cluster bus. One that is known only by gossip never has.
    pub fn hears(&self, id: NodeId) -> bool {
        self.line(id).is_some_and(|line| {
            line.pong_received > 0 && !(line.flags.failed || line.flags.suspected || line.flags.no_address)
        })
    }

    /// How this node stands as a copy of that primary.
    ///
    /// Both must agree that the copy is complete. A follower at the end of a slow link learns late how much its primary
    /// has written, and a primary learns late that its follower's disk has failed.
    pub fn state_as_copy_of(&self, primary: &Self) -> CopyState {
        let followed = Some(primary.report.node_id);
        if self.report.primary != followed || self.myself.primary != followed {
            CopyState::NotSynced
        } else if self.report.copy.is_complete() && !primary.report.complete_followers.contains(&self.report.node_id) {
            CopyState::Behind
        } else {
            self.report.copy
        }
    }
}

/// A PersistentVolumeClaim, or in a cache a pod. A claim's marks are the operator's only lasting memory, and outlive
/// the resource.
#[derive(Clone, Debug, Default)]
pub struct Volume {
    pub uid: String,
    pub marks: Option<Marks>,
    /// Its node has left, and its keys are stale.
    pub retired: bool,
    /// It is deleted with the resource.
    pub owned: bool,
    pub deleting: bool,
    /// It is to be deleted with an earlier resource of this name, which is gone.
    pub is_left_over: bool,
    pub lacks_labels: bool,
    /// The bytes that it asks for, and those that it has once it is bound.
    pub claimed: u64,
    pub granted: Option<u64>,
    /// Why it cannot be provided or, once it is bound, grown. These are the words of Kubernetes.
    pub failure: Option<String>,
    pub resize_waits_for: Option<String>,
    /// It is older than the resource, has never been bound, and names no source of data.
    pub is_blank_leftover: bool,
    /// Version 0.1.0 gave PVCs the label `app.kubernetes.io/instance`, and its StatefulSets still do.
    pub has_instance_label: bool,
}

impl Volume {
    pub fn node(&self) -> Option<NodeId> {
        self.marks.as_ref().map(|marks| marks.node)
    }

    pub fn cluster_id(&self) -> Option<&str> {
        self.marks.as_ref()?.cluster_id.as_deref()
    }
}

/// They are set before the node meets any other, so a volume without them holds nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marks {
    /// The node that lives on the volume.
    pub node: NodeId,
    /// Set once the cluster has formed.
    pub cluster_id: Option<String>,
    /// Where the node last answered.
    pub host: Option<String>,
    /// The primary with which the node was in sync when that primary last answered.
    pub copy_of: Option<NodeId>,
    /// The follower that the operator has promoted while this node was silent, until this node follows again.
    pub replaced_by: Option<NodeId>,
    /// A memory limit within which the data on the volume is known to load.
    pub memory_limit: Option<u64>,
}

impl Marks {
    /// Those that say nothing but which node lives on the volume.
    pub fn new(node: NodeId) -> Self {
        Self { node, cluster_id: None, host: None, copy_of: None, replaced_by: None, memory_limit: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clusters_own_pod_names_are_places() {
        assert_eq!(Place::of_pod("a-1", "a-1-12-3"), Some(Place { shard: 12, ordinal: 3 }));
        for other in ["a-1-0-0", "a-0", "a-00-1", "a-+1-1", "ab-0-0", "a-0-65535"] {
            assert_eq!(Place::of_pod("a", other), None, "{other}");
        }
    }
}
