//! Real nodes in the place of pods. Each has a loopback address of its own, since the operator knows only one port.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use slotwise_protocol::{NodeId, Slot};
use slotwise_testkit::{Client, Node, PATIENCE, Program, wait_until};

use crate::act::Nodes;
use crate::connection::{Password, Passwords};
use crate::objects::announced_hostname;
use crate::observation::{CastingVoteRecord, Marks, Observation, Phase, Place, Pod, Shape, Volume, Workload};
use crate::observe::complete;
use crate::observe::node::read_view;
use crate::plan::{Plan, Progress, Target, plan};
use crate::ports::CLIENT_PORT;

const OPTIONS: &str = "--cluster-enabled yes --cluster-node-timeout 30000 --requirepass secret --masterauth secret \
    --cluster-allow-replica-migration no --repl-diskless-sync-delay 0 --enable-debug-command yes";

pub struct Server {
    pub process: Node,
    pub ip: Ipv4Addr,
    pub id: NodeId,
}

impl Server {
    pub fn start(program: Program, options: &str) -> Self {
        let ip = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let address = format!("--bind {ip} --port {CLIENT_PORT} --bind-source-addr {ip} --cluster-announce-ip {ip}");
        let process = Node::start_program(program, &format!("{address} {OPTIONS} {options}"));
        Self { process, ip, id: log_in(ip).run("CLUSTER MYID").parse().unwrap() }
    }

    /// One that announces itself as this pod of the cluster `demo` in the namespace `shop`.
    pub fn in_pod(program: Program, place: Place, options: &str) -> Self {
        let hostname = announced_hostname(&place.pod_name("demo"), "demo", "shop");
        Self::start(program, &format!("--cluster-announce-hostname {hostname} {options}"))
    }

    pub fn address(&self) -> SocketAddr {
        (self.ip, CLIENT_PORT).into()
    }

    pub fn client(&self) -> Client {
        log_in(self.ip)
    }

    pub fn run(&self, line: &str) -> String {
        self.client().run(line)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) {
        self.client().ok(line);
    }

    pub fn meet(&self, other: &Self) {
        self.ok(&format!("CLUSTER MEET {} {CLIENT_PORT}", other.ip));
        wait_until("they have met", || self.line_about(other).is_some() && other.line_about(self).is_some());
    }

    pub fn line_about(&self, other: &Self) -> Option<String> {
        self.run("CLUSTER NODES").lines().find(|line| line.starts_with(other.id.as_str())).map(String::from)
    }

    pub fn follow(&self, primary: &Self) {
        wait_until("it follows", || self.run(&format!("CLUSTER REPLICATE {}", primary.id)) == "OK");
    }

    pub fn await_up(&self) {
        wait_until("the cluster is up", || self.run("CLUSTER INFO").contains("cluster_state:ok"));
    }

    pub fn is_primary(&self) -> bool {
        self.run("ROLE").starts_with("[master")
    }
}

fn log_in(ip: Ipv4Addr) -> Client {
    let mut client = Client::over(TcpStream::connect((ip, CLIENT_PORT)).unwrap()).unwrap();
    client.ok("AUTH secret");
    client
}

pub struct Rig {
    pub servers: BTreeMap<Place, Server>,
    /// What Kubernetes holds. The pods get their views when it is observed.
    pub api: Observation,
    /// The addresses that Kubernetes lists.
    pub addresses: BTreeMap<Place, SocketAddr>,
    /// That of a cluster to adopt.
    pub old_address: Option<String>,
    pub passwords: Passwords,
}

impl Rig {
    /// Pods on marked volumes, whose nodes do not know each other yet.
    pub fn start(program: Program, shape: Shape, options: &str) -> Self {
        let servers: BTreeMap<_, _> = shape.places().map(|at| (at, Server::in_pod(program, at, options))).collect();
        let new = Pod::waiting(String::new(), None);
        let pod = Pod { phase: Phase::Running, ready: true, is_new: false, is_in_transit: false, ..new };
        let volume = |server: &Server| Volume { marks: Some(Marks::new(server.id)), ..Volume::default() };
        let api = Observation {
            workloads: (0..shape.shards).map(|it| (it, Workload { pods: shape.pods_in(it), current: true })).collect(),
            pods: shape.places().map(|place| (place, pod.clone())).collect(),
            volumes: servers.iter().map(|(&place, server)| (place, volume(server))).collect(),
            casting_vote: Some(CastingVoteRecord { version: "1".into(), loan: None }),
            ..Observation::empty(shape)
        };
        let addresses = servers.iter().map(|(&place, server)| (place, server.address())).collect();
        let passwords = Passwords { current: Password::new(b"secret").unwrap(), former: Vec::new(), tls: None };
        Self { servers, api, addresses, old_address: None, passwords }
    }

    /// A cluster at rest, in which the first pod of each shard is the primary.
    pub async fn settled(program: Program, shape: Shape, options: &str) -> Self {
        let mut rig = Self::start(program, shape, options);
        rig.api.cluster_id = Some("first".into());
        for marks in rig.api.volumes.values_mut().flat_map(|volume| &mut volume.marks) {
            marks.cluster_id = Some("first".into());
        }
        let first_slot = |shard: u16| usize::from(shard) * Slot::COUNT / usize::from(shape.shards);
        for (epoch, (place, server)) in (1..).zip(&rig.servers) {
            server.ok(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
            if place.ordinal == 0 {
                server.ok(&format!(
                    "CLUSTER ADDSLOTSRANGE {} {}",
                    first_slot(place.shard),
                    first_slot(place.shard + 1) - 1
                ));
            }
        }
        for (place, server) in &rig.servers {
            rig.servers.range(..place).for_each(|(_, earlier)| server.meet(earlier));
        }
        for (place, server) in rig.servers.iter().filter(|(place, _)| place.ordinal > 0) {
            server.follow(&rig.servers[&Place { ordinal: 0, ..*place }]);
        }
        // The marks and labels that the plan asks for are all that is left to do.
        rig.await_plan(|plan| plan.steps.is_empty() && ["Updating", "Settled"].contains(&state(plan).0)).await;
        rig
    }

    pub fn nodes(&self) -> Nodes<'_> {
        Nodes { passwords: &self.passwords }
    }

    pub fn target(&self, place: Place) -> Target {
        Target { place, id: self.servers[&place].id, ip: self.servers[&place].ip.into() }
    }

    pub async fn observe(&self) -> Observation {
        let mut seen = self.api.clone();
        for (place, pod) in &mut seen.pods {
            let view = read_view(self.addresses[place], &self.passwords, BTreeMap::new()).await;
            pod.view = view.map_err(|error| format!("{error:#}"));
        }
        complete(&mut seen, self.old_address.as_deref(), &self.passwords).await;
        seen
    }

    /// Observes and plans, and takes no step, until the plan is as wanted.
    pub async fn await_plan(&self, is_wanted: impl Fn(&Plan) -> bool) -> Plan {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let plan = plan(&self.observe().await);
            if is_wanted(&plan) {
                return plan;
            }
            assert!(Instant::now() < deadline, "the plan is still {plan:#?}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Waits for a plan whose message has these words.
    pub async fn await_message(&self, words: &str) -> Plan {
        self.await_plan(|plan| state(plan).1.contains(words)).await
    }
}

/// The reason and the message of the `Ready` condition.
pub fn state(plan: &Plan) -> (&'static str, &str) {
    match &plan.progress {
        Progress::Settled => ("Settled", ""),
        Progress::Working(cause) | Progress::Blocked(cause) | Progress::Idle(cause) | Progress::Paused(cause) => {
            (cause.reason, &cause.message)
        }
    }
}
