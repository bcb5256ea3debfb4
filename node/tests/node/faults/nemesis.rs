//! Seeded rounds of faults. A round begins on a whole cluster, piles up to three faults, holds them, and heals.
//!
//! The faults stay within what `write-ack replica` promises to survive. The seed fixes the choices, but not the timing.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use slotwise_protocol::{NodeId, Slot};
use slotwise_testkit::cluster::{await_in_sync, own_line, owner_of, settle};
use slotwise_testkit::{Cut, Host, Network, Node, Program, wait_until};

use super::workload::busy_slots;

pub const NODE_TIMEOUT: u64 = 1000;
/// How many slots on each side of a busy one move with it.
const MOVE_MARGIN: u16 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Kill,
    /// The node comes back at once, before its peers may have noticed.
    Bounce,
    /// The node comes back without its data.
    Wipe,
    Terminate,
    Freeze,
    /// One node is cut off from all others.
    Isolate(Cut),
    /// The nodes fall into two sides at random.
    Split(Cut),
    /// A node is cut off from its own shard only.
    Estrange(Cut),
    /// A node hears nothing from some others, which still hear it.
    Deafen,
    Failover,
    MoveSlots,
}

const DECK: [Fault; 17] = {
    use {Cut::*, Fault::*};
    [
        Kill,
        Kill,
        Bounce,
        Wipe,
        Terminate,
        Freeze,
        Freeze,
        Isolate(Silent),
        Isolate(Rejecting),
        Split(Silent),
        Split(Rejecting),
        Estrange(Silent),
        Estrange(Rejecting),
        Deafen,
        Failover,
        MoveSlots,
        MoveSlots,
    ]
};

/// What is promised, and so what may be done to the nodes.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub acks_from_followers: bool,
    /// A killed node keeps all that it had, so a whole shard may be killed.
    pub syncs_every_write: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Frozen,
    Ending,
    Dead,
}

pub struct Nemesis {
    pub nodes: Vec<Node>,
    pub hosts: Vec<Host>,
    terms: Terms,
    began: Instant,
    rng: fastrand::Rng,
    /// Faults are dealt from a shuffled deck, so that a short history has every kind.
    deck: Vec<Fault>,
    states: Vec<State>,
    /// As the round began: each node's id, and the place of its primary, which for a primary is its own.
    ids: Vec<NodeId>,
    heads: Vec<usize>,
    /// The shards, by their primaries, that may lose no other node in this round.
    spared: BTreeSet<usize>,
    is_cut: bool,
}

impl Nemesis {
    pub fn new(nodes: Vec<Node>, terms: Terms, seed: u64, began: Instant) -> Self {
        let mut nemesis = Self {
            hosts: nodes.iter().map(|node| node.host.clone().unwrap()).collect(),
            states: vec![State::Running; nodes.len()],
            nodes,
            terms,
            began,
            rng: fastrand::Rng::with_seed(!seed),
            deck: Vec::new(),
            ids: Vec::new(),
            heads: Vec::new(),
            spared: BTreeSet::new(),
            is_cut: false,
        };
        nemesis.heal();
        nemesis
    }

    /// A failed test shows these lines.
    fn note(&self, what: &str) {
        println!("{:>8.3} {what}", self.began.elapsed().as_secs_f64());
    }

    /// Cuts a primary off until it has been replaced. Asynchronous replication is sure to lose writes by this.
    ///
    /// On a busy machine its followers may just have left the in-sync set, and then rightly wait. So it may take more cuts.
    pub fn depose_a_primary(&mut self) {
        let member = self.rng.usize(..self.nodes.len());
        wait_until("a primary is replaced", || {
            let (victim, began) = (self.heads[member], Instant::now());
            self.inflict(Fault::Isolate(Cut::Silent), victim);
            let followers = self.shard_mates(victim);
            let is_replaced = || followers.iter().any(|at| own_line(&self.nodes[*at]).primary.is_none());
            wait_until("the cut has lasted", || {
                is_replaced() || began.elapsed().as_millis() > (10 * NODE_TIMEOUT).into()
            });
            let replaced = is_replaced();
            self.heal();
            replaced
        });
    }

    /// A move that nothing disturbs, so that every history has one that succeeds.
    pub fn complete_a_move(&mut self) {
        let source = owner_of(&self.nodes, busy_slots()[0]);
        let (slot, target) = self.move_slots(source).expect("the move is accepted");
        wait_until("the slots have moved", || own_line(&self.nodes[target]).slots.contains(slot));
        self.heal();
    }

    pub fn round(&mut self) {
        let mut victim = self.rng.usize(..self.nodes.len());
        for step in 0..self.rng.usize(1..=3) {
            if self.deck.is_empty() {
                self.deck = DECK.into();
                self.rng.shuffle(&mut self.deck);
            }
            let fault = match self.deck.pop().unwrap() {
                // After another fault the node may have the only copy of a write.
                Fault::Wipe if step > 0 => Fault::Kill,
                fault => fault,
            };
            // Faults do most harm to primaries, and when they meet in one shard.
            victim = match self.rng.usize(..4) {
                0 => self.rng.usize(..self.nodes.len()),
                1 => self.rng.choice(self.shard_mates(victim)).unwrap(),
                _ => self.heads[victim],
            };
            if let Some(target) = self.inflict(fault, victim) {
                victim = if self.rng.bool() { target } else { victim };
                sleep(Duration::from_millis(self.rng.u64(..30)));
            } else {
                let longest = if self.rng.bool() { 50 } else { 2 * NODE_TIMEOUT };
                sleep(Duration::from_millis(self.rng.u64(..longest)));
            }
        }
        sleep(Duration::from_millis(self.rng.u64(..2 * NODE_TIMEOUT)));
        self.heal();
    }

    /// Returns the target, if this has begun a slot move.
    fn inflict(&mut self, fault: Fault, victim: usize) -> Option<usize> {
        let is_crash = matches!(fault, Fault::Kill | Fault::Bounce | Fault::Wipe);
        let needs_process = is_crash || matches!(fault, Fault::Terminate | Fault::Freeze | Fault::Failover);
        let head = self.heads[victim];
        if (needs_process && self.states[victim] != State::Running) || (is_crash && self.spared.contains(&head)) {
            return None;
        } else if is_crash && (fault == Fault::Wipe || !self.terms.syncs_every_write) {
            self.spared.insert(head);
        }
        self.note(&format!("{fault:?} {victim}"));
        let others: Vec<_> = (0..self.nodes.len()).filter(|at| *at != victim).collect();
        let node = &mut self.nodes[victim];
        match fault {
            Fault::Kill | Fault::Wipe => {
                node.kill();
                if fault == Fault::Wipe {
                    std::fs::remove_dir_all(node.dir().join("appendonlydir")).unwrap();
                    _ = std::fs::remove_file(node.dir().join("dump.rdb"));
                }
                self.states[victim] = State::Dead;
            }
            Fault::Bounce => {
                node.kill();
                node.launch();
            }
            Fault::Terminate => {
                node.ask_to_end();
                self.states[victim] = State::Ending;
            }
            Fault::Freeze => {
                node.freeze();
                self.states[victim] = State::Frozen;
            }
            Fault::Isolate(cut) => self.partition(&[victim], &others, cut),
            Fault::Estrange(cut) => self.partition(&[victim], &self.shard_mates(victim), cut),
            Fault::Split(cut) => {
                let (mut near, far): (Vec<_>, Vec<_>) = others.iter().partition(|_| self.rng.usize(..3) == 0);
                near.push(victim);
                self.partition(&near, &far, cut);
            }
            Fault::Deafen => {
                let unheard: Vec<_> = others.into_iter().filter(|_| self.rng.bool()).collect();
                self.note(&format!("  to {unheard:?}"));
                self.hosts[victim].shut_out(&self.hosts_of(&unheard), Cut::Silent);
                self.is_cut = true;
            }
            Fault::Failover => {
                let follower = if victim == head { self.shard_mates(victim)[0] } else { victim };
                self.order(follower, "CLUSTER FAILOVER");
            }
            Fault::MoveSlots => return self.move_slots(head).map(|(_, target)| target),
        }
        None
    }

    /// Sends a command that the state of the cluster may rule out, and says whether it was accepted.
    fn order(&self, node: usize, line: &str) -> bool {
        let answer = (self.states[node] == State::Running).then(|| self.nodes[node].run(line));
        self.note(&format!("  {node}: {line}: {answer:?}"));
        answer.as_deref() == Some("OK")
    }

    /// Redis 7.0 has no atomic move, and is spared.
    fn move_slots(&mut self, source: usize) -> Option<(Slot, usize)> {
        if self.nodes[source].program != Program::Slotwise || self.states[source] != State::Running {
            return None;
        }
        let owned = own_line(&self.nodes[source]).slots;
        let busy: Vec<_> = busy_slots().into_iter().filter(|slot| owned.contains(*slot)).collect();
        let slot = self.rng.choice(busy)?;
        let targets: Vec<_> = self.heads.iter().copied().filter(|head| *head != source).collect();
        let target = self.rng.choice(targets)?;
        let (first, last) = (slot.number() - MOVE_MARGIN, slot.number() + MOVE_MARGIN);
        let line = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", self.ids[target]);
        self.order(source, &line).then_some((slot, target))
    }

    fn partition(&mut self, one: &[usize], other: &[usize], cut: Cut) {
        self.note(&format!("  {one:?} from {other:?}"));
        Network::partition(&self.hosts_of(one), &self.hosts_of(other), cut);
        self.is_cut = true;
    }

    fn hosts_of(&self, nodes: &[usize]) -> Vec<&Host> {
        nodes.iter().map(|at| &self.hosts[*at]).collect()
    }

    fn shard_mates(&self, node: usize) -> Vec<usize> {
        (0..self.nodes.len()).filter(|at| *at != node && self.heads[*at] == self.heads[node]).collect()
    }

    /// Ends every fault, node by node in a random order, and waits until the cluster is whole.
    pub fn heal(&mut self) {
        let mut order: Vec<_> = (0..self.nodes.len()).collect();
        self.rng.shuffle(&mut order);
        self.note(&format!("healing {order:?}"));
        for at in order {
            if self.is_cut {
                self.hosts[at].reconnect();
            }
            let node = &mut self.nodes[at];
            match std::mem::replace(&mut self.states[at], State::Running) {
                State::Running => {}
                State::Frozen => node.thaw(),
                State::Ending => {
                    assert!(node.wait().success(), "node {at} did not end cleanly");
                    node.launch();
                }
                State::Dead => node.launch(),
            }
        }
        (self.is_cut, self.spared) = (false, BTreeSet::new());
        wait_until("the roles stand still", || {
            settle(&self.nodes);
            if self.terms.acks_from_followers {
                await_in_sync(&self.nodes);
            }
            self.learn_roles().is_some()
        });
        self.note(&format!("whole, with primaries {:?}", self.heads));
    }

    /// Gives none while a late failover is under way.
    fn learn_roles(&mut self) -> Option<()> {
        let lines: Vec<_> = self.nodes.iter().map(own_line).collect();
        self.ids = lines.iter().map(|line| line.id).collect();
        let place = |id| lines.iter().position(|line| line.id == id && line.primary.is_none());
        self.heads = lines.iter().map(|line| place(line.primary.unwrap_or(line.id))).collect::<Option<_>>()?;
        (0..lines.len()).all(|at| !self.shard_mates(at).is_empty()).then_some(())
    }
}
