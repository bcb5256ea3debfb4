//! Requests that go out together, and are sent again until each has its answer.

use std::ops::Range;
use std::time::{Duration, Instant};

use slotwise_cluster::{Route, View};
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error};
use slotwise_protocol::resp::{Reply, encode_request};
use slotwise_protocol::{Slot, SlotSet};

use super::link::{Answers, Link};
use super::{Requester, refusals};
use crate::net;
use crate::server::Server;
use crate::table::Row;

/// How long a refused request is tried again, beyond `cluster-node-timeout`.
const PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

const UNREACHED: Error = Error::fixed("CLUSTERDOWN The slot's node does not answer");
const UNASSIGNED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const UNKNOWN: Error = Error::fixed("ERR The link to the slot's node broke, and the write may or may not have run");
const OVERTAKEN: Error = Error::fixed("TRYAGAIN The slot changed hands, and a later command for it has run first");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    Reads,
    Scans,
    Watches,
    Writes,
    /// It may wait for long, and may write.
    Blocks,
    /// It kills or describes a running script, so it must not queue behind that.
    Interrupts,
}

impl Nature {
    #[inline]
    pub fn of(row: &Row, args: &Args) -> Self {
        let may_wait = || row.spec.group != "stream" || args.iter().any(|word| word.eq_ignore_ascii_case(b"block"));
        match row.spec.flags {
            flags if flags.contains(Flags::BLOCKING) && may_wait() => Self::Blocks,
            flags if flags.contains(Flags::READONLY) => Self::Reads,
            flags if flags.contains(Flags::ALLOW_BUSY) => Self::Interrupts,
            _ => Self::Writes,
        }
    }

    /// Whether it may go on a link that other clients use.
    #[inline]
    pub fn shares(self) -> bool {
        matches!(self, Self::Reads | Self::Scans | Self::Writes)
    }

    fn writes(self) -> bool {
        matches!(self, Self::Writes | Self::Blocks | Self::Interrupts)
    }
}

/// Requests that run together on one node. The last one's reply is the answer.
struct Part {
    slot: Slot,
    nature: Nature,
    requests: Range<usize>,
    count: usize,
    fate: Fate,
}

enum Fate {
    /// It has had no effect, for this reason. Perhaps it is to be sent to where an `ASK` says.
    Open(Error, Option<Box<(String, u16)>>),
    /// In one of the round's `answers`.
    Answered(usize, Range<usize>),
    Failed(Error),
    /// Its link broke.
    Unknown,
}

#[derive(Default)]
pub struct Round {
    requests: Vec<u8>,
    parts: Vec<Part>,
    answers: Vec<Vec<u8>>,
    /// If it is set beforehand, the round is sent once, on this link. Afterwards it is the last link that was used.
    pub link: Option<Link>,
}

/// The parts for one node. `None` is this one.
struct Batch<'a> {
    address: Option<(&'a str, u16)>,
    requests: Vec<u8>,
    count: usize,
    parts: Vec<usize>,
}

impl Round {
    #[inline]
    pub fn add<'a>(&mut self, slot: Slot, nature: Nature, requests: impl IntoIterator<Item = &'a Args<'a>>) {
        let start = self.requests.len();
        let count = requests.into_iter().map(|args| encode_request(&mut self.requests, args)).count();
        let (requests, fate) = (start..self.requests.len(), Fate::Open(UNREACHED, None));
        self.parts.push(Part { slot, nature, requests, count, fate });
    }

    pub fn len(&self) -> usize {
        self.parts.len()
    }

    pub fn size(&self) -> usize {
        self.requests.len()
    }

    pub fn has(&self, nature: Nature) -> bool {
        self.parts.first().is_some_and(|part| part.nature == nature)
    }

    pub fn shares(&self) -> bool {
        self.parts.first().is_none_or(|part| part.nature.shares())
    }

    /// Whether no part is known to have run.
    pub fn is_untouched(&self) -> bool {
        self.parts.iter().all(|part| matches!(part.fate, Fate::Open(..)))
    }

    /// For each part, its reply or why there is none.
    pub fn outcomes(&self) -> impl Iterator<Item = Result<&[u8], Error>> {
        self.parts.iter().map(|part| match &part.fate {
            Fate::Answered(buffer, range) => Ok(&self.answers[*buffer][range.clone()]),
            Fate::Open(error, _) if ["MOVED", "ASK"].iter().any(|code| error.text().starts_with(code)) => {
                Err("TRYAGAIN The slot is changing hands".into())
            }
            Fate::Open(error, _) | Fate::Failed(error) => Err(error.clone()),
            Fate::Unknown => Err(UNKNOWN),
        })
    }

    pub fn relay(&self, reply: &mut Reply) {
        for outcome in self.outcomes() {
            match outcome {
                Ok(bytes) => reply.raw(bytes),
                Err(error) => reply.error(error.text()),
            }
        }
    }

    pub(super) async fn run(&mut self, requester: &Requester) {
        let Requester { server, ref pool, ref caller, descriptor } = *requester;
        let mut first_sent = None;
        let Some(cluster) = server.cluster.get() else { return };
        let (pinned, mut pause, mut refused_since) = (self.link.take(), Duration::ZERO, None);
        loop {
            let began = Instant::now();
            self.pass(server, &cluster.view(), pinned.as_ref(), |address| pool.link(server, address, caller)).await;
            if pinned.is_some() || !self.review() {
                return;
            }
            let patience = PATIENCE + Duration::from_millis(server.live().config.cluster_node_timeout);
            // A command that has waited for its keys was not being refused meanwhile.
            if self.has(Nature::Blocks) && began.elapsed() > PATIENCE {
                refused_since = None;
            }
            if refused_since.get_or_insert_with(Instant::now).elapsed() > patience {
                return;
            } else if !pause.is_zero() {
                _ = tokio::time::timeout(pause, cluster.changes().changed()).await;
            }
            pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            // A client that has given up may have written again since, and a late retry would overwrite that. A quick
            // redirection is no wait, so a client that has only closed its sending side still gets its reply.
            if first_sent.get_or_insert(began).elapsed() > LONGEST_PAUSE && net::has_hung_up(descriptor) {
                return;
            }
        }
    }

    /// Sends each open part once.
    async fn pass(
        &mut self,
        server: &Server,
        view: &View,
        pinned: Option<&Link>,
        link_to: impl Fn(Option<(&str, u16)>) -> Link,
    ) {
        let send = |batch: Batch| {
            let link = pinned.cloned().unwrap_or_else(|| link_to(batch.address));
            (link.send(batch.requests, batch.count), batch.parts, link)
        };
        let sent: Vec<_> = self.batches(view, server.live().config.tls_cluster).into_iter().map(send).collect();
        for (delivery, parts, link) in sent {
            match delivery.await {
                Ok(Ok(answers)) => self.take(&parts, answers),
                Ok(Err(error)) => parts.iter().for_each(|&at| self.parts[at].fate = Fate::Failed(error.clone())),
                Err(_) => parts.iter().for_each(|&at| self.parts[at].fate = Fate::Open(UNREACHED, None)),
            }
            self.link = Some(link);
        }
    }

    fn batches<'a>(&'a mut self, view: &'a View, over_tls: bool) -> Vec<Batch<'a>> {
        let mut batches: Vec<Batch> = Vec::new();
        for (at, part) in self.parts.iter_mut().enumerate() {
            let Fate::Open(reason, asked) = &mut part.fate else { continue };
            let is_asked = asked.is_some();
            let address = match (asked, view.route(part.slot)) {
                (Some(asked), _) => Some((asked.0.as_str(), asked.1)),
                (None, Route::Mine | Route::Migrating(_)) => None,
                (None, Route::Importing(owner) | Route::Primary(owner) | Route::Other(owner)) => {
                    Some((owner.ip.as_str(), if over_tls { owner.tls_port } else { owner.plain_port }))
                }
                (None, Route::Unassigned) => {
                    *reason = UNASSIGNED;
                    continue;
                }
            };
            let place = batches.iter().position(|batch| batch.address == address).unwrap_or_else(|| {
                let requests = Vec::with_capacity((self.requests.len() - part.requests.start).min(4096));
                batches.push(Batch { address, requests, count: 0, parts: Vec::new() });
                batches.len() - 1
            });
            let batch = &mut batches[place];
            if is_asked {
                encode_request(&mut batch.requests, &["ASKING"]);
            }
            batch.requests.extend_from_slice(&self.requests[part.requests.clone()]);
            batch.count += part.count + usize::from(is_asked);
            batch.parts.push(at);
        }
        batches
    }

    fn take(&mut self, parts: &[usize], Answers { bytes, ends }: Answers) {
        let mut start = 0;
        let mut replies = ends.into_iter().map(|end| std::mem::replace(&mut start, end)..end);
        for &at in parts {
            let part = &mut self.parts[at];
            let count = part.count + usize::from(matches!(part.fate, Fate::Open(_, Some(_))));
            let (mut refusal, mut last) = (None, None);
            for _ in 0..count {
                last = replies.next();
                refusal = refusal.or_else(|| refusals::passing(&bytes[last.clone()?], part.nature));
            }
            part.fate = match (refusal.map(String::from_utf8_lossy), last) {
                (Some(text), _) => Fate::Open(text.to_string().into(), refusals::asked(&text).map(Box::new)),
                (None, Some(range)) => Fate::Answered(self.answers.len(), range),
                (None, None) if part.nature.writes() => Fate::Unknown,
                (None, None) => Fate::Open(UNREACHED, None),
            };
        }
        self.answers.push(bytes);
    }

    /// Fails the open parts that would now run out of order, and says whether any others are left.
    fn review(&mut self) -> bool {
        if !self.parts.iter().any(|part| matches!(part.fate, Fate::Open(..))) {
            return false;
        }
        let (mut read, mut written, mut is_left) = (SlotSet::new(), SlotSet::new(), false);
        for part in self.parts.iter_mut().rev() {
            let is_overtaken = written.contains(part.slot) || (part.nature.writes() && read.contains(part.slot));
            match part.fate {
                // With ASK, its keys are at one end of a move and those of the later commands at the other.
                Fate::Open(_, None) if is_overtaken => part.fate = Fate::Failed(OVERTAKEN),
                Fate::Open(..) => is_left = true,
                Fate::Failed(_) => {}
                Fate::Answered(..) | Fate::Unknown => {
                    if part.nature.writes() { &mut written } else { &mut read }.insert(part.slot);
                }
            }
        }
        is_left
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outcomes of requests for one slot that get these replies, and whether any would be sent again.
    fn judge(natures: &[Nature], replies: &[&str]) -> (Vec<String>, bool) {
        let (mut round, mut answers) = (Round::default(), Answers::default());
        natures.iter().for_each(|&nature| round.add(Slot::default(), nature, [&[&b"x"[..]][..]]));
        for reply in replies {
            answers.bytes.extend(format!("{reply}\r\n").bytes());
            answers.ends.push(answers.bytes.len());
        }
        round.take(&Vec::from_iter(0..natures.len()), answers);
        let is_left = round.review();
        let show = |reply: &[u8]| String::from_utf8_lossy(reply).trim().to_owned();
        (round.outcomes().map(|it| it.map_or_else(|error| error.to_string(), show)).collect(), is_left)
    }

    #[test]
    fn a_broken_link_repeats_reads_and_never_a_write() {
        assert!(judge(&[Nature::Reads], &[]).1);
        for nature in [Nature::Writes, Nature::Blocks] {
            assert_eq!(judge(&[nature], &[]), (vec![UNKNOWN.to_string()], false));
        }
    }

    #[test]
    fn only_a_marked_refusal_is_tried_again() {
        assert!(judge(&[Nature::Writes], &["-NOTRUN TRYAGAIN later"]).1);
        assert_eq!(judge(&[Nature::Writes], &["-TRYAGAIN later"]), (vec!["-TRYAGAIN later".into()], false));
    }

    #[test]
    fn a_command_never_runs_after_a_later_one_of_its_slot_that_it_could_affect() {
        let moved = "-NOTRUN MOVED 0 a:1";
        assert_eq!(
            judge(&[Nature::Writes, Nature::Reads], &[moved, ":1"]),
            (vec![OVERTAKEN.to_string(), ":1".into()], false)
        );
        assert_eq!(judge(&[Nature::Reads, Nature::Writes], &[]).0, [OVERTAKEN.to_string(), UNKNOWN.to_string()]);
        assert!(judge(&[Nature::Reads, Nature::Reads], &[moved, ":1"]).1);
        assert!(judge(&[Nature::Writes, Nature::Writes], &[":1", moved]).1);
    }
}
