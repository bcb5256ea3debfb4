//! A model of Kubernetes around the simulator's nodes, and the checks that hold in every history.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_cluster::{Millis, Settings};
use slotwise_protocol::{NodeId, Slot};
use slotwise_sim::{Host as Disk, Machine, TIMEOUT};

use super::nodes::{ALL_PHASES, Nodes};
use crate::observation::{Drift, Host, Observation, Origin, Phase, Place, Pod, Shape, Volume, Wishes, Workload};
use crate::plan::world::World;
use crate::plan::{Object, Plan, Progress, Step, plan};

const PASS_TIME: Millis = 100;
/// The most passes that any cluster here needs to settle.
const PASS_LIMIT: usize = 1000;
/// Longer than any wait of a node that ends by itself.
const LONGEST_WAIT: Millis = 12_000;
/// Few enough that pods often get the addresses of others.
const ADDRESSES: u8 = 24;

pub fn at(shard: u16, ordinal: u16) -> Place {
    Place { shard, ordinal }
}

pub struct Model {
    /// Kubernetes as it is. Pods get their views when it is observed.
    pub api: Observation,
    pub nodes: Nodes,
    /// What new nodes start with.
    pub settings: Settings,
    /// The machine of the simulator that stands for each volume.
    pub disks: BTreeMap<Place, Disk>,
    /// Where the kubelet does nothing, for no reason that Kubernetes knows.
    pub down: BTreeSet<Place>,
    /// The keys that must survive.
    pub keys: BTreeSet<(Slot, u64)>,
    /// Whether every write that is acknowledged joins them.
    pub keeps_writes: bool,
    pub taken: Vec<Step>,
    serial: u32,
}

impl Model {
    pub fn new(seed: u64, shape: Shape) -> Self {
        let api = Observation {
            name: "demo".into(),
            uid: "first".into(),
            cluster_id: None,
            shape,
            wishes: Wishes::default(),
            workloads: BTreeMap::new(),
            pods: BTreeMap::new(),
            volumes: BTreeMap::new(),
            old_nodes: Ok(Vec::new()),
            hosts: (0..3).map(|host| (format!("host-{host}"), Host::default())).collect(),
        };
        let nodes = Nodes { world: slotwise_sim::World::new(seed), cut_off: Vec::new() };
        let settings = Settings { has_arbiter: true, ..slotwise_sim::settings() };
        let (disks, down, keys, taken) = Default::default();
        Self { api, nodes, settings, disks, down, keys, keeps_writes: false, taken, serial: 0 }
    }

    /// A cluster at rest, with keys.
    pub fn settled(shards: u16, followers: u16) -> Self {
        let mut model = Self::new(1, Shape { shards, followers });
        model.fill();
        model
    }

    pub fn fill(&mut self) {
        self.settle();
        let world = &mut self.nodes.world;
        for slot in Slot::all().step_by(500) {
            world.write(world.servers(slot)[0], slot, 0);
            self.keys.insert((slot, 0));
        }
        world.run(300);
        self.taken.clear();
    }

    pub fn observe(&self) -> Observation {
        let mut seen = self.api.clone();
        for (place, pod) in seen.pods.iter_mut().filter(|(_, pod)| pod.phase == Phase::Running) {
            pod.view = self.nodes.view(self.disks[place]).ok_or("is silent".into());
            let leader = pod.view.as_ref().ok().and_then(|view| match view.myself.primary {
                Some(primary) => view.line(primary).filter(|_| view.linked),
                None => Some(&view.myself).filter(|_| !self.is_recovering(*place)),
            });
            pod.ready = leader.is_some_and(|leader| !leader.slots.is_empty());
        }
        seen
    }

    fn is_recovering(&self, place: Place) -> bool {
        self.machine(place).running().is_some_and(|process| process.view.is_recovering())
            || self.nodes.is_loading(self.disks[&place])
    }

    pub fn machine(&self, place: Place) -> &Machine {
        &self.nodes.world.machines[self.disks[&place]]
    }

    pub fn id(&self, place: Place) -> NodeId {
        self.machine(place).id
    }

    pub fn primary(&self, shard: u16) -> Place {
        World::new(&self.observe()).primary(shard).unwrap().place
    }

    /// The node gets SIGTERM, and the pod goes once the process has ended.
    pub fn delete_pod(&mut self, place: Place) {
        let Some(pod) = self.api.pods.get_mut(&place) else { return };
        pod.phase = Phase::Terminating;
        if let Some(&disk) = self.disks.get(&place) {
            self.nodes.world.terminate(disk);
        }
    }

    /// The process is killed, and the pod goes at once.
    pub fn destroy_pod(&mut self, place: Place) {
        self.api.pods.remove(&place);
        if let Some(&disk) = self.disks.get(&place) {
            self.nodes.world.kill(disk, false);
            self.nodes.world.machines[disk].ip.clear();
        }
        if self.api.wishes.is_cache {
            self.wipe(place);
        }
    }

    /// The process is killed, and the kubelet will start another in the same pod.
    pub fn crash(&mut self, place: Place) {
        let Some(&disk) = self.disks.get(&place) else { return };
        self.nodes.world.kill(disk, false);
        let pod = self.api.pods.get_mut(&place).filter(|pod| pod.phase == Phase::Running);
        pod.into_iter().for_each(|pod| pod.phase = Phase::Ended);
    }

    /// The process has ended or is frozen, as the phase says, and stays so.
    pub fn take_down(&mut self, place: Place, phase: Phase) {
        self.down.insert(place);
        match self.disks.get(&place) {
            Some(&disk) if phase == Phase::Running => self.nodes.world.set_frozen(disk, true),
            _ => self.crash(place),
        }
    }

    pub fn lose_volume(&mut self, place: Place) {
        self.destroy_pod(place);
        self.wipe(place);
    }

    fn wipe(&mut self, place: Place) {
        self.api.volumes.remove(&place);
        self.disks.remove(&place);
    }

    /// Deletes the resource, and makes another over its volumes.
    pub fn recreate(&mut self) {
        self.api.pods.keys().copied().collect::<Vec<_>>().into_iter().for_each(|place| self.delete_pod(place));
        (self.api.uid, self.api.cluster_id, self.api.workloads) = ("second".into(), None, BTreeMap::new());
    }

    /// Lets Kubernetes and the nodes go on. `happens` decides of each thing in Kubernetes whether it takes place now.
    pub fn tick(&mut self, time: Millis, mut happens: impl FnMut() -> bool) {
        let places = |(&shard, set): (&u16, &Workload)| (0..set.pods).map(move |ordinal| at(shard, ordinal));
        let wanted: BTreeSet<_> = self.api.workloads.iter().flat_map(places).collect();
        for place in wanted.iter().chain(self.api.pods.keys()).copied().collect::<BTreeSet<_>>() {
            let phase = self.api.pods.get(&place).map(|pod| pod.phase);
            match phase {
                _ if !happens() => {}
                Some(Phase::Terminating) => self.end_pod(place),
                Some(_) if !wanted.contains(&place) => self.delete_pod(place),
                _ => self.run_pod(place),
            }
        }
        match self.api.wishes.origin {
            // The Services lead nowhere, so no client writes.
            Origin::Restore { .. } => self.nodes.world.run(time),
            _ => self.nodes.work(time),
        }
        self.check_keys();
    }

    fn end_pod(&mut self, place: Place) {
        match self.disks.get(&place).filter(|_| self.machine(place).process.is_some()) {
            Some(_) if self.down.contains(&place) => {}
            Some(&disk) => {
                self.thaw(disk);
                self.nodes.world.terminate(disk);
            }
            None => self.destroy_pod(place),
        }
    }

    fn thaw(&mut self, disk: Disk) {
        if self.nodes.world.machines[disk].process.as_ref().is_some_and(|process| process.frozen) {
            self.nodes.world.set_frozen(disk, false);
        }
    }

    fn run_pod(&mut self, place: Place) {
        self.serial += 1;
        let uid = self.serial.to_string();
        self.api.volumes.entry(place).or_insert_with(|| Volume { uid: uid.clone(), ..Volume::default() });
        let host = Some(format!("host-{}", (place.shard + place.ordinal) % 3));
        let (view, drift) = (Err("is not running".into()), Drift::default());
        let new = Pod { uid, label: None, phase: Phase::Waiting, ready: false, host, outdated: false, view, drift };
        let pod = self.api.pods.entry(place).or_insert(new);
        if self.down.contains(&place) {
            return;
        }
        pod.phase = Phase::Running;
        let world = &mut self.nodes.world;
        let disk = *self.disks.entry(place).or_insert_with(|| {
            let hostname = format!("{}.demo-nodes.shop.svc", place.pod_name("demo"));
            let disk = world.add_machine(Settings { hostname, ..self.settings.clone() });
            world.machines[disk].ip.clear();
            world.note(|| format!("{disk} is {} in {}", world.machines[disk].id, place.pod_name("demo")));
            disk
        });
        if world.machines[disk].ip.is_empty() {
            let all = (1..=ADDRESSES).map(|last| format!("10.1.0.{last}"));
            let mut free: Vec<_> = all.filter(|ip| world.host_at(ip).is_none()).collect();
            world.machines[disk].ip = free.swap_remove(world.rng.usize(..free.len()));
        }
        world.start(disk);
        self.thaw(disk);
    }

    pub fn perform(&mut self, step: &Step, phases: u8) -> Option<()> {
        self.nodes.world.note(|| format!("OPERATOR {}", step.describe("demo").1));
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
            Step::Restore { .. } => {}
            _ => self.nodes.perform(step, phases)?,
        }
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
        self.pass_and_wait(PASS_TIME)
    }

    fn pass_and_wait(&mut self, time: Millis) -> Plan {
        let seen = self.observe();
        let plan = plan(&seen);
        self.nodes.world.note(|| format!("OPERATOR {:?}", plan.progress));
        for step in &plan.upkeep {
            self.perform(step, ALL_PHASES);
        }
        plan.steps.iter().try_for_each(|step| self.perform(step, ALL_PHASES));
        self.api.cluster_id = World::new(&seen).cluster_id().map(str::to_owned);
        self.tick(time, || true);
        plan
    }

    /// Reconciles until there has been nothing to do for a while, and returns why.
    pub fn rest(&mut self) -> Progress {
        let (mut quiet, mut settled) = (0, 0);
        for _ in 0..PASS_LIMIT {
            let time = quiet.clamp(PASS_TIME, TIMEOUT / 2);
            let plan = self.pass_and_wait(time);
            quiet = if plan.steps.is_empty() && plan.upkeep.is_empty() { quiet + time } else { 0 };
            settled = if plan.progress == Progress::Settled { settled + time } else { 0 };
            if quiet > LONGEST_WAIT || settled > TIMEOUT {
                return plan.progress;
            }
        }
        panic!("the planner never rests: {:#?}{}", self.pass(), self.describe());
    }

    /// Reconciles until the cluster is at rest, and checks that it then is as its spec says.
    pub fn settle(&mut self) {
        assert_eq!(self.rest(), Progress::Settled, "{}", self.describe());
        let (shape, seen) = (self.api.shape, self.observe());
        assert!(self.api.pods.keys().copied().eq(shape.places()));
        // A volume whose node was never seen is left: the operator deletes only what it has itself retired.
        let marked = self.api.volumes.iter().filter(|(_, volume)| volume.marks.is_some());
        assert!(marked.map(|(&place, _)| place).eq(shape.places()));
        let world = World::new(&seen);
        for shard in 0..shape.shards {
            let primary = world.primary(shard).unwrap();
            assert!(primary.slots().len().abs_diff(Slot::COUNT / usize::from(shape.shards)) <= 1);
            for member in shape.places_in(shard).map(|place| world.at(place).unwrap()) {
                assert_eq!(member.follows().unwrap_or(member.id()), primary.id());
                let known = member.view.lines().filter(|line| !line.flags.handshake).count();
                assert_eq!(known, shape.places().count(), "{:?} knows a ghost{}", member.place, self.describe());
            }
        }
        self.nodes.world.expect_kept(&self.keys);
    }

    fn check_keys(&mut self) {
        let world = &mut self.nodes.world;
        let acknowledged = std::mem::take(&mut world.checks.acknowledged);
        self.keys.extend(acknowledged.into_iter().filter(|_| self.keeps_writes));
        let mut lost = self.keys.clone();
        for &disk in self.disks.values() {
            if !lost.is_empty() {
                world.machines[disk].log.keys().iter().for_each(|key| _ = lost.remove(key));
            }
        }
        assert!(lost.is_empty(), "the last copy of {:?} is gone, after {:?}", lost.first(), self.taken.last());
    }

    fn describe(&self) -> String {
        let describe = |(place, &disk): (&Place, &Disk)| {
            let nodes = self.nodes.world.machines[disk].process.as_ref()?.cluster.describe_nodes();
            let info = self.nodes.world.info(disk);
            let waits = info.lines().filter(|line| line.contains("waiting") || line.contains("in_sync"));
            Some(format!("\n{} {:?}\n{nodes}", place.pod_name("demo"), waits.collect::<Vec<_>>()))
        };
        self.disks.iter().filter_map(describe).collect()
    }
}
