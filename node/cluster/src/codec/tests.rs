use std::sync::Arc;

use bytes::Bytes;
use slotwise_protocol::{Capabilities, Epoch, NodeFlags, NodeId, SlotRange, SlotSet};

use super::*;
use crate::message::*;

fn id(byte: u8) -> NodeId {
    NodeId::from_entropy([byte; 20])
}

fn samples() -> Vec<Message> {
    let slots = Arc::new(SlotRange::parse("1-9").into_iter().collect::<SlotSet>());
    let address = Address { ip: "10.0.0.1".into(), port: 6379, other_port: 6380, bus_port: 16379 };
    let header = Header {
        sender: id(1),
        address: address.clone(),
        primary: Some(id(2)),
        current_epoch: Epoch(7),
        config_epoch: Epoch(5),
        slots: slots.clone(),
        offset: 99,
        no_failover: true,
        cluster_up: false,
        paused: true,
        planned: false,
        native: Some(Native {
            run: 3,
            sequence: 4,
            holding: Holding::Earlier,
            leaving: true,
            capabilities: Capabilities::OURS,
            copy: CopyState::Behind,
            is_migrating: true,
            generation: 9,
            replica_voting: true,
            breaks_tie: true,
            sentinel_port: 26379,
            ..Native::default()
        }),
    };
    let flags = NodeFlags { primary: true, suspected: true, ..NodeFlags::default() };
    let heartbeat = Heartbeat {
        gossip: vec![Gossip { id: id(3), address, flags, ping_sent: 1, pong_received: 2 }],
        hostname: "eight.ch".into(),
        human_name: "first".into(),
        shard: Some(id(4)),
        forgotten: vec![(id(5), 60)],
        reads_all_extensions: true,
    };
    let bodies = [
        Body::Heartbeat(Beat::Meet, heartbeat),
        Body::Fail(id(6)),
        Body::Publish(Publication { channel: "news".into(), payload: "".into(), sharded: true }),
        Body::VoteRequest,
        Body::Vote,
        Body::Update(Claim { owner: id(7), epoch: Epoch(8), slots }),
        Body::PauseRequest,
    ];
    bodies.into_iter().map(|body| Message { header: header.clone(), body }).collect()
}

#[test]
fn every_message_survives_the_wire() {
    for message in samples() {
        let packet = encode(&message);
        let short = compact(&packet).unwrap();
        assert!(short.len() < packet.len() / 4);
        assert_eq!(packet_length(short.first_chunk().unwrap()), Ok(short.len()));
        assert_eq!(decode(&short.into()), Ok(Some(message.clone())));
        assert_eq!(decode(&packet.into()), Ok(Some(message)));
    }
}

#[test]
fn fields_lie_where_redis_has_them() {
    let packet = encode(&samples()[0]);
    assert_eq!(&packet[40..80], id(1).as_bytes());
    assert_eq!(packet[80..82], [0b1111_1110, 0b11]);
    assert_eq!(&packet[2128..2168], id(2).as_bytes());
    assert_eq!(&packet[2168..2177], b"10.0.0.1\0");
    assert_eq!(packet[2214..2216], [0, 4]);
    assert_eq!(packet[2248..2254], [0x3f, 0xfb, 0x02, 0x12, 1, 0b101]);
    assert_eq!(&packet[2256..2296], id(3).as_bytes());
    assert_eq!(&packet[2360..2377], b"\0\0\0\x18\0\0\0\0eight.ch\0");
}

#[test]
fn a_packet_of_the_wrong_length_is_refused() {
    for message in samples() {
        for change in [-1, 1] {
            let mut packet = encode(&message);
            packet.resize(packet.len().strict_add_signed(change), 0);
            let length = packet.len() as u32;
            packet[4..8].copy_from_slice(&length.to_be_bytes());
            assert_eq!(decode(&packet.into()), Err(Malformed("length")));
        }
    }
}

#[test]
fn text_that_would_break_nodes_conf_is_refused() {
    let mut message = samples().remove(0);
    message.header.address.ip = "1.2.3.4\nvars".into();
    assert_eq!(decode(&encode(&message).into()), Err(Malformed("address")));
}

#[test]
fn damaged_packets_never_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let packets: Vec<_> = samples().iter().map(encode).flat_map(|packet| [compact(&packet).unwrap(), packet]).collect();
    let refused = (0..5000).filter(|round| {
        let mut packet = packets[round % packets.len()].clone();
        for _ in 0..3 {
            let at = if rng.bool() { rng.usize(..40) } else { packet.len() - rng.usize(1..packet.len().min(500)) };
            packet[at] = rng.u8(..);
        }
        decode(&Bytes::from(packet)).is_err()
    });
    assert!(refused.count() > 1000);
}
