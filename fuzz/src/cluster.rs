//! Bus packets and nodes.conf, and what a node then makes of them: whatever it saves, it must be able to read.

use std::sync::Arc;

use slotwise_cluster::message::{Beat, Body, Claim, Message, Publication};
use slotwise_cluster::{Cluster, Effect, Files, Millis, SavedState, Settings, codec};
use slotwise_protocol::{Epoch, NodeId, SlotSet};

const START: Millis = 1_700_000_000_000;

fn id(letter: &str) -> NodeId {
    letter.repeat(40).parse().expect("a hexadecimal digit")
}

/// The file of one of three nodes.
fn file(owner: &str) -> String {
    let [a, b, c] = ["a", "b", "c"].map(id);
    let text = format!(
        "{a} 10.0.0.1:1@2,a.example,shard-id={a} a:master - 0 0 1 connected 0-8000 [5->-{b}] [9000-<-{b}]\n\
         {b} 10.0.0.2:1@2,,tls-port=3,shard-id={b} b:master - 0 0 2 connected 8001-16383\n\
         {c} 10.0.0.3:1@2,,nodename=n,shard-id={a} c:slave {a} 0 0 1 connected\n\
         vars currentEpoch 2 lastVoteEpoch 1\n"
    );
    text.replace(&format!(" {owner}:"), " myself,").replace(" a:", " ").replace(" b:", " ").replace(" c:", " ")
}

pub fn files() -> Vec<Vec<u8>> {
    let ours = " slotwiseHolding 1 slotwiseIntact 1 slotwiseSyncs 0 slotwiseTerm 3 slotwiseRun 7 slotwiseStrays 9-20\n";
    vec![file("a").into(), file("b").into(), [file("c").trim_end(), ours].concat().into()]
}

fn start(file: &[u8], replica_acks: bool) -> Option<Cluster> {
    let settings = Settings { replica_acks, ..Settings::default() };
    let mut cluster = Cluster::new(settings, SavedState::parse(file).ok()?, id("f"), 1, START);
    cluster.loaded(Files::default(), &SlotSet::new());
    Some(cluster)
}

/// Lets time pass with every call answered, and returns what the node sends.
fn run(cluster: &mut Cluster, times: &[Millis]) -> Vec<Message> {
    let mut sent = Vec::new();
    for time in times {
        cluster.advance(START + time, Default::default(), &Default::default());
        for effect in cluster.take_effects() {
            match effect {
                Effect::Save(text) => assert_eq!(SavedState::parse(text.as_bytes()).err(), None, "{text}"),
                Effect::Connect { link, .. } => cluster.connected(link),
                Effect::Send { message, .. } => sent.push(*message),
                _ => {}
            }
        }
    }
    sent
}

pub fn check_file(input: &[u8]) -> bool {
    let started = start(input, input.len() % 2 == 1);
    started.map(|mut cluster| run(&mut cluster, &[0, 100, 200, 60_000])).is_some()
}

pub fn packets() -> Vec<Vec<u8>> {
    let nodes = ["b", "c"].into_iter().filter_map(|owner| start(file(owner).as_bytes(), true));
    let mut messages: Vec<_> = nodes.flat_map(|mut cluster| run(&mut cluster, &[0, 100])).collect();
    let bodies = [
        Body::Heartbeat(Beat::Meet, Default::default()),
        Body::Fail(id("c")),
        Body::Publish(Publication { channel: "news".into(), payload: "text".into(), sharded: true }),
        Body::VoteRequest,
        Body::Vote,
        Body::Update(Claim { owner: id("c"), epoch: Epoch(8), slots: Arc::new(SlotSet::full()) }),
        Body::PauseRequest,
    ];
    let header = messages[0].header.clone();
    messages.extend(bodies.map(|body| Message { header: header.clone(), body }));
    messages.iter().map(codec::encode).flat_map(|packet| codec::compact(&packet).into_iter().chain([packet])).collect()
}

pub fn check_packet(input: &[u8]) -> bool {
    let mut packet = input.to_vec();
    // The link has read as many bytes as the packet says.
    packet.get_mut(4..8).into_iter().for_each(|length| length.copy_from_slice(&(input.len() as u32).to_be_bytes()));
    let Ok(Some(message)) = codec::decode(&packet.into()) else { return false };
    assert!(codec::decode(&codec::encode(&message).into()).is_ok());
    let owner = if message.header.offset % 2 == 0 { "a" } else { "c" };
    let mut cluster = start(file(owner).as_bytes(), message.header.offset % 4 < 2).expect("the file is sound");
    run(&mut cluster, &[0]);
    let link = cluster.accepted("10.0.0.2".into(), "10.0.0.1".into());
    for times in [[1, 100], [101, 60_000]] {
        cluster.receive(link, &message);
        run(&mut cluster, &times);
    }
    true
}
