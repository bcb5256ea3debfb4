//! Two operators that both think they lead, as far as they break ties. They follow the real rule, and are slow in every
//! step: their reads, their compare-and-swap and their commands each happen at some later time.

use slotwise_cluster::Millis;
use slotwise_protocol::NodeReport;
use slotwise_protocol::tie_break::{Loan, Ruling, rule};

use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::world::World;

const OPERATORS: usize = 2;

#[derive(Default)]
pub struct Arbiter {
    /// The Kubernetes object, and its resource version.
    pub record: Option<Loan>,
    version: u64,
    /// The longest that a step waits.
    pub delay: Millis,
    /// The hosts that no operator reaches.
    pub unreachable: Vec<Host>,
    pub is_down: bool,
    steps: Vec<(Millis, Step)>,
}

enum Step {
    ReadRecord,
    /// The nodes are asked one after another.
    AskNode {
        version: u64,
        record: Option<Loan>,
        host: Host,
        reports: Vec<NodeReport>,
    },
    Swap {
        version: u64,
        record: Option<Loan>,
    },
    Send(Host, String),
}

impl Arbiter {
    pub fn new(delay: Millis) -> Self {
        Self { delay, steps: (0..OPERATORS).map(|_| (0, Step::ReadRecord)).collect(), ..Self::default() }
    }
}

impl World {
    pub(crate) fn arbitrate(&mut self) {
        if self.arbiter.is_down {
            return;
        }
        let due: Vec<_> = self.arbiter.steps.extract_if(.., |(at, _)| *at <= self.now).collect();
        due.into_iter().for_each(|(_, step)| self.take_step(step));
    }

    fn schedule(&mut self, most: Millis, step: Step) {
        self.arbiter.steps.push((self.now + self.rng.u64(..=most), step));
    }

    fn is_reached(&self, host: Host) -> bool {
        self.machines[host].running().is_some() && !self.arbiter.unreachable.contains(&host)
    }

    fn take_step(&mut self, step: Step) {
        let delay = self.arbiter.delay;
        match step {
            Step::ReadRecord => {
                let (version, record) = (self.arbiter.version, self.arbiter.record);
                self.schedule(0, Step::AskNode { version, record, host: 0, reports: Vec::new() });
            }
            Step::AskNode { version, record, host, mut reports } if host < self.machines.len() => {
                if let Some(process) = self.machines[host].running().filter(|_| self.is_reached(host)) {
                    reports.push(process.cluster.report());
                    self.release_followers_of(host);
                }
                self.schedule(delay / 8, Step::AskNode { version, record, host: host + 1, reports });
            }
            Step::AskNode { version, record, reports, .. } => {
                let record = record.filter(|_| self.sabotage != Some(Sabotage::ForgetLoans));
                match rule(record, &Vec::from_iter(&reports)) {
                    Some(Ruling::Lend(loan)) => self.schedule(delay, Step::Swap { version, record: Some(loan) }),
                    Some(Ruling::ClearRecord) => self.schedule(delay, Step::Swap { version, record: None }),
                    Some(Ruling::Repeat(loan)) => self.send_loan(loan),
                    None => {}
                }
                self.schedule(delay + 500, Step::ReadRecord);
            }
            Step::Swap { version, record } if version == self.arbiter.version => {
                self.note(|| format!("the arbiter records {record:?}"));
                (self.arbiter.version, self.arbiter.record) = (version + 1, record);
                record.into_iter().for_each(|loan| self.send_loan(loan));
            }
            Step::Send(host, command) if self.is_reached(host) => {
                _ = self.command(host, &command);
                let holders = self.machines.iter().filter(|it| it.nodes_conf.contains("slotwiseCastingVote 1"));
                assert!(holders.count() <= 1, "two nodes hold the casting vote");
            }
            Step::Swap { .. } | Step::Send(..) => {}
        }
    }

    fn send_loan(&mut self, loan: Loan) {
        let host = self.machines.iter().position(|machine| machine.id == loan.holder).expect("the holder has reported");
        self.schedule(self.arbiter.delay, Step::Send(host, format!("BREAKTIE {}", loan.ticket)));
    }

    /// These operators promote nobody, so they can release whomever a primary asks them to.
    fn release_followers_of(&mut self, host: Host) {
        let info = self.info(host);
        let ids = info.lines().find_map(|line| line.strip_prefix("cluster_awaiting_release_of:")).unwrap_or_default();
        for id in ids.split_terminator(',') {
            self.schedule(self.arbiter.delay, Step::Send(host, format!("RELEASE {id}")));
        }
    }
}
