//! What clients saw of lists that only grow, and the checker that compares it with what the lists hold in the end.
//!
//! Every appended value is unique. So a list's final order is the order of its writes, each reply to an append names a
//! place in it, and each read must be a prefix of it. A read may be stale: a primary that is cut off cannot know.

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

#[derive(Clone, Debug)]
pub struct Event {
    /// Since the history began.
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
    RefusedWriteHappened,
    /// A list holds a value twice, or one that nobody appended to it.
    ForeignValue,
}

/// The cases of each anomaly, described, in the order of the events.
pub type Findings = BTreeMap<Anomaly, Vec<String>>;

pub fn check(events: &[Event], lists: &BTreeMap<String, Vec<Value>>) -> Findings {
    let (mut findings, mut appended) = (Findings::new(), BTreeSet::new());
    for Event { time, node, key, observation } in events {
        let list = &lists[key];
        let anomaly = match *observation {
            Observation::Acknowledged(value, _) if !list.contains(&value) => Some(Anomaly::LostWrite),
            Observation::Acknowledged(value, length) if list.get(length.wrapping_sub(1)) != Some(&value) => {
                Some(Anomaly::MovedWrite)
            }
            Observation::Refused(value) if list.contains(&value) => Some(Anomaly::RefusedWriteHappened),
            Observation::Read(ref seen) if !list.starts_with(seen) => Some(Anomaly::VanishedRead),
            _ => None,
        };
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
        let event = |observation| Event { time: Duration::ZERO, node: 0, key: "k".into(), observation };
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
