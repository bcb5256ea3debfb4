//! What clients saw of lists that only grow, and the checker that compares it with what the lists hold in the end.
//!
//! Every appended value is unique. So a list's final order is the order of its writes, each reply to an append names a
//! place in it, and each read must be a prefix of it. A read may be stale: a primary that is cut off cannot know.
//!
//! The empty list is a prefix of every list, but it is also how Redis says that there is no such key. No list is ever
//! deleted, so a node that has once shown a list must from then on show it or redirect, even after its slot has moved.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub type Value = u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observation {
    /// The append was answered with the list's new length.
    Acknowledged(Value, usize),
    /// The answer said that the append did not happen.
    Refused(Value),
    /// No answer came, so the append may have happened or not.
    Unanswered(Value),
    Read(Vec<Value>),
}

impl Observation {
    /// Whether the answer proves that the node had the list.
    fn shows_list(&self) -> bool {
        match self {
            Self::Acknowledged(..) => true,
            Self::Read(values) => !values.is_empty(),
            Self::Refused(_) | Self::Unanswered(_) => false,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    /// When the request was sent, since the history began.
    pub sent: Duration,
    /// When its answer came, or its connection failed.
    pub time: Duration,
    pub node: usize,
    pub key: String,
    pub observation: Observation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    LostWrite,
    /// An acknowledged value is not at the place that its answer named.
    MovedWrite,
    VanishedRead,
    /// A node found no such key, though it had shown or written the list before it was asked.
    MissingKey,
    RefusedWriteHappened,
    /// A list holds a value twice, or one that nobody appended to it.
    ForeignValue,
}

/// The cases of each anomaly, described, in the order of the events.
pub type Findings = BTreeMap<Anomaly, Vec<String>>;

/// The events are in the order of their answers.
pub fn check(events: &[Event], lists: &BTreeMap<String, Vec<Value>>) -> Findings {
    let (mut findings, mut appended) = (Findings::new(), BTreeSet::new());
    let mut first_shown = BTreeMap::new();
    for Event { sent, time, node, key, observation } in events {
        let list = &lists[key];
        let was_shown = first_shown.get(&(node, key)).is_some_and(|shown| shown < sent);
        let anomaly = match *observation {
            Observation::Acknowledged(value, _) if !list.contains(&value) => Some(Anomaly::LostWrite),
            Observation::Acknowledged(value, length) if list.get(length.wrapping_sub(1)) != Some(&value) => {
                Some(Anomaly::MovedWrite)
            }
            Observation::Refused(value) if list.contains(&value) => Some(Anomaly::RefusedWriteHappened),
            Observation::Read(ref seen) if !list.starts_with(seen) => Some(Anomaly::VanishedRead),
            Observation::Read(ref seen) if seen.is_empty() && was_shown => Some(Anomaly::MissingKey),
            _ => None,
        };
        if observation.shows_list() {
            first_shown.entry((node, key)).or_insert(*time);
        }
        if let Some(anomaly) = anomaly {
            let case = format!("at {time:.3?} on node {node}, {key}: {observation:?}, but it ends as {list:?}");
            findings.entry(anomaly).or_default().push(case);
        }
        if let Observation::Acknowledged(value, _) | Observation::Refused(value) | Observation::Unanswered(value) =
            *observation
        {
            appended.insert((key, value));
        }
    }
    for (key, list) in lists {
        for value in list.iter().filter(|value| !appended.remove(&(key, **value))) {
            findings.entry(Anomaly::ForeignValue).or_default().push(format!("{value} in {key}: {list:?}"));
        }
    }
    findings
}

#[test]
fn the_checker_names_each_anomaly_and_allows_the_rest() {
    use Observation::*;
    let judge = |observations: &[Observation], list: &[Value]| {
        let event =
            |observation| Event { sent: Duration::ZERO, time: Duration::ZERO, node: 0, key: "k".into(), observation };
        let events: Vec<_> = observations.iter().cloned().map(event).collect();
        check(&events, &[("k".into(), list.to_vec())].into()).into_keys().collect::<Vec<_>>()
    };
    let sound = [Unanswered(1), Acknowledged(2, 2), Unanswered(3), Refused(4), Read(vec![1, 2]), Read(vec![1])];
    assert_eq!(judge(&sound, &[1, 2]), []);
    assert_eq!(judge(&sound, &[1, 2, 3]), []);
    assert_eq!(judge(&[Acknowledged(1, 1)], &[]), [Anomaly::LostWrite]);
    assert_eq!(judge(&[Unanswered(1), Acknowledged(2, 2)], &[2]), [Anomaly::MovedWrite]);
    assert_eq!(judge(&[Unanswered(1), Read(vec![1])], &[]), [Anomaly::VanishedRead]);
    assert_eq!(judge(&[Unanswered(1), Unanswered(2), Read(vec![1])], &[2, 1]), [Anomaly::VanishedRead]);
    assert_eq!(judge(&[Refused(1)], &[1]), [Anomaly::RefusedWriteHappened]);
    assert_eq!(judge(&[Acknowledged(1, 1)], &[1, 1]), [Anomaly::ForeignValue]);
    assert_eq!(judge(&[], &[7]), [Anomaly::ForeignValue]);
}

#[test]
fn an_empty_read_is_stale_only_until_its_node_has_shown_the_list() {
    use Observation::*;
    let event = |node, [sent, time]: [u64; 2], observation| Event {
        sent: Duration::from_millis(sent),
        time: Duration::from_millis(time),
        node,
        key: "k".into(),
        observation,
    };
    let judge = |events: &[Event]| check(events, &[("k".into(), vec![1])].into()).into_keys().collect::<Vec<_>>();
    let write = || event(0, [0, 2], Acknowledged(1, 1));
    let empty_read = |node, times| event(node, times, Read(Vec::new()));
    assert_eq!(judge(&[write(), empty_read(0, [3, 4])]), [Anomaly::MissingKey]);
    assert_eq!(judge(&[write(), event(1, [3, 4], Read(vec![1])), empty_read(1, [5, 6])]), [Anomaly::MissingKey]);
    assert_eq!(judge(&[write(), empty_read(1, [3, 4])]), [], "a follower may lag");
    assert_eq!(judge(&[write(), empty_read(0, [1, 3])]), [], "the read may have run before the write");
}
