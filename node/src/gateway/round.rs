//! Requests that go out together, and are sent again until each has its answer.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use slotwise_cluster::{Route, View};
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error};
use slotwise_protocol::resp::{Reply, encode_request};
use slotwise_protocol::{Slot, SlotSet};

use super::answers::{Answer, Answers, MAX_BYTES};
use super::link::{Link, Requests};
use super::{Requester, refusals};
use crate::memory::budget;
use crate::net::{self, LargeArgument};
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
    /// It is a read that may run again later, since no later part writes to its slot.
    is_repeatable: bool,
    fate: Fate,
}

enum Fate {
    /// It has had no effect, for this reason. Perhaps it is to be sent to where an `ASK` says.
    Open(Error, Option<Box<(String, u16)>>),
    /// In one of the round's `answers`.
    Answered(usize, Range<usize>),
    AnsweredAtLength(Bytes),
    /// It is a read whose reply of this many bytes was dropped. It is sent again once the earlier replies are relayed.
    Deferred(usize),
    Relayed,
    Failed(Error),
    /// Its link broke.
    Unknown,
}

#[derive(Default)]
pub struct Round {
    requests: Vec<u8>,
    /// Each belongs at this place in `requests`.
    large_arguments: Vec<(usize, Bytes)>,
    parts: Vec<Part>,
    /// The bytes of the replies that have been relayed.
    pub relayed_bytes: usize,
    answers: Vec<Vec<u8>>,
    /// If it is set beforehand, the round is sent once, on this link. Afterwards it is the last link that was used.
    pub link: Option<Link>,
}

/// The parts for one node. `None` is this one.
struct Batch<'a> {
    address: Option<(&'a str, u16)>,
    requests: Requests,
    parts: Vec<usize>,
}

impl Round {
    #[inline]
    pub fn add<'a>(&mut self, slot: Slot, nature: Nature, requests: impl IntoIterator<Item = &'a Args<'a>>) {
        let start = self.requests.len();
        let count = requests.into_iter().map(|args| encode_request(&mut self.requests, args)).count();
        let (requests, fate) = (start..self.requests.len(), Fate::Open(UNREACHED, None));
        self.parts.push(Part { slot, nature, requests, count, is_repeatable: false, fate });
    }

    /// Adds one request as its client sent it, without copying its large arguments.
    pub fn add_large(&mut self, slot: Slot, nature: Nature, sent: &[u8], arguments: &[LargeArgument]) {
        let start = self.requests.len();
        self.requests.extend_from_slice(sent);
        self.large_arguments.extend(arguments.iter().map(|it| (start + it.at, Bytes::from_owner(it.string.clone()))));
        let (requests, fate) = (start..self.requests.len(), Fate::Open(UNREACHED, None));
        self.parts.push(Part { slot, nature, requests, count: 1, is_repeatable: false, fate });
    }

    /// Lets the replies to reads be dropped and asked for again. The caller must then `relay` until `reopen` says no.
    pub fn allow_deferring(&mut self) {
        let mut written: Option<Box<SlotSet>> = None;
        let first_read = self.parts.iter().position(|part| part.nature == Nature::Reads).unwrap_or(self.parts.len());
        for part in self.parts[first_read..].iter_mut().rev() {
            if part.nature == Nature::Reads {
                part.is_repeatable = written.as_ref().is_none_or(|written| !written.contains(part.slot));
            } else {
                written.get_or_insert_default().insert(part.slot);
            }
        }
    }

    /// Opens as many deferred parts as one parcel's replies have room for. Returns the length of the first one's reply,
    /// or `None` if none is left.
    pub fn reopen(&mut self) -> Option<usize> {
        self.link = None;
        let (mut first, mut bytes) = (None, 0);
        for part in &mut self.parts {
            if let Fate::Deferred(length) = part.fate
                && bytes < MAX_BYTES
            {
                first.get_or_insert(length);
                bytes += length;
                part.fate = Fate::Open(UNREACHED, None);
            }
        }
        first
    }

    /// Gives up the first open part, since there is no memory for its reply.
    pub fn refuse_first(&mut self, error: Error) {
        if let Some(part) = self.parts.iter_mut().find(|part| matches!(part.fate, Fate::Open(..))) {
            part.fate = Fate::Failed(error);
        }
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
        self.parts.iter().map(|part| self.outcome(part))
    }

    fn outcome<'r>(&'r self, part: &'r Part) -> Result<&'r [u8], Error> {
        match &part.fate {
            Fate::Answered(buffer, range) => Ok(&self.answers[*buffer][range.clone()]),
            Fate::AnsweredAtLength(reply) => Ok(reply),
            Fate::Open(error, _) if ["MOVED", "ASK"].iter().any(|code| error.text().starts_with(code)) => {
                Err("TRYAGAIN The slot is changing hands".into())
            }
            Fate::Open(error, _) | Fate::Failed(error) => Err(error.clone()),
            Fate::Unknown => Err(UNKNOWN),
            Fate::Deferred(_) | Fate::Relayed => unreachable!("only `relay` meets these, and passes over them"),
        }
    }

    /// Moves the outcomes to the client's reply, up to the first that is deferred.
    pub fn relay(&mut self, reply: &mut Reply) {
        let before = reply.unsent();
        for at in 0..self.parts.len() {
            match &self.parts[at].fate {
                Fate::Relayed => continue,
                Fate::Deferred(_) => break,
                Fate::AnsweredAtLength(bytes) => reply.lend_raw(bytes.clone()),
                _ => match self.outcome(&self.parts[at]) {
                    Ok(bytes) => reply.raw(bytes),
                    Err(error) => reply.error(error.text()),
                },
            }
            self.parts[at].fate = Fate::Relayed;
        }
        self.relayed_bytes += reply.unsent() - before;
        for (number, buffer) in self.answers.iter_mut().enumerate() {
            if !self.parts.iter().any(|part| matches!(part.fate, Fate::Answered(its, _) if its == number)) {
                *buffer = Vec::new();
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
            (link.send(batch.requests), batch.parts, link)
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
                let mut requests = Requests::default();
                requests.encoded.buffer().reserve((self.requests.len() - part.requests.start).min(4096));
                requests.encoded.allow_loans(true);
                batches.push(Batch { address, requests, parts: Vec::new() });
                batches.len() - 1
            });
            let Batch { requests, parts, .. } = &mut batches[place];
            if is_asked {
                encode_request(requests.encoded.buffer(), &["ASKING"]);
            }
            let mut from = part.requests.start;
            for (at, argument) in self.large_arguments.iter().filter(|(at, _)| part.requests.contains(at)) {
                requests.encoded.raw(&self.requests[std::mem::replace(&mut from, *at)..*at]);
                requests.encoded.lend_raw(argument.clone());
            }
            requests.encoded.raw(&self.requests[from..part.requests.end]);
            requests.count += part.count + usize::from(is_asked);
            if part.is_repeatable {
                requests.repeatable.insert(requests.count - 1);
            }
            parts.push(at);
        }
        batches
    }

    fn take(&mut self, parts: &[usize], Answers { bytes, list, .. }: Answers) {
        let mut replies = list.into_iter();
        for &at in parts {
            let part = &mut self.parts[at];
            let count = part.count + usize::from(matches!(part.fate, Fate::Open(_, Some(_))));
            let (mut refusal, mut last) = (None, None);
            for _ in 0..count {
                last = replies.next();
                if let Some(Answer::Small(range)) = &last {
                    refusal = refusal.or_else(|| refusals::passing(&bytes[range.clone()], part.nature));
                }
            }
            part.fate = match (refusal.map(String::from_utf8_lossy), last) {
                (Some(text), _) => Fate::Open(text.to_string().into(), refusals::asked(&text).map(Box::new)),
                (None, Some(Answer::Small(range))) => Fate::Answered(self.answers.len(), range),
                (None, Some(Answer::Large(reply))) => Fate::AnsweredAtLength(reply),
                (None, Some(Answer::Dropped(length))) if part.is_repeatable => Fate::Deferred(length),
                (None, Some(Answer::Dropped(length))) => {
                    let limit = budget::limit().unwrap_or(0);
                    let cause =
                        format!("its reply of {length} bytes does not fit the gateway's memory limit of {limit}");
                    Fate::Failed(format!("OOM the command has run, but {cause}").into())
                }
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
                Fate::Failed(_) | Fate::Deferred(_) | Fate::Relayed => {}
                Fate::Answered(..) | Fate::AnsweredAtLength(_) | Fate::Unknown => {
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
            answers.add_small(format!("{reply}\r\n").as_bytes());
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
