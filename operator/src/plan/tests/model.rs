//! A model of Kubernetes around the model nodes, and the checks that hold in every history.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use slotwise_protocol::{NodeId, Slot, SlotSet};

use super::nodes::{Node, Nodes};
use crate::observation::{Drift, Host, Observation, Phase, Place, Pod, Shape, Volume, Wishes, Workload};
use crate::plan::world::World;
use crate::plan::{Object, Plan, Progress, Step, plan};

/// The most passes that any cluster here needs to settle.
const PASS_LIMIT: usize = 400;
pub const ALL_PHASES: u8 = 5;

pub fn at(shard: u16, ordinal: u16) -> Place {
    Place { shard, ordinal }
}

#[derive(Clone)]
pub struct Model {
    /// Kubernetes as it is. Pods get their views when it is observed.
    pub api: Observation,
    pub nodes: Nodes,
    /// The node on each volume.
    pub disks: BTreeMap<Place, NodeId>,
    /// Where no process can run, for no reason that Kubernetes knows.
    pub down: BTreeSet<Place>,
    /// Whether clients have written a key to each slot.
    pub filled: bool,
    pub taken: Vec<Step>,
    serial: u32,
}

impl Model {
    pub fn new(shards: u16, followers: u16) -> Self {
        let api = Observation {
            name: "demo".into(),
            uid: "first".into(),
            cluster_id: None,
            shape: Shape { shards, followers },
            wishes: Wishes::default(),
            workloads: BTreeMap::new(),
            pods: BTreeMap::new(),
            volumes: BTreeMap::new(),
            hosts: (0..3).map(|host| (format!("host-{host}"), Host::default())).collect(),
        };
        let (nodes, disks, down, taken) = Default::default();
        Self { api, nodes, disks, down, filled: false, taken, serial: 0 }
    }

    /// A cluster at rest, with keys.
    pub fn settled(shards: u16, followers: u16) -> Self {
        let mut model = Self::new(shards, followers);
        model.settle();
        model.nodes.0.values_mut().for_each(|node| node.keys = node.me.slots.clone());
        model.nodes.replicate();
        model.filled = true;
        model.taken.clear();
        model
    }

    pub fn observe(&self) -> Observation {
        let mut seen = self.api.clone();
        for (place, pod) in &mut seen.pods {
            pod.view = self.disks.get(place).and_then(|&id| self.nodes.view(id)).ok_or("is silent".into());
            let leader = pod.view.as_ref().ok().and_then(|view| match view.myself.primary {
                Some(primary) => view.line(primary).filter(|_| view.linked),
                None => Some(&view.myself),
            });
            pod.ready = leader.is_some_and(|leader| !leader.slots.is_empty());
        }
        seen
    }

    pub fn node(&mut self, place: Place) -> &mut Node {
        self.nodes.get(self.disks[&place])
    }

    pub fn primary(&self, shard: u16) -> Place {
        World::new(&self.observe()).primary(shard).unwrap().place
    }

    pub fn delete_pod(&mut self, place: Place) {
        self.api.pods.remove(&place);
        self.stop(place);
        if self.api.wishes.is_cache {
            self.wipe(place);
        }
    }

    pub fn stop(&mut self, place: Place) {
        if self.disks.contains_key(&place) {
            self.node(place).stop();
            self.nodes.replicate();
        }
    }

    /// The process stops and stays away, with its pod in the given phase.
    pub fn take_down(&mut self, place: Place, phase: Phase) {
        self.down.insert(place);
        self.stop(place);
        self.api.pods.entry(place).and_modify(|pod| pod.phase = phase);
    }

    pub fn lose_volume(&mut self, place: Place) {
        self.delete_pod(place);
        self.wipe(place);
    }

    fn wipe(&mut self, place: Place) {
        self.api.volumes.remove(&place);
        if let Some(id) = self.disks.remove(&place) {
            self.nodes.0.remove(&id);
        }
    }

    /// Deletes the resource, and makes another over its volumes.
    pub fn recreate(&mut self) {
        self.api.pods.keys().copied().collect::<Vec<_>>().into_iter().for_each(|place| self.delete_pod(place));
        (self.api.uid, self.api.cluster_id, self.api.workloads) = ("second".into(), None, BTreeMap::new());
    }

    /// Lets Kubernetes and the nodes go on. `happens` decides of each thing whether it takes place now.
    pub fn tick(&mut self, mut happens: impl FnMut() -> bool) {
        let places = |(&shard, set): (&u16, &Workload)| (0..set.pods).map(move |ordinal| at(shard, ordinal));
        let wanted: BTreeSet<_> = self.api.workloads.iter().flat_map(places).collect();
        for place in self.api.pods.keys().copied().collect::<Vec<_>>() {
            if !wanted.contains(&place) && happens() {
                self.delete_pod(place);
            }
        }
        for place in wanted {
            if happens() {
                self.run_pod(place);
            }
        }
        self.nodes.tick(happens);
        self.check_keys();
    }

    fn run_pod(&mut self, place: Place) {
        self.serial += 1;
        let uid = self.serial.to_string();
        self.api.volumes.entry(place).or_insert_with(|| Volume { uid: uid.clone(), ..Volume::default() });
        let host = Some(format!("host-{}", (place.shard + place.ordinal) % 3));
        let (view, drift) = (Err(String::new()), Drift::default());
        let new = Pod { uid, label: None, phase: Phase::Waiting, ready: false, host, outdated: false, view, drift };
        let pod = self.api.pods.entry(place).or_insert(new);
        if self.down.contains(&place) {
            return;
        }
        pod.phase = Phase::Running;
        let id = *self.disks.entry(place).or_insert(format!("{:040}", self.serial).parse().unwrap());
        let hostname = format!("{}.demo-nodes.shop.svc", place.pod_name("demo"));
        let node = self.nodes.0.entry(id).or_insert_with(|| Node::new(id, hostname));
        if node.ip.is_none() {
            node.start(Ipv4Addr::from(self.serial).into());
        }
    }

    pub fn perform(&mut self, step: &Step, phases: u8) -> Option<()> {
        self.taken.push(step.clone());
        match step {
            &Step::ApplyShard { shard, pods } => {
                self.api.workloads.insert(shard, Workload { pods, current: true });
            }
            Step::RemoveShard { shard } => self.api.workloads.retain(|other, _| other != shard),
            Step::Label { pod, role } => self.pod(pod)?.label = *role,
            Step::Restart { pod } => self.pod(pod).is_some().then(|| self.delete_pod(pod.place))?,
            Step::MarkVolume { volume, marks } => self.volume(volume)?.marks = Some(marks.clone()),
            Step::OwnVolume { volume, owned } => self.volume(volume)?.owned = *owned,
            Step::Retire { volume } => self.volume(volume)?.retired = true,
            Step::Reinstate { volume } => self.volume(volume)?.retired = false,
            Step::DeleteVolume { volume } => self.volume(volume).is_some().then(|| self.lose_volume(volume.place))?,
            Step::ClearOverride => self.api.wishes.accepted_losses.clear(),
            _ => self.nodes.perform(step, phases)?,
        }
        self.check_keys();
        Some(())
    }

    fn pod(&mut self, object: &Object) -> Option<&mut Pod> {
        self.api.pods.get_mut(&object.place).filter(|pod| pod.uid == object.uid)
    }

    fn volume(&mut self, object: &Object) -> Option<&mut Volume> {
        self.api.volumes.get_mut(&object.place).filter(|volume| volume.uid == object.uid)
    }

    /// One undisturbed reconcile, and then some time.
    pub fn pass(&mut self) -> Plan {
        let seen = self.observe();
        let plan = plan(&seen);
        for step in &plan.upkeep {
            self.perform(step, ALL_PHASES);
        }
        plan.steps.iter().try_for_each(|step| self.perform(step, ALL_PHASES));
        self.api.cluster_id = World::new(&seen).cluster_id().map(str::to_owned);
        self.tick(|| true);
        plan
    }

    /// Reconciles until there has been nothing to do for a few passes, and returns why.
    pub fn rest(&mut self) -> Progress {
        let mut quiet = 0;
        for _ in 0..PASS_LIMIT {
            let plan = self.pass();
            quiet = if plan.steps.is_empty() && plan.upkeep.is_empty() { quiet + 1 } else { 0 };
            if quiet > 3 {
                return plan.progress;
            }
        }
        panic!("the planner never rests: {:#?}", self.pass());
    }

    /// Reconciles until the cluster is at rest, and checks that it then is as its spec says.
    pub fn settle(&mut self) {
        assert_eq!(self.rest(), Progress::Settled, "{}", self.describe());
        let shape = self.api.shape;
        assert!(self.api.pods.keys().copied().eq(shape.places()));
        // A volume whose node was never seen is left: the operator deletes only what it has itself retired.
        let marked = self.api.volumes.iter().filter(|(_, volume)| volume.marks.is_some());
        assert!(marked.map(|(&place, _)| place).eq(shape.places()));
        for shard in 0..shape.shards {
            let primary = self.node(self.primary(shard)).clone();
            assert!(primary.me.slots.len().abs_diff(Slot::COUNT / usize::from(shape.shards)) <= 1);
            assert!(!self.filled || primary.me.slots.difference(&primary.keys).is_empty(), "shard {shard} lacks keys");
            for place in shape.places_in(shard) {
                let node = self.node(place);
                assert_eq!(node.me.primary.unwrap_or(node.me.id), primary.me.id);
                assert_eq!(node.peers.len() + 1, shape.places().count(), "{place:?} knows a ghost");
            }
        }
    }

    fn check_keys(&self) {
        let lost = self.nodes.0.values().fold(SlotSet::full(), |lost, node| lost.difference(&node.keys));
        assert!(!self.filled || lost.is_empty(), "the last copy of {lost} is gone, after {:?}", self.taken.last());
    }

    fn describe(&self) -> String {
        let lines = self.nodes.0.values().flat_map(|node| [&node.me].into_iter().chain(node.peers.values()).zip(0..));
        lines
            .map(|(line, index)| format!("{}{:.200}\n", if index == 0 { "\n" } else { "  " }, line.to_string()))
            .collect()
    }
}
