//! Our node and Valkey, sent the same requests.

use std::collections::BTreeSet;

use slotwise_protocol::resp::Frame;
use slotwise_testkit::{Client, Node, Program, render};

use super::compare::{agree, items};
use super::contents::{Contents, DATABASES};
use super::request::Request;
use super::script::{Script, Step};

/// The most steps that are sent before their replies are read.
const MAX_PIPELINE: usize = 16;
/// How much of a reply a failure shows.
const MAX_SHOWN: usize = 600;

pub type Outcome = Result<(), String>;

pub struct Side {
    pub node: Node,
    port: u16,
    client: Client,
    subscriber: Client,
}

impl Side {
    fn start(program: Program, options: &str, protocol: u8) -> Self {
        let node = Node::start_program(program, &format!("--hz 500 --notify-keyspace-events EAn {options}"));
        Self::at(node.port(), node, protocol)
    }

    /// `port` is one of the node's.
    pub fn at(port: u16, node: Node, protocol: u8) -> Self {
        let [mut client, mut subscriber] = [port; 2].map(|port| Client::connect(port).unwrap());
        client.run(&format!("HELLO {protocol}"));
        subscriber.run("PSUBSCRIBE *");
        Self { node, port, client, subscriber }
    }

    fn send(&mut self, step: &[Request]) {
        step.iter().for_each(|request| self.client.write(&request.0).unwrap());
        self.client.send("PUBLISH end-of-step 1");
    }

    /// The replies to a step, and the keyspace events that it caused.
    fn receive(&mut self, step: &[Request]) -> (Vec<Frame>, Vec<String>) {
        let read = |request| self.client.read().unwrap_or_else(|error| panic!("no reply to {request}: {error}"));
        let replies = step.iter().map(read).collect();
        (replies, self.events())
    }

    fn events(&mut self) -> Vec<String> {
        self.client.receive();
        let events = std::iter::repeat_with(|| self.subscriber.receive());
        events.take_while(|event| !event.contains("end-of-step")).collect()
    }

    /// The same with no pipelining. Valkey 9.1.0 can leave a pipeline of long requests unread for good.
    fn exchange(&mut self, step: &[Request]) -> (Vec<Frame>, Vec<String>) {
        let replies = step.iter().map(|request| self.client.call(&request.0).unwrap()).collect();
        self.send(&[]);
        (replies, self.events())
    }
}

pub struct Pair {
    pub ours: Side,
    pub theirs: Side,
    script: Script,
    databases: usize,
    /// The commands that both have answered without an error.
    pub succeeded: BTreeSet<String>,
}

impl Pair {
    pub fn start(script: Script, protocol: u8, options: &str) -> Self {
        let [ours, theirs] = [Program::Slotwise, Program::Valkey].map(|it| Side::start(it, options, protocol));
        Self::of(ours, theirs, script, DATABASES)
    }

    pub fn of(ours: Side, theirs: Side, script: Script, databases: usize) -> Self {
        Self { ours, theirs, script, databases, succeeded: BTreeSet::new() }
    }

    /// Runs some steps, and then compares all the data.
    pub fn round(&mut self, steps: usize) -> Outcome {
        let mut pipeline = Vec::new();
        // Whatever others did since the last round is no part of it.
        self.ours.exchange(&[]);
        self.theirs.exchange(&[]);
        for _ in 0..steps {
            let step = self.script.step();
            if step[0].writes_freely() {
                self.run(&std::mem::take(&mut pipeline))?;
                self.follow(&step[0])?;
            } else {
                pipeline.push(step);
            }
            if pipeline.len() == MAX_PIPELINE {
                self.run(&std::mem::take(&mut pipeline))?;
            }
        }
        self.run(&pipeline)?;
        Contents::at(self.ours.port, self.databases).resembles(&Contents::at(self.theirs.port, self.databases))
    }

    /// Empties both, so that one difference does not cause the next.
    pub fn reset(&mut self) {
        for side in [&mut self.ours, &mut self.theirs] {
            side.exchange(&["UNWATCH", "SELECT 0", "FLUSHALL"].map(Request::of));
        }
    }

    pub fn run(&mut self, steps: &[Step]) -> Outcome {
        steps.iter().for_each(|step| self.ours.send(step));
        let answers: Vec<_> = steps.iter().map(|step| (self.ours.receive(step), self.theirs.exchange(step))).collect();
        steps.iter().zip(answers).try_for_each(|(step, ((ours, our_events), (theirs, their_events)))| {
            self.compare_step(step, &ours, &theirs)?;
            compare_events(step, &our_events, &their_events)
        })
    }

    fn compare_step(&mut self, step: &[Request], ours: &[Frame], theirs: &[Frame]) -> Outcome {
        let mut queued = Vec::new();
        for (request, (ours, theirs)) in step.iter().zip(ours.iter().zip(theirs)) {
            if matches!(ours, Frame::Simple(text) if text == "QUEUED") && ours == theirs {
                queued.push(request.clone());
            } else if !queued.is_empty() && items(ours).len() == queued.len() && items(theirs).len() == queued.len() {
                self.succeeded.insert(request.name());
                self.compare_step(&queued, items(ours), items(theirs))?;
            } else {
                let context = |text| if step.len() > 1 { format!("{text}\n  in: {}", shown(step)) } else { text };
                self.compare(request, ours, theirs).map_err(context)?;
            }
        }
        Ok(())
    }

    fn compare(&mut self, request: &Request, ours: &Frame, theirs: &Frame) -> Outcome {
        if !agree(request, ours, theirs) {
            let brief = |frame| render(frame).chars().take(MAX_SHOWN).collect::<String>();
            let types = if render(ours) == render(theirs) { format!("\n  {ours:?}\n  {theirs:?}") } else { "".into() };
            return Err(format!("{request}\n  ours:   {}\n  Valkey: {}{types}", brief(ours), brief(theirs)));
        }
        if let ("dump", Frame::Bulk(ours), Frame::Bulk(theirs)) = (&*request.name(), ours, theirs) {
            self.script.vocabulary.payloads = [ours.clone(), theirs.clone()];
        }
        self.succeeded.extend((!matches!(ours, Frame::Error(_))).then(|| request.name()));
        Ok(())
    }

    /// Lets our node choose, and has Valkey check that the choice was open and make the same.
    fn follow(&mut self, request: &Request) -> Outcome {
        let step = std::slice::from_ref(request);
        let (ours, our_events) = self.ours.exchange(step);
        let chosen = if let Frame::Bulk(_) = ours[0] { &ours[..] } else { items(&ours[0]) };
        let chosen: Vec<_> =
            chosen.iter().filter_map(|it| if let Frame::Bulk(it) = it { Some(it) } else { None }).collect();
        let mut copy = request.clone();
        if request.name() == "spop" && !chosen.is_empty() {
            copy.0[0] = b"SRANDMEMBER".to_vec();
            let removal = chosen.iter().fold(Request::of("SREM").with(request.word(1)), Request::with);
            let (theirs, events) = self.theirs.exchange(&[copy, removal]);
            if items(&theirs[0]).len().max(1) != chosen.len() || theirs[1] != Frame::Integer(chosen.len() as i64) {
                return Err(format!(
                    "{request}\n  ours: {ours:?}\n  Valkey's own pick, and removal of ours: {theirs:?}"
                ));
            }
            self.succeeded.insert(request.name());
            let events: Vec<_> = events.iter().map(|event| event.replace(":srem", ":spop")).collect();
            return compare_events(step, &our_events, &events);
        }
        if let (Some(&id), Some(star)) = (chosen.first(), copy.0.iter().rposition(|word| word == b"*")) {
            copy.0[star].clone_from(id);
        }
        let (theirs, their_events) = self.theirs.exchange(&[copy]);
        self.compare(request, &ours[0], &theirs[0])?;
        compare_events(step, &our_events, &their_events)
    }
}

/// Where a command sets a deadline that has passed, we say `del` as Redis 7.2 does, and Valkey 9 says `expired`.
fn compare_events(step: &[Request], ours: &[String], theirs: &[String]) -> Outcome {
    let theirs: Vec<_> = theirs.iter().map(|event| event.replace("__:expired", "__:del")).collect();
    let differ = || format!("{}\n  our events:      {ours:?}\n  Valkey's events: {theirs:?}", shown(step));
    (ours == theirs).then_some(()).ok_or_else(differ)
}

fn shown(step: &[Request]) -> String {
    step.iter().map(Request::to_string).collect::<Vec<_>>().join("; ")
}
