//! The things that the operator can do, as values. Each may be repeated, or cut short and planned again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use slotwise_protocol::{NodeId, SlotSet};

use super::{Candidate, Copies};
use crate::api::InForce;
use crate::objects::Shared;
use crate::observation::{Marks, Place, Role};
use crate::settings::{MEMORY_LIMIT, VOLUME_SIZE};
use crate::sizing::size;

/// The settings that are in no config file, since pods of version 0.1.0 would refuse them.
const SET_ON_EVERY_START: [&str; 2] = [MEMORY_LIMIT, VOLUME_SIZE];

/// A node to talk to. A step is refused if another node now has the address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub place: Place,
    pub id: NodeId,
    pub ip: IpAddr,
}

/// The same for a node of a cluster that is being adopted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OldTarget {
    pub id: NodeId,
    pub address: SocketAddr,
}

/// A pod or a volume. A step is refused if another object now has the name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    pub place: Place,
    pub uid: String,
}

/// Who has to agree to a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consent {
    /// The old primary, which pauses writes until the follower has them all, and most other primaries.
    Primary,
    /// Most primaries.
    Voters,
    Nobody,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Makes the object, or brings it up to date.
    Write {
        object: Shared,
    },
    Remove {
        object: Shared,
    },
    ApplyShard {
        shard: u16,
        pods: u16,
    },
    RemoveShard {
        shard: u16,
    },
    Label {
        pod: Object,
        role: Option<Role>,
    },
    /// Gives a pod the labels back by which its StatefulSet and the Services select it.
    RelabelPod {
        pod: Object,
    },
    RelabelVolume {
        volume: Object,
    },
    /// Deletes a pod, as long as the copies that are to stay are still complete.
    Restart {
        pod: Object,
        staying: Option<Copies>,
    },
    MarkVolume {
        volume: Object,
        marks: Marks,
    },
    /// Makes the volume go with the resource, or outlive it.
    OwnVolume {
        volume: Object,
        owned: bool,
    },
    /// Takes the label off by which Argo CD would prune it.
    UnlabelVolume {
        volume: Object,
    },
    /// Has its PVC ask for this size.
    GrowVolume {
        volume: Object,
        bytes: u64,
    },
    /// Records in the status the resources and `maxmemory` that pods get from the next pass on.
    PutInForce {
        sizes: InForce,
    },
    /// Starts a rewrite, and marks the volume with the memory limit that the new AOF will load within.
    RewriteAof {
        node: Target,
        volume: Object,
        memory_limit: u64,
    },
    /// Has a cache evict keys until its data is this small, as long as its policy is `allkeys-*`.
    Evict {
        node: Target,
        down_to: u64,
    },
    /// Gives a volume up, on the same condition.
    Retire {
        volume: Object,
        staying: Option<Copies>,
    },
    Reinstate {
        volume: Object,
    },
    DeleteVolume {
        volume: Object,
    },
    Meet {
        node: Target,
        peers: Vec<Target>,
    },
    Forget {
        gone: NodeId,
        nodes: Vec<Target>,
    },
    AddSlots {
        node: Target,
        slots: Box<SlotSet>,
    },
    /// Moves slots with their keys, or finishes doing so.
    MoveSlots {
        from: Target,
        to: Target,
        slots: Box<SlotSet>,
    },
    /// Clears what a finished move left on a node.
    CloseSlots {
        node: Target,
        slots: Box<SlotSet>,
    },
    /// Empties a primary, as long as it has no slots. Only the override leads to this.
    DropKeys {
        node: Target,
    },
    Replicate {
        node: Target,
        primary: Target,
    },
    /// Makes an empty primary of a follower, as long as it still follows `primary`.
    Detach {
        node: Target,
        primary: Target,
    },
    /// Makes a primary of a follower, as long as it still follows `primary`.
    Failover {
        follower: Target,
        primary: NodeId,
        consent: Consent,
        candidate: Candidate,
    },
    /// Lets a primary go on without a follower that it has asked to drop from its in-sync set.
    Release {
        primary: Target,
        follower: NodeId,
    },
    /// Records the loan, as long as the record still has this `version`, and then makes it. With no version, it is
    /// recorded already. `stopped` is the node's primary, if its process is known to have ended.
    LendCastingVote {
        node: Target,
        ticket: u64,
        stopped: Option<NodeId>,
        version: Option<String>,
    },
    /// Records that no node holds it, as long as the record still has this version, or still does not exist.
    ClearCastingVote {
        version: Option<String>,
    },
    /// Ends the wait of a primary, as long as it is one.
    Lead {
        node: Target,
    },
    Configure {
        node: Target,
        settings: BTreeMap<String, String>,
    },
    SetPassword {
        node: Target,
    },
    SetClusterSecret {
        node: Target,
    },
    /// Makes these users as the spec has them, or deletes them.
    SetUsers {
        node: Target,
        names: BTreeSet<String>,
    },
    /// Does the same in the file that nodes start from.
    SaveUsers {
        names: BTreeSet<String>,
    },
    /// Takes the certificates that pods mount one step towards those of the spec.
    AdvanceCertificates,
    /// Empties the shards, and loads what `spec.restore` names. Each is a primary and then its followers.
    Restore {
        shards: Vec<Vec<Target>>,
        /// The primaries that have a higher `maxmemory` meanwhile.
        headroom: Vec<(Target, u64)>,
    },
    /// Deletes what a restore that failed has loaded into a primary.
    Unload {
        node: Target,
    },
    Join {
        node: Target,
        old: OldTarget,
        bus_port: u16,
    },
    /// As `Replicate`, of a primary that may be an old node.
    Follow {
        node: Target,
        primary: NodeId,
    },
    /// Makes a primary of our node, as long as it is a complete copy of that old one, and within its `maxmemory`.
    TakeOver {
        node: Target,
        primary: NodeId,
    },
    /// The same from our node to an old one.
    HandBack {
        old: OldTarget,
        primary: Target,
    },
    /// Has the old nodes forget ours, and ours drop their copies.
    Leave {
        old: Vec<OldTarget>,
        forgotten: Vec<NodeId>,
        nodes: Vec<Target>,
    },
    /// Removes the override annotation.
    ClearOverride,
}

impl Step {
    /// The reason and message of the step's event.
    pub fn describe(&self, cluster: &str) -> (&'static str, String) {
        let pod = |place: Place| place.pod_name(cluster);
        let shared = |object: &Shared| format!("the {} {}", object.kind().kind, object.name(cluster));
        match self {
            Self::Write { object } => ("Write", format!("Write {}", shared(object))),
            Self::Remove { object } => ("Remove", format!("Remove {}", shared(object))),
            Self::UnlabelVolume { volume } => {
                ("UnlabelVolume", format!("Keep the volume of {} from being pruned", pod(volume.place)))
            }
            Self::ApplyShard { shard, pods } => ("ApplyShard", format!("Run shard {shard} with {pods} pods")),
            Self::RemoveShard { shard } => ("RemoveShard", format!("Remove the empty shard {shard}")),
            Self::Label { pod: object, .. } => ("Label", format!("Label {} with its role", pod(object.place))),
            Self::RelabelPod { pod: object } => ("Relabel", format!("Give {} its labels back", pod(object.place))),
            Self::RelabelVolume { volume } => {
                ("Relabel", format!("Give the volume of {} its labels back", pod(volume.place)))
            }
            Self::Restart { pod: object, .. } => ("Restart", format!("Replace the pod {}", pod(object.place))),
            Self::MarkVolume { volume, .. } => ("MarkVolume", format!("Mark the volume of {}", pod(volume.place))),
            Self::Retire { volume, .. } => ("Retire", format!("Retire {}", pod(volume.place))),
            Self::Reinstate { volume } => ("Reinstate", format!("Keep {}, which is needed", pod(volume.place))),
            Self::DeleteVolume { volume } => {
                ("DeleteVolume", format!("Delete the unused volume of {}", pod(volume.place)))
            }
            Self::Meet { node, peers } => {
                let names: Vec<_> = peers.iter().map(|peer| pod(peer.place)).collect();
                ("Meet", format!("Introduce {} to {}", pod(node.place), names.join(", ")))
            }
            Self::Forget { gone, .. } => ("Forget", format!("Forget the departed node {gone}")),
            Self::AddSlots { node, slots } => ("AddSlots", format!("Give {} {} slots", pod(node.place), slots.len())),
            Self::MoveSlots { from, to, slots } => {
                ("MoveSlots", format!("Move {} slots from {} to {}", slots.len(), pod(from.place), pod(to.place)))
            }
            Self::CloseSlots { node, slots } => {
                ("CloseSlots", format!("Close {} moved slots on {}", slots.len(), pod(node.place)))
            }
            Self::Replicate { node, primary } => {
                ("Replicate", format!("Make {} follow {}", pod(node.place), pod(primary.place)))
            }
            Self::DropKeys { node } => ("DropKeys", format!("Discard the stray keys of {}", pod(node.place))),
            Self::Detach { node, .. } => ("Detach", format!("Make {} its shard's primary", pod(node.place))),
            Self::Failover { follower, consent: Consent::Primary, .. } | Self::TakeOver { node: follower, .. } => {
                ("Failover", format!("Hand shard {} over to {}", follower.place.shard, pod(follower.place)))
            }
            Self::Failover { follower, .. } => {
                ("Takeover", format!("Promote {}, whose primary is gone", pod(follower.place)))
            }
            Self::Release { primary, follower } => {
                ("Release", format!("Let {} go on without its silent follower {follower}", pod(primary.place)))
            }
            Self::LendCastingVote { node, .. } => ("BreakTie", format!("Lend {} the casting vote", pod(node.place))),
            Self::ClearCastingVote { .. } => ("ClearCastingVote", "Record that no node holds the casting vote".into()),
            Self::Lead { node } => ("Takeover", format!("Have {} serve with what it has", pod(node.place))),
            Self::Configure { node, settings } => {
                let names: Vec<_> = settings.keys().map(String::as_str).collect();
                ("Configure", format!("Set {} on {}", names.join(", "), pod(node.place)))
            }
            Self::SetPassword { node } => ("SetPassword", format!("Give {} the new password", pod(node.place))),
            Self::SetClusterSecret { node } => {
                ("SetClusterSecret", format!("Give {} the secret of the bus", pod(node.place)))
            }
            Self::SetUsers { node, names } => {
                ("SetUsers", format!("Update {} users on {}", names.len(), pod(node.place)))
            }
            Self::SaveUsers { names } => ("SaveUsers", format!("Save {} users for nodes that start", names.len())),
            Self::AdvanceCertificates => ("AdvanceCertificates", "Give the pods their next certificates".into()),
            Self::OwnVolume { volume, .. } => {
                ("OwnVolume", format!("Set the retention of the volume of {}", pod(volume.place)))
            }
            Self::GrowVolume { volume, bytes } => {
                ("GrowVolume", format!("Grow the volume of {} to {}", pod(volume.place), size(*bytes)))
            }
            Self::PutInForce { sizes } => {
                let [limit, data] = [sizes.memory_limit(), sizes.capacity()].map(|it| it.map_or("none".into(), size));
                ("PutInForce", format!("Put the resources in force, with memory limit {limit} and maxmemory {data}"))
            }
            Self::RewriteAof { node, .. } => ("RewriteAof", format!("Rewrite the AOF of {}", pod(node.place))),
            Self::Evict { node, down_to } => {
                ("Evict", format!("Have {} evict down to {}, to make room for slots", pod(node.place), size(*down_to)))
            }
            Self::Restore { shards, .. } => ("Restore", format!("Load the data into {} shards", shards.len())),
            Self::Unload { node } => ("Unload", format!("Empty {} after a failed restore", pod(node.place))),
            Self::Join { node, old, .. } => ("Join", format!("Introduce {} to {}", pod(node.place), old.address)),
            Self::Follow { node, primary } => ("Replicate", format!("Make {} follow {primary}", pod(node.place))),
            Self::HandBack { old, primary } => {
                ("HandBack", format!("Hand shard {} back to {}", primary.place.shard, old.address))
            }
            Self::Leave { .. } => ("Leave", "Take the pods out of the old cluster".into()),
            Self::ClearOverride => ("ClearOverride", "Remove the override, which has served".into()),
        }
    }

    /// Whether a person would want to know of it. The rest is the operator's own bookkeeping.
    pub fn deserves_event(&self) -> bool {
        match self {
            Self::Write { .. }
            | Self::Label { .. }
            | Self::MarkVolume { .. }
            | Self::OwnVolume { .. }
            | Self::UnlabelVolume { .. }
            | Self::Meet { .. }
            | Self::ClearCastingVote { .. } => false,
            Self::Configure { settings, .. } => {
                settings.keys().any(|name| !SET_ON_EVERY_START.contains(&name.as_str()))
            }
            _ => true,
        }
    }

    /// Whether it may take more than a few seconds. Such a step, with those around it, runs beside the reconciles.
    pub fn is_long(&self) -> bool {
        matches!(self, Self::MoveSlots { .. } | Self::Restore { .. } | Self::Evict { .. })
    }
}
