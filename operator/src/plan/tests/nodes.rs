//! The simulator's nodes as the operator meets them: what they answer, and what its steps do to them.

use slotwise_cluster::Millis;
use slotwise_protocol::{NodeId, NodeLine, SlotSet};
use slotwise_sim::{Host, Operation, World};

use crate::observation::View;
use crate::observe::node::{Info, parse_view};
use crate::plan::{Candidate, Consent, Copies, Step, Target};

/// The stages of a step at which the operator can die. A key-by-key move has this many.
pub const ALL_PHASES: u8 = 5;
/// How long the operator waits for a failover or a move.
const PATIENCE: Millis = 6000;

pub struct Nodes {
    pub world: World,
    /// Nodes that run, and that neither their peers nor the operator can reach.
    pub cut_off: Vec<Host>,
    /// Not while the Services lead nowhere, as before a restore has finished.
    pub has_clients: bool,
}

impl Nodes {
    fn answers(&self, host: Host) -> bool {
        self.world.machines[host].running().is_some() && !self.cut_off.contains(&host)
    }

    /// It then answers questions, shows no keys, and takes no orders.
    pub fn is_loading(&self, host: Host) -> bool {
        self.world.machines[host].running().is_some_and(|process| process.is_loading())
    }

    pub fn view(&self, host: Host) -> Option<View> {
        let machine = &self.world.machines[host];
        let cluster = &machine.running().filter(|_| self.answers(host))?.cluster;
        let has_keys = !self.is_loading(host) && !machine.log.keys().is_empty();
        let info = Info(if has_keys { "db0:keys=1" } else { "" }.into());
        let (ip, nodes) = (machine.ip.parse().ok()?, cluster.describe_nodes());
        Some(parse_view(ip, cluster.report(), &nodes, &Info(self.world.info(host)), &info).unwrap())
    }

    /// As `act` does before a step that relies on these copies.
    pub fn confirm(&self, staying: Option<&Copies>) -> Option<()> {
        let Some(staying) = staying else { return Some(()) };
        let view = |target| self.view(self.connect(target)?);
        let followers: Vec<_> = staying.followers.iter().map(view).collect::<Option<_>>()?;
        Copies::check(&view(&staying.primary)?, &followers).ok()
    }

    /// Its own line, if its process runs.
    pub fn myself(&self, host: Host) -> Option<NodeLine> {
        let nodes = self.world.machines[host].process.as_ref()?.cluster.describe_nodes();
        NodeLine::parse_all(nodes.lines().find(|line| line.contains("myself"))?).unwrap().pop()
    }

    fn connect(&self, target: &Target) -> Option<Host> {
        let host = self.world.host_at(&target.ip.to_string())?;
        (self.answers(host) && self.world.machines[host].id == target.id).then_some(host)
    }

    fn send(&mut self, target: &Target, command: &str) -> Option<()> {
        self.tolerate(target, command, "no error")
    }

    fn tolerate(&mut self, target: &Target, command: &str, harmless: &str) -> Option<()> {
        let host = self.connect(target).filter(|host| !self.is_loading(*host))?;
        match self.world.command(host, command) {
            Err(error) if !error.contains(harmless) => {
                self.world.note(|| error);
                None
            }
            _ => Some(()),
        }
    }

    fn line(&self, target: &Target) -> Option<NodeLine> {
        self.myself(self.connect(target)?)
    }

    /// Clients write meanwhile.
    fn wait(&mut self, is_done: impl Fn(&Self) -> Option<bool>) -> Option<()> {
        let deadline = self.world.now + PATIENCE;
        while !is_done(self)? {
            (self.world.now < deadline).then_some(())?;
            self.work(30);
        }
        Some(())
    }

    /// Lets time pass, after one write.
    pub fn work(&mut self, time: Millis) {
        if !self.has_clients {
            return self.world.run(time);
        }
        let slots: Vec<_> = slotwise_sim::busy_slots().collect();
        let (slot, key) = (slots[self.world.rng.usize(..slots.len())], self.world.rng.u64(..));
        self.world.servers(slot).into_iter().for_each(|host| self.world.write(host, slot, key));
        self.world.run(time);
    }

    /// Does what `act` would, or is refused. The operator dies after `phases` of a step that has several.
    pub fn perform(&mut self, step: &Step, phases: u8) -> Option<()> {
        match step {
            Step::Meet { node, peers } => each(peers, phases, |peer| {
                self.connect(peer)?;
                self.send(node, &format!("MEET {} 6379", peer.ip))
            }),
            Step::Forget { gone, nodes } => {
                each(nodes, phases, |node| self.tolerate(node, &format!("FORGET {gone}"), "Unknown node"))
            }
            Step::AddSlots { node, slots } => self.send(node, &format!("ADDSLOTSRANGE {}", ranges(slots))),
            Step::MoveSlots { from, to, slots } => self.move_slots(from, to, slots, phases),
            Step::CloseSlots { node, slots } => self.set_slots(node, slots, "STABLE"),
            Step::Replicate { node, primary } => self.send(node, &format!("REPLICATE {}", primary.id)),
            Step::Detach { node, primary } => {
                self.confirm(Some(&Copies { primary: *primary, followers: Vec::new() }))?;
                self.line(node).filter(|line| line.primary == Some(primary.id))?;
                self.send(node, "RESET SOFT")
            }
            Step::DropKeys { node } => {
                let host = self.connect(node)?;
                self.line(node).filter(|line| line.slots.is_empty() && line.importing.is_empty())?;
                let occupied = self.world.machines[host].log.occupied();
                occupied.iter().for_each(|slot| self.world.append(host, Operation::Drop(slot)));
                Some(())
            }
            Step::Failover { follower, primary, consent, candidate } => {
                self.fail_over(follower, *primary, *consent, *candidate, phases)
            }
            Step::Release { primary, follower } => {
                self.tolerate(primary, &format!("RELEASE {follower}"), "is not leaving")
            }
            Step::LendCastingVote { node, ticket, stopped, .. } => {
                let stopped = stopped.map(|id| format!(" STOPPED {id}")).unwrap_or_default();
                self.tolerate(node, &format!("BREAKTIE {ticket}{stopped}"), "handed back")
            }
            Step::Lead { node } => {
                self.line(node).filter(|line| line.flags.primary)?;
                self.tolerate(node, "FAILOVER FORCE", "to a replica")
            }
            other => panic!("the model has no {other:?}"),
        }
    }

    fn fail_over(
        &mut self,
        follower: &Target,
        primary: NodeId,
        consent: Consent,
        candidate: Candidate,
        phases: u8,
    ) -> Option<()> {
        let report = self.view(self.connect(follower)?)?.report;
        if report.primary != Some(primary) {
            return Some(());
        }
        candidate.check(consent, &report).ok()?;
        let command = match consent {
            Consent::Primary => "FAILOVER",
            Consent::Voters => "FAILOVER FORCE",
            Consent::Nobody => "FAILOVER TAKEOVER",
        };
        self.tolerate(follower, command, "to a replica").filter(|()| phases >= ALL_PHASES)?;
        self.wait(|nodes| Some(nodes.line(follower)?.flags.primary))
    }

    fn move_slots(&mut self, from: &Target, to: &Target, slots: &SlotSet, phases: u8) -> Option<()> {
        let ends = [self.line(from)?, self.line(to)?];
        if ends.iter().any(|end| !end.migrating.is_empty() || !end.importing.is_empty()) {
            return self.move_key_by_key(from, to, slots, phases);
        } else if slots.difference(&ends[1].slots).is_empty() {
            return Some(());
        }
        self.send(from, &format!("MIGRATESLOTS SLOTSRANGE {} NODE {}", ranges(slots), to.id))?;
        (phases >= ALL_PHASES).then_some(())?;
        self.wait(|nodes| Some(!nodes.world.info(nodes.connect(from)?).contains("slot_migrations_running")))
    }

    pub fn move_key_by_key(&mut self, from: &Target, to: &Target, slots: &SlotSet, phases: u8) -> Option<()> {
        self.set_slots(to, slots, &format!("IMPORTING {}", from.id)).filter(|()| phases > 1)?;
        self.set_slots(from, slots, &format!("MIGRATING {}", to.id)).filter(|()| phases > 2)?;
        let (source, target) = (self.connect(from)?, self.connect(to)?);
        let keys = self.world.machines[source].log.keys().into_iter().filter(|(slot, _)| slots.contains(*slot));
        keys.for_each(|(slot, key)| self.world.append(target, Operation::Put(slot, key)));
        slots.iter().for_each(|slot| self.world.drop_slot(source, slot));
        (phases > 3).then_some(())?;
        self.set_slots(to, slots, &format!("NODE {}", to.id)).filter(|()| phases > 4)?;
        self.set_slots(from, slots, &format!("NODE {}", to.id))
    }

    fn set_slots(&mut self, node: &Target, slots: &SlotSet, state: &str) -> Option<()> {
        slots.iter().try_for_each(|slot| self.tolerate(node, &format!("SETSLOT {slot} {state}"), "only with masters"))
    }
}

fn each(targets: &[Target], phases: u8, act: impl FnMut(&Target) -> Option<()>) -> Option<()> {
    let reached = if phases < ALL_PHASES { phases.into() } else { targets.len() };
    targets.iter().take(reached).try_for_each(act).filter(|()| reached >= targets.len())
}

fn ranges(slots: &SlotSet) -> String {
    slots.ranges().map(|range| format!("{} {}", range.first, range.last)).collect::<Vec<_>>().join(" ")
}
