//! A model of Kubernetes around the simulator's nodes, and the checks that hold in every history.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_cluster::{Millis, Settings};
use slotwise_protocol::tie_break::Loan;
use slotwise_protocol::{NodeId, Slot};
use slotwise_sim::{Host as Disk, Machine, TIMEOUT};

use super::nodes::{ALL_PHASES, Nodes};
use crate::objects::{Shared, announced_hostname};
use crate::observation::{
    CastingVoteRecord, Host, Observation, Origin, Phase, Place, Pod, Shape, View, Volume, Workload,
};
use crate::observe::identity;
use crate::plan::world::World;
use crate::plan::{OF_ABSENT_PODS, Object, Plan, Progress, Step, plan};
use crate::usage::{SlotBytes, Usage};

const PASS_TIME: Millis = 100;
/// The most passes that any cluster here needs to settle.
const PASS_LIMIT: usize = 1000;
/// Longer than any wait of a node that ends by itself.
const LONGEST_WAIT: Millis = 12_000;
/// Few enough that pods often get the addresses of others.
const ADDRESSES: u8 = 24;

/// The objects that every cluster has.
pub const REQUIRED: [Shared; 6] = [
    Shared::ClientService,
    Shared::NodesService,
    Shared::Config,
    Shared::Password,
    Shared::PasswordHistory,
    Shared::NodeSecrets,
];
const MOUNTED: [Shared; 3] = [Shared::Config, Shared::PasswordHistory, Shared::NodeSecrets];

/// How a history fails in which the operator has taken another node for a pod's own.
pub const WRONG_MARK: &str = "a volume is marked with a node that does not live on it";

pub fn at(shard: u16, ordinal: u16) -> Place {
    Place { shard, ordinal }
}

/// For a test that changes what a node has said.
pub fn view_of(seen: &mut Observation, place: Place) -> &mut View {
    seen.pods.get_mut(&place).unwrap().view.as_mut().unwrap()
}

pub struct Model {
    /// Kubernetes as it is. Pods get their views when it is observed.
    pub api: Observation,
    pub nodes: Nodes,
    /// What new nodes start with.
    pub settings: Settings,
    /// The machine of the simulator that stands for each volume.
    pub disks: BTreeMap<Place, Disk>,
    /// The address that Kubernetes lists for each pod. After its Kubernetes Node has died, another pod may have it.
    addresses: BTreeMap<Place, String>,
    /// The nodes of other clusters, which take our password.
    neighbours: Vec<Disk>,
    /// Leaves the observer's check of identities out, to show that the histories notice.
    pub trusts_addresses: bool,
    /// Where the kubelet does nothing, for no reason that Kubernetes knows.
    pub down: BTreeSet<Place>,
    /// The keys that must survive.
    pub keys: BTreeSet<(Slot, u64)>,
    /// Whether every write that is acknowledged joins them.
    pub keeps_writes: bool,
    /// Nothing breaks in this history, so the status must never say so.
    pub has_only_planned_work: bool,
    /// What each slot weighs on the nodes that have its keys.
    pub weights: SlotBytes,
    /// What every node says of its memory and its volume, apart from the bytes that it holds.
    pub usage: Usage,
    /// The Kubernetes Node of each pod.
    pub schedule: fn(Place) -> String,
    pub taken: Vec<Step>,
    /// That of the plan whose steps may still be taken.
    pub last_progress: Option<Progress>,
    serial: u32,
}

impl Model {
    pub fn new(seed: u64, shape: Shape) -> Self {
        let api = Observation {
            unwritten: REQUIRED.into(),
            hosts: (0..3).map(|host| (format!("host-{host}"), Host::default())).collect(),
            ..Observation::empty(shape)
        };
        let nodes = Nodes { world: slotwise_sim::World::new(seed), cut_off: Vec::new(), has_clients: true };
        let settings = Settings { has_arbiter: true, ..slotwise_sim::settings() };
        let (disks, addresses, neighbours, down, keys, taken) = Default::default();
        Self {
            api,
            nodes,
            settings,
            disks,
            addresses,
            neighbours,
            trusts_addresses: false,
            down,
            keys,
            keeps_writes: false,
            has_only_planned_work: false,
            weights: SlotBytes::new(),
            usage: Usage::default(),
            schedule: |place| format!("host-{}", (place.shard + place.ordinal) % 3),
            taken,
            last_progress: None,
            serial: 0,
        }
    }

    /// A cluster at rest, with keys.
    pub fn settled(shards: u16, followers: u16) -> Self {
        let mut model = Self::new(1, Shape { shards, followers });
        model.fill();
        model
    }

    /// The same with followers that do not vote, as where some pods are of version 0.1.0.
    pub fn settled_without_voting(shards: u16, followers: u16) -> Self {
        let mut model = Self::new(1, Shape { shards, followers });
        model.settings.replica_voting = false;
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
        self.api.pods.values_mut().for_each(|pod| pod.is_new = false);
        self.taken.clear();
    }

    /// Like the real observer, it asks whoever has each pod's address, and then checks who that was.
    pub fn observe(&self) -> Observation {
        let mut seen = self.api.clone();
        for (place, pod) in &mut seen.pods {
            let is_moving = matches!(pod.phase, Phase::Waiting | Phase::Terminating);
            pod.is_in_transit = is_moving && !self.down.contains(place);
            pod.is_new &= !pod.has_restarted;
        }
        for (place, pod) in seen.pods.iter_mut().filter(|(_, pod)| pod.phase == Phase::Running) {
            let answering = self.nodes.world.host_at(&self.addresses[place]);
            pod.view = answering.and_then(|disk| self.nodes.view(disk)).ok_or("is silent".into());
            if let (Ok(view), Some(disk)) = (&mut pod.view, answering) {
                view.usage = self.usage_of(disk);
            }
            // The kubelet probes its own container.
            let own = pod.view.as_ref().ok().filter(|_| answering == Some(self.disks[place]));
            let leader = own.filter(|view| view.report.copy.is_complete()).and_then(|view| match view.myself.primary {
                Some(primary) => view.line(primary),
                None => Some(&view.myself).filter(|_| !self.is_recovering(*place)),
            });
            pod.ready = leader.is_some_and(|leader| !leader.slots.is_empty());
        }
        if !self.trusts_addresses {
            identity::screen(&mut seen);
        }
        seen
    }

    fn usage_of(&self, disk: Disk) -> Usage {
        let mut slots = self.weights.clone();
        if !slots.is_empty() {
            let occupied = self.nodes.world.machines[disk].log.occupied();
            slots.retain(|slot, _| occupied.contains(*slot));
        }
        Usage { data: slots.values().sum(), slots: Some(slots), ..self.usage.clone() }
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
        if self.api.wishes.is_cache || self.api.volumes.get(&place).is_some_and(|volume| volume.deleting) {
            self.wipe(place);
        }
    }

    /// As `kubectl delete pvc` does: the volume stays until its pod is gone.
    pub fn delete_volume(&mut self, place: Place) {
        self.api.volumes.entry(place).and_modify(|volume| volume.deleting = true);
        if !self.api.pods.contains_key(&place) {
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

    /// The pod's Kubernetes Node dies without a word. The pod is still listed as running, and its address is free: the
    /// next pod that starts gets it.
    pub fn lose_host(&mut self, place: Place) {
        let Some(&disk) = self.disks.get(&place) else { return };
        self.down.insert(place);
        self.nodes.world.kill(disk, true);
        self.nodes.world.machines[disk].ip.clear();
    }

    /// No other node reaches this one, or hears from it.
    pub fn cut_off_from_peers(&mut self, place: Place) {
        self.nodes.world.isolate(&[self.disks[&place]]);
    }

    /// A pod of this name starts in another cluster, and gets the address of a dead pod of ours if there is one.
    pub fn start_neighbour(&mut self, place: Place, cluster: &str, namespace: &str) {
        let Some(address) = self.vacated_address() else { return };
        let disk = self.add_disk(announced_hostname(&place.pod_name(cluster), cluster, namespace));
        self.nodes.world.machines[disk].ip = address;
        self.neighbours.push(disk);
    }

    /// All that was down or cut off comes back, and the pods of other clusters go.
    pub fn mend(&mut self) {
        self.down.clear();
        self.nodes.cut_off.clear();
        self.nodes.world.reconnect();
        for disk in std::mem::take(&mut self.neighbours) {
            self.nodes.world.kill(disk, false);
            self.nodes.world.machines[disk].ip.clear();
        }
    }

    /// An address that Kubernetes lists for a running pod, and that no node has.
    fn vacated_address(&self) -> Option<String> {
        let running = self.api.pods.iter().filter(|(at, pod)| pod.phase == Phase::Running && self.down.contains(at));
        running.map(|(place, _)| self.addresses[place].clone()).find(|ip| self.nodes.world.host_at(ip).is_none())
    }

    /// A new node, which has no address yet.
    fn add_disk(&mut self, hostname: String) -> Disk {
        let world = &mut self.nodes.world;
        let disk = world.add_machine(Settings { hostname: hostname.clone(), ..self.settings.clone() });
        world.machines[disk].ip.clear();
        world.note(|| format!("{disk} is {} in {hostname}", world.machines[disk].id));
        disk
    }

    pub fn lose_volume(&mut self, place: Place) {
        self.destroy_pod(place);
        self.wipe(place);
    }

    fn wipe(&mut self, place: Place) {
        self.api.volumes.remove(&place);
        self.disks.remove(&place);
    }

    /// Deletes a StatefulSet, and its pods with it.
    pub fn delete_workload(&mut self, shard: u16) {
        self.api.workloads.remove(&shard);
        let places: Vec<_> = self.api.pods.keys().copied().filter(|place| place.shard == shard).collect();
        places.into_iter().for_each(|place| self.delete_pod(place));
    }

    /// Deletes the resource, and makes another over its volumes.
    pub fn recreate(&mut self) {
        self.api.pods.keys().copied().collect::<Vec<_>>().into_iter().for_each(|place| self.delete_pod(place));
        (self.api.uid, self.api.cluster_id, self.api.workloads) = ("second".into(), None, BTreeMap::new());
        self.api.casting_vote = None;
        self.api.unwritten = REQUIRED.into();
    }

    /// Lets Kubernetes and the nodes go on. `happens` decides of each thing in Kubernetes whether it takes place now.
    pub fn tick(&mut self, time: Millis, mut happens: impl FnMut() -> bool) {
        let places = |(&shard, set): (&u16, &Workload)| (0..set.pods).map(move |ordinal| at(shard, ordinal));
        let wanted: BTreeSet<_> = self.api.workloads.iter().flat_map(places).collect();
        for place in wanted.iter().chain(self.api.pods.keys()).copied().collect::<BTreeSet<_>>() {
            let phase = self.api.pods.get(&place).map(|pod| pod.phase);
            let is_orphan = !self.api.workloads.contains_key(&place.shard)
                || self.api.pods.get(&place).is_some_and(|pod| pod.lacks_labels);
            match phase {
                _ if !happens() => {}
                Some(Phase::Terminating) => self.end_pod(place),
                Some(_) if is_orphan => self.run_pod(place),
                Some(_) if !wanted.contains(&place) => self.delete_pod(place),
                _ => self.run_pod(place),
            }
        }
        self.nodes.has_clients = !matches!(self.api.wishes.origin, Origin::Restore { .. });
        self.nodes.work(time);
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
        let new = Pod::waiting(uid, Some((self.schedule)(place)));
        let pod = self.api.pods.entry(place).or_insert(new);
        let lacks_mount = pod.phase == Phase::Waiting && MOUNTED.iter().any(|it| self.api.unwritten.contains(it));
        if self.down.contains(&place) || lacks_mount {
            return;
        }
        pod.has_restarted |= pod.phase == Phase::Ended;
        pod.phase = Phase::Running;
        if !self.disks.contains_key(&place) {
            let disk = self.add_disk(self.api.hostname(place));
            self.disks.insert(place, disk);
        }
        let (disk, vacated) = (self.disks[&place], self.vacated_address());
        let world = &mut self.nodes.world;
        if world.machines[disk].ip.is_empty() {
            let all = (1..=ADDRESSES).map(|last| format!("10.1.0.{last}"));
            let mut free: Vec<_> = all.filter(|ip| world.host_at(ip).is_none()).collect();
            world.machines[disk].ip = vacated.unwrap_or_else(|| free.swap_remove(world.rng.usize(..free.len())));
            self.addresses.insert(place, world.machines[disk].ip.clone());
        }
        world.start(disk);
        self.thaw(disk);
    }

    pub fn perform(&mut self, step: &Step, phases: u8) -> Option<()> {
        self.nodes.world.note(|| format!("OPERATOR {}", step.describe("demo").1));
        self.taken.push(step.clone());
        match step {
            Step::Write { object } => _ = self.api.unwritten.remove(object),
            &Step::ApplyShard { shard, pods } => {
                self.api.workloads.insert(shard, Workload { pods, current: true });
            }
            &Step::RemoveShard { shard } => self.delete_workload(shard),
            Step::RelabelPod { pod } => self.pod(pod)?.lacks_labels = false,
            Step::RelabelVolume { volume } => self.volume(volume)?.lacks_labels = false,
            Step::Label { pod, role } => self.pod(pod)?.label = *role,
            Step::Restart { pod, staying } => {
                self.nodes.confirm(staying.as_ref())?;
                self.pod(pod)?;
                self.delete_pod(pod.place);
            }
            Step::MarkVolume { volume, marks } => {
                self.volume(volume)?.marks = Some(marks.clone());
                assert!(marks.node == self.id(volume.place), "{WRONG_MARK}");
            }
            Step::OwnVolume { volume, owned } => self.volume(volume)?.owned = *owned,
            Step::Retire { volume, staying } => {
                self.nodes.confirm(staying.as_ref())?;
                self.volume(volume)?.retired = true;
            }
            Step::Reinstate { volume } => self.volume(volume)?.retired = false,
            Step::DeleteVolume { volume } => self.volume(volume).is_some().then(|| self.lose_volume(volume.place))?,
            Step::ClearOverride => self.api.wishes.accepted_losses.clear(),
            Step::ClearCastingVote { version } => self.swap_record(version, None)?,
            Step::LendCastingVote { node, ticket, version, .. } => {
                if version.is_some() {
                    self.swap_record(version, Some(Loan { holder: node.id, ticket: *ticket }))?;
                }
                (phases > 1).then(|| self.nodes.perform(step, phases))??;
            }
            Step::Restore { .. } => {}
            Step::MoveSlots { to, slots, .. } if !self.weights.is_empty() => {
                let target = self.usage_of(self.disks[&to.place]);
                let incoming: u64 = slots.iter().filter_map(|slot| self.weights.get(&slot)).sum();
                assert!(target.capacity().is_none_or(|most| target.data + incoming <= most), "a move overflows");
                self.nodes.perform(step, phases)?;
            }
            _ => self.nodes.perform(step, phases)?,
        }
        Some(())
    }

    fn swap_record(&mut self, version: &Option<String>, loan: Option<Loan>) -> Option<()> {
        (self.api.casting_vote.as_ref().map(|record| &record.version) == version.as_ref()).then(|| {
            self.serial += 1;
            self.api.casting_vote = Some(CastingVoteRecord { version: self.serial.to_string(), loan });
        })
    }

    fn pod(&mut self, object: &Object) -> Option<&mut Pod> {
        self.api.pods.get_mut(&object.place).filter(|pod| pod.uid == object.uid)
    }

    fn volume(&mut self, object: &Object) -> Option<&mut Volume> {
        self.api.volumes.get_mut(&object.place).filter(|volume| volume.uid == object.uid)
    }

    /// Observes and plans, and checks the status that would be written against the truth.
    pub fn plan(&mut self) -> (Observation, Plan) {
        let seen = self.observe();
        let plan = plan(&seen);
        self.nodes.world.note(|| format!("OPERATOR {:?} {:?}", plan.progress, plan.damage));
        if plan.progress == Progress::Settled {
            let refusing = slotwise_sim::busy_slots().find(|&slot| self.nodes.world.servers(slot).is_empty());
            assert_eq!(refusing, None, "the status says Settled while a slot refuses writes");
        }
        if self.has_only_planned_work {
            assert_eq!(plan.trouble(), None, "the status says Degraded during planned work");
        }
        self.api.had_absent_pods = plan.trouble().is_some_and(|trouble| OF_ABSENT_PODS.contains(&trouble.reason));
        self.last_progress = Some(plan.progress.clone());
        (seen, plan)
    }

    /// One undisturbed reconcile, and then some time.
    pub fn pass(&mut self) -> Plan {
        self.pass_and_wait(PASS_TIME)
    }

    fn pass_and_wait(&mut self, time: Millis) -> Plan {
        let (seen, plan) = self.plan();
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
        assert!(self.api.workloads.keys().copied().eq(0..shape.shards));
        assert!(self.api.pods.values().all(|pod| !pod.lacks_labels));
        assert!(self.api.volumes.values().all(|volume| !volume.lacks_labels && !volume.deleting));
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
