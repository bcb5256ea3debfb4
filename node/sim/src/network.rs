//! Connections that keep their order, between hosts that can be cut off from each other in either direction.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use slotwise_cluster::message::Message;
use slotwise_cluster::{Closure, LinkId, Millis};

/// The number of a simulated machine.
pub type Host = usize;

pub enum Segment {
    Open,
    Accept,
    Data(Rc<Message>),
    Close(Closure),
}

/// One end of a connection, with what is on its way there.
pub struct End {
    pub host: Host,
    pub link: Option<LinkId>,
    pub arriving: VecDeque<(Millis, Segment)>,
}

/// The ends of a connection are numbered 2n and 2n + 1.
pub fn other_end(end: usize) -> usize {
    end ^ 1
}

#[derive(Default)]
pub struct Network {
    pub ends: Vec<End>,
    /// From which host to which nothing gets through. As with TCP, it arrives when the way is open again.
    pub cuts: BTreeSet<(Host, Host)>,
    /// Whether a cut answers new connections with a refusal, as some firewalls do.
    pub rejects: bool,
    /// Whether a proxy accepts the connections to a process that has ended, and then closes them.
    pub has_sidecars: bool,
    /// The greatest delay of a segment.
    pub jitter: Millis,
}

impl Network {
    /// Returns the caller's end.
    pub fn connection(&mut self, from: Host, link: LinkId, to: Host) -> usize {
        let end = |host, link| End { host, link, arriving: VecDeque::new() };
        self.ends.extend([end(from, Some(link)), end(to, None)]);
        self.ends.len() - 2
    }

    pub fn joins(&self, a: Host, b: Host) -> bool {
        !self.cuts.contains(&(a, b)) && !self.cuts.contains(&(b, a))
    }

    /// Puts a segment on its way, and returns when it arrives.
    pub fn push(&mut self, to: usize, segment: Segment, earliest: Millis) -> Millis {
        let arriving = &mut self.ends[to].arriving;
        let time = arriving.back().map_or(earliest, |(last, _)| earliest.max(*last));
        arriving.push_back((time, segment));
        time
    }

    pub fn pop(&mut self, to: usize, now: Millis) -> Option<Segment> {
        let is_cut = self.cuts.contains(&(self.ends[other_end(to)].host, self.ends[to].host));
        self.ends[to].arriving.pop_front_if(|(time, _)| *time <= now && !is_cut).map(|(_, segment)| segment)
    }
}
