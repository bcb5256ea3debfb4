//! Replacing the nodes of a running cluster by ours. Until that is finished, no other stage runs: nothing is
//! bootstrapped, moved, forgotten or restarted.

use slotwise_protocol::{CopyState, NodeId, Slot};

use super::world::{Member, World, not_in_sync};
use super::{Cause, Next, OldTarget, Progress, Step, growth, membership, restarted, room, volumes};
use crate::api::AdoptionStage;
use crate::observation::{OldNode, Origin, View};

pub fn advance(world: &World) -> Option<Next> {
    let Origin::Adoption(stage) = world.seen.wishes.origin else { return None };
    if let Some(wait) = restarted::await_followers(world) {
        return membership::meet(world).or(Some(wait));
    }
    let is_served = world.members().all(|member| !member.has_slots() || member.copy().is_complete());
    if stage == AdoptionStage::Finish && is_served && world.unserved().is_empty() {
        return Next::act("Adopting", "Closing the bus to the old nodes", volumes::seal(world));
    }
    let old = match &world.seen.old_nodes {
        Ok(old) => old,
        Err(silence) => return Next::block("CannotAdopt", format!("No old node answers ({silence})")),
    };
    let both = Both { world, old };
    let is_forward = matches!(stage, AdoptionStage::TakeOver | AdoptionStage::Finish);
    if let Some(next) = both.await_owners().or_else(|| if is_forward { None } else { both.hand_back() }) {
        return Some(next);
    } else if stage == AdoptionStage::RollBack {
        return both
            .leave()
            .or_else(|| idle("RolledBack", "The old cluster is as it was. Delete this resource".into()));
    }
    let preparation = both.refuse().or_else(|| both.check_room()).or_else(|| both.join()).or_else(|| both.follow());
    let preparation = preparation.or_else(|| both.refuse_unfit()).or_else(|| both.await_sync());
    let order = |stage| format!("kubectl slotwise adopt {} {stage}", world.seen.name);
    preparation.or_else(|| match is_forward {
        true => both.take_over().or_else(|| {
            let message = "The pods serve all slots, and the old nodes follow them. To finish, with no way back";
            idle("TookOver", format!("{message}: {}", order("finish")))
        }),
        false => {
            idle("Following", format!("Every pod is in sync with the old cluster. To go on: {}", order("take-over")))
        }
    })
}

fn idle(reason: &'static str, message: String) -> Option<Next> {
    Some(Next { steps: Vec::new(), progress: Progress::Idle(Cause::new(reason, message)) })
}

fn over_maxmemory(name: &str) -> String {
    format!(
        "{name} holds more than its maxmemory or its volume allows, so as a primary it would evict keys or refuse \
         writes. Raise that limit"
    )
}

fn target(node: &OldNode) -> OldTarget {
    OldTarget { id: node.view.myself.id, address: node.address }
}

/// Our nodes and the old ones.
struct Both<'a> {
    world: &'a World<'a>,
    old: &'a [OldNode],
}

impl Both<'_> {
    fn views(&self) -> impl Iterator<Item = &View> {
        self.world.members().map(|member| member.view).chain(self.old.iter().map(|node| &node.view))
    }

    /// The nodes that have slots, in the order of their first.
    fn owners(&self) -> Vec<NodeId> {
        let owner = |view: &View| Some((view.myself.slots.iter().next()?, view.myself.id));
        std::collections::BTreeMap::from_iter(self.views().filter_map(owner)).into_values().collect()
    }

    fn await_owners(&self) -> Option<Next> {
        let claimed: usize = self.views().map(|view| view.myself.slots.len()).sum();
        (claimed != Slot::COUNT).then_some(())?;
        Next::wait("WaitingForPrimary", format!("The nodes that answer claim {claimed} slots, and not {}", Slot::COUNT))
    }

    fn refuse(&self) -> Option<Next> {
        let is_open =
            |node: &&OldNode| !node.view.myself.migrating.is_empty() || !node.view.myself.importing.is_empty();
        let (theirs, ours) = (self.owners().len(), self.world.seen.shape.shards);
        let message = if theirs != usize::from(ours) {
            format!("The old cluster has {theirs} shards, and spec.replicas is {ours}. Scale once it is adopted")
        } else if let Some(node) = self.old.iter().find(is_open) {
            format!("{} has a half-moved slot", node.address)
        } else {
            let node = self.old.iter().find(|node| !node.can_follow)?;
            format!("{} could not follow a pod: set its masterauth to the password", node.address)
        };
        Next::block("CannotAdopt", message)
    }

    /// Until a pod follows, any old shard may become its own. Only that shard's keys and values count, since Redis and
    /// Valkey spend more around them than our nodes do. What the copy really takes is checked once it has synced.
    fn check_room(&self) -> Option<Next> {
        let owners = self.old.iter().filter(|node| !node.view.myself.slots.is_empty());
        let largest = owners.max_by_key(|node| node.view.usage.dataset)?;
        let data = largest.view.usage.dataset;
        self.due().filter(|member| member.is_primary()).find_map(|member| {
            if room::is_stale(self.world, member) {
                return room::await_limits(self.world);
            }
            match room::shortage(self.world, member, data, 100) {
                Some(cause) => {
                    Next::block(cause.reason, format!("As a copy of {}, {}", largest.address, cause.message))
                }
                None => growth::provide(self.world, member, data),
            }
        })
    }

    fn join(&self) -> Option<Next> {
        let host = self.old.first()?;
        let is_outside = |member: &Member| {
            let is_old =
                |line: &slotwise_protocol::NodeLine| self.old.iter().any(|node| node.view.myself.id == line.id);
            // For a minute after a rollback, the old nodes forget a pod as often as it joins.
            let is_known = self.old.iter().any(|node| node.view.line(member.id()).is_some());
            !member.view.peers.iter().any(|line| line.flags.handshake || (is_known && is_old(line)))
        };
        let step = |member: Member| Step::Join {
            node: member.target(),
            old: target(host),
            bus_port: host.view.myself.bus_port,
        };
        let steps = self.world.members().filter(is_outside).map(step).collect();
        Next::act("Adopting", "Joining the old cluster", steps).or_else(|| membership::meet(self.world))
    }

    /// The owner of slots that a shard's pods are, or follow. During a failover there may be one between.
    fn head(&self, shard: u16, owners: &[NodeId]) -> Option<NodeId> {
        let chain = |member: Member| {
            let above = member.follows().and_then(|id| member.view.line(id)?.primary);
            [Some(member.id()), member.follows(), above].into_iter().flatten().find(|id| owners.contains(id))
        };
        self.world.shard(shard).find_map(chain)
    }

    /// Each shard that follows nobody takes the next owner that none follows.
    fn follow(&self) -> Option<Next> {
        let (shape, owners) = (self.world.seen.shape, self.owners());
        if let Some(absent) = shape.places().find(|&place| self.world.at(place).is_none()) {
            return Next::wait("WaitingForPods", self.world.absence(absent));
        }
        let heads: Vec<_> = (0..shape.shards).map(|shard| self.head(shard, &owners)).collect();
        let (mut free, mut steps) = (owners.iter().copied().filter(|id| !heads.contains(&Some(*id))), Vec::new());
        for (shard, head) in (0..).zip(&heads) {
            let Some(primary) = head.or_else(|| free.next()) else { continue };
            let strays =
                self.world.shard(shard).filter(|member| !member.has_slots() && member.follows() != Some(primary));
            let knowing = strays.filter(|member| member.view.line(primary).is_some_and(|line| line.flags.primary));
            steps.extend(knowing.map(|member| Step::Follow { node: member.target(), primary }));
        }
        Next::act("Adopting", "Giving each pod a primary to follow", steps)
    }

    /// How a node stands as a copy of the primary that it follows.
    fn copy_state(&self, node: &View) -> CopyState {
        let primary = self.views().find(|view| Some(view.myself.id) == node.myself.primary);
        primary.map_or(CopyState::NotSynced, |primary| node.state_as_copy_of(primary))
    }

    /// The pods of the shards that an old node still leads.
    fn due(&self) -> impl Iterator<Item = Member<'_>> {
        self.world.members().filter(|member| !self.world.shard(member.place.shard).any(Member::has_slots))
    }

    /// What waiting will not mend. Once a pod leads, the old nodes copy it, so whatever it lacks or evicts is lost.
    fn refuse_unfit(&self) -> Option<Next> {
        self.due().find_map(|member| {
            let name = self.world.name(member.place);
            if member.copy() == CopyState::Diverged {
                Next::block("CannotAdopt", format!("{}. Its log names the command", not_in_sync(&name, member.copy())))
            } else if member.view.usage.is_over_capacity() {
                Next::block("CannotAdopt", over_maxmemory(&name))
            } else {
                None
            }
        })
    }

    /// A follower is elected only by nodes that know it as one.
    fn await_sync(&self) -> Option<Next> {
        for member in self.world.members().filter(|member| !member.has_slots()) {
            let state = self.copy_state(member.view);
            if !state.is_complete() {
                return Next::wait("WaitingForSync", not_in_sync(&self.world.name(member.place), state));
            }
        }
        let is_known = |node: &View| {
            self.views().all(|view| view.line(node.myself.id).is_some_and(|line| line.primary == node.myself.primary))
        };
        let unknown = self.views().find(|view| !is_known(view))?;
        Next::wait("WaitingForAgreement", format!("Not every node knows the role of {}", unknown.myself.id))
    }

    /// One shard at a time, with its old primary pausing writes until our node has them all.
    fn take_over(&self) -> Option<Next> {
        let heir = self.due().next()?;
        let step = Step::TakeOver { node: heir.target(), primary: heir.follows()? };
        Next::act("TakingOver", format!("Taking shard {} over", heir.place.shard), vec![step])
    }

    fn hand_back(&self) -> Option<Next> {
        let primary = self.world.members().find(|member| member.has_slots())?;
        let followers = self.old.iter().filter(|node| node.view.myself.primary == Some(primary.id()));
        let best = followers
            .max_by_key(|node| (self.copy_state(&node.view).is_complete(), !node.view.usage.is_over_capacity()));
        let Some(heir) = best else {
            return Next::wait("WaitingForSync", format!("No old node follows {}", self.world.name(primary.place)));
        };
        let (name, state) = (heir.address.to_string(), self.copy_state(&heir.view));
        if !state.is_complete() {
            return Next::wait("WaitingForSync", not_in_sync(&name, state));
        }
        if heir.view.usage.is_over_capacity() {
            return Next::block("CannotAdopt", over_maxmemory(&name));
        }
        let step = Step::HandBack { old: target(heir), primary: primary.target() };
        Next::act("HandingBack", format!("Handing shard {} back", primary.place.shard), vec![step])
    }

    fn leave(&self) -> Option<Next> {
        // An old node cannot forget its own primary, and is about to find the new one.
        let follows_ours = |node: &&OldNode| node.view.myself.primary.is_some_and(|id| self.world.home(id).is_some());
        if let Some(node) = self.old.iter().find(follows_ours) {
            return Next::wait("WaitingForAgreement", format!("{} still follows a pod", node.address));
        }
        let known = self.old.iter().flat_map(|node| &node.view.peers).filter(|line| self.world.is_ours(line));
        let forgotten = Vec::from_iter(std::collections::BTreeSet::from_iter(known.map(|line| line.id)));
        let nodes: Vec<_> = self.world.members().filter(|it| !it.view.peers.is_empty()).map(Member::target).collect();
        let is_due = !forgotten.is_empty() || !nodes.is_empty();
        let step = is_due.then(|| Step::Leave { old: self.old.iter().map(target).collect(), forgotten, nodes });
        Next::act("HandingBack", "Leaving the old cluster", step.into_iter().collect())
    }
}
