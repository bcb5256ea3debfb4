//! The loop of the bus thread: gather inputs, feed them to the protocol, carry out its effects.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use slotwise_cluster::message::Message;
use slotwise_cluster::{Closure, Cluster, Effect, Millis, View};
use slotwise_protocol::resp::Reply;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tracing::info;

use crate::alarm::Alarm;
use crate::file::NodesFile;
use crate::handle::{Outcome, Question, Request};
use crate::link::{Event, Origin, Target};
use crate::links::Links;
use crate::{Filter, Host, Options, entropy, fresh_id};

/// The most inputs of each kind that share one batch of effects, and so one save.
const BATCH: usize = 256;

/// An answer that waits for the effects of its batch.
pub enum Due {
    Report(Reply, oneshot::Sender<Reply>),
    Outcome(Outcome, oneshot::Sender<Outcome>),
    Progress(Result<(), String>, oneshot::Sender<Result<(), String>>),
    Done(oneshot::Sender<()>),
}

pub struct Driver<H> {
    pub cluster: Cluster,
    pub host: H,
    pub options: Options,
    pub links: Links,
    /// It is away while a save is under way.
    pub file: Option<NodesFile>,
    pub requests: mpsc::UnboundedReceiver<Request>,
    /// Requests that came during a slow save.
    pub deferred: VecDeque<Request>,
    pub due: Vec<Due>,
    /// The view in use.
    pub view: Arc<View>,
    /// A pong that tells only of what is saved.
    pub keepalive: Message,
    events: mpsc::Receiver<Event>,
    departures: Vec<oneshot::Sender<()>>,
    filter: Filter,
    alarm: Alarm,
    /// The protocol's clock is Unix time as of the start, plus the time since then. It ignores clock jumps.
    started: (Instant, Millis),
}

impl<H: Host> Driver<H> {
    pub fn start(
        path: &Path,
        listeners: Vec<TcpListener>,
        options: Options,
        host: H,
        requests: mpsc::UnboundedReceiver<Request>,
    ) -> anyhow::Result<Self> {
        let (mut file, saved) = NodesFile::open(path)?;
        file.reserve = options.reserve.clone();
        let history = if saved.is_some() { "known from" } else { "new, and is saved in" };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as Millis;
        let mut cluster = Cluster::new(options.protocol.clone(), saved, fresh_id(), u64::from_ne_bytes(entropy()), now);
        info!("This node is {}, which is {history} {}", cluster.id(), path.display());
        let effects = cluster.take_effects();
        if let Some(Effect::Save(text)) = effects.first() {
            file.replace(text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        let (sender, events) = mpsc::channel(BATCH);
        let mut driver = Self {
            keepalive: cluster.keepalive(),
            cluster,
            host,
            links: Links::new(listeners, &options, sender)?,
            options,
            file: Some(file),
            requests,
            deferred: VecDeque::new(),
            due: Vec::new(),
            view: Arc::default(),
            events,
            departures: Vec::new(),
            filter: Filter::Nothing,
            alarm: Alarm::new()?,
            started: (Instant::now(), now),
        };
        effects.into_iter().for_each(|effect| driver.carry_out(effect));
        Ok(driver)
    }

    /// Runs until every [`Bus`](crate::Bus) is dropped.
    pub async fn run(mut self) {
        let mut events = Vec::new();
        while !self.requests.is_closed() {
            let tick = self.started.0 + Duration::from_millis(self.cluster.next_tick() - self.started.1);
            if self.deferred.is_empty() {
                tokio::select! {
                    _ = self.events.recv_many(&mut events, BATCH) => {}
                    request = self.requests.recv() => self.deferred.extend(request),
                    () = self.alarm.wait_until(tick) => {}
                }
            }
            let woken = Instant::now();
            let now = self.started.1 + (woken - self.started.0).as_millis() as Millis;
            self.cluster.advance(now, self.host.replication(), &self.host.feeds());
            events.drain(..).for_each(|event| self.take_event(event));
            for _ in 0..BATCH {
                let Some(request) = self.deferred.pop_front().or_else(|| self.requests.try_recv().ok()) else { break };
                self.take_request(request);
            }
            self.flush().await;
            self.renew_view(woken);
            // The links write what has just been queued, however many inputs are waiting.
            tokio::task::yield_now().await;
        }
    }

    /// The view has taken account of all that had happened by then.
    pub fn renew_view(&self, then: Instant) {
        self.host.trust_view_until((then + Duration::from_millis(self.cluster.longest_harmless_stall())).into_std());
    }

    fn take_event(&mut self, event: Event) {
        match event {
            Event::Accepted(stream) => self.accept(stream),
            Event::Connected(link) => self.cluster.connected(link),
            Event::Received(link, message) => {
                if self.filter != Filter::Everything && self.filter != Filter::Only(message.body.kind()) {
                    self.cluster.receive(link, &message);
                }
            }
            Event::Closed(link, cause) => {
                self.links.ended(link, &cause);
                let closure = match cause.kind() {
                    ErrorKind::ConnectionRefused => Closure::Refused,
                    ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Closure::ByPeer,
                    _ => Closure::Other,
                };
                self.cluster.closed(link, closure);
            }
            Event::Resolved(node, ips) => {
                self.links.looked_up(node);
                self.cluster.resolved(node, &ips);
            }
        }
    }

    fn accept(&mut self, stream: TcpStream) {
        if let (Ok(peer), Ok(local), true) = (stream.peer_addr(), stream.local_addr(), self.links.has_room()) {
            let is_local = peer.ip().to_canonical().is_loopback();
            let [peer, local] = [peer, local].map(|end| end.ip().to_canonical().to_string());
            if !is_local && !self.links.authenticates() && self.host.is_protected() {
                let cause = "protected-mode admits only loopback. Set cluster-secret, tls-cluster or a password";
                return self.links.log_refusal(&peer, cause);
            }
            self.links.open(self.cluster.accepted(peer.clone(), local), peer, Origin::Accepted(stream));
        }
    }

    fn take_request(&mut self, request: Request) {
        match request {
            Request::Query(question, answer) => self.due.push(Due::Report(self.report(&question), answer)),
            Request::Change(change, keys, answer) => {
                self.due.push(Due::Outcome(self.cluster.change(&change, keys), answer))
            }
            Request::Progress(id, progress, answer) => {
                self.due.push(Due::Progress(self.cluster.progress(id, progress), answer))
            }
            Request::Publish(publications, _counted) => {
                publications.into_iter().for_each(|it| self.cluster.publish(it))
            }
            Request::Configure(options) => {
                if options.protocol != self.options.protocol {
                    self.cluster.configure(options.protocol.clone());
                }
                self.links.set_admission(&options);
                self.options = *options;
            }
            Request::Filter(filter) => self.filter = filter,
            Request::Loaded(files, occupied, done) => {
                self.cluster.loaded(files, &occupied);
                self.due.push(Due::Done(done));
            }
            Request::KeysDropped(slots, offset) => self.cluster.keys_dropped(&slots, offset),
            Request::Leave(departed) => {
                if self.departures.is_empty() {
                    self.cluster.leave();
                }
                self.departures.push(departed);
            }
            Request::Stay => {
                self.cluster.stay();
                self.carry_out(Effect::Departed);
            }
            Request::Look => {}
        }
    }

    pub fn report(&self, question: &Question) -> Reply {
        let mut reply = Reply::new(question.protocol);
        self.cluster.query(&question.query, question.over_tls, &self.links, &mut reply);
        reply
    }

    async fn flush(&mut self) {
        let effects = self.cluster.take_effects();
        let mut view_withdrawn = false;
        if let Some(Effect::Save(text)) = effects.first() {
            view_withdrawn = self.save(text).await;
        }
        self.keepalive = self.cluster.keepalive();
        // The node may have been replaced while it was silent, so it stays down until the protocol has found out.
        for effect in effects {
            match effect {
                Effect::Route(view) if view_withdrawn => self.carry_out(Effect::Route(Arc::new(view.down()))),
                effect => self.carry_out(effect),
            }
        }
        if view_withdrawn {
            self.cluster.resume_after_outage();
        }
        self.due.drain(..).for_each(Due::answer);
    }

    /// Any save is done by now.
    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Save(_) => {}
            Effect::CommitRule(rule) => self.host.set_commit_rule(rule),
            Effect::AbandonUncommitted => self.host.abandon_uncommitted(),
            Effect::Promote { generation } => self.host.promote(generation),
            Effect::Route(view) => {
                self.view = view.clone();
                self.host.route(view);
            }
            Effect::Follow(primary) => self.host.follow(primary),
            Effect::DropKeys(slots) => self.host.drop_keys(slots),
            Effect::Move(task) => self.host.move_keys(task),
            Effect::PauseWrites(pause) => self.host.pause_writes(pause),
            Effect::ResumeWrites => self.host.resume_writes(),
            Effect::Deliver(publication) => self.host.deliver(publication),
            Effect::Connect { link, host, port } => {
                self.links.open(link, host.clone(), Origin::Dial(Target { host, port, source: self.options.source }));
            }
            Effect::Send { links, message } => self.send(links, &message),
            Effect::Close(link) => self.links.close(link),
            Effect::Resolve { node, hostname } => self.links.look_up(node, hostname),
            Effect::Departed => self.departures.drain(..).for_each(|departed| _ = departed.send(())),
        }
    }

    pub fn send(&mut self, links: Vec<slotwise_cluster::LinkId>, message: &Message) {
        for overflowed in self.links.send(links, message, &self.options) {
            self.cluster.closed(overflowed, Closure::Other);
        }
    }
}

impl Due {
    pub fn answer(self) {
        match self {
            Self::Report(reply, answer) => _ = answer.send(reply),
            Self::Outcome(outcome, answer) => _ = answer.send(outcome),
            Self::Progress(outcome, answer) => _ = answer.send(outcome),
            Self::Done(done) => _ = done.send(()),
        }
    }
}
