//! From a message to its packet.

use std::ops::BitOr;

use bytes::BufMut;
use slotwise_protocol::{NodeFlags, NodeId};

use super::*;
use crate::message::{Body, Gossip, Header, Heartbeat, Message, Native, Note};

pub fn encode(message: &Message) -> Vec<u8> {
    let mut packet = Vec::with_capacity(HEADER_LENGTH + 512);
    put_header(&mut packet, message);
    match &message.body {
        Body::Heartbeat(_, heartbeat) => {
            heartbeat.gossip.iter().for_each(|entry| put_gossip(&mut packet, entry));
            extensions(heartbeat).for_each(|(kind, data)| put_extension(&mut packet, kind, &data));
        }
        Body::Fail(id) => packet.put_slice(id.as_bytes()),
        Body::Publish(publication) => {
            packet.put_u32(publication.channel.len() as u32);
            packet.put_u32(publication.payload.len() as u32);
            packet.put_slice(&publication.channel);
            packet.put_slice(&publication.payload);
        }
        Body::Update(claim) => {
            packet.put_u64(claim.epoch.0);
            packet.put_slice(claim.owner.as_bytes());
            packet.put_slice(&claim.slots.to_bitmap());
        }
        Body::InSyncSet(note) => put_note(&mut packet, note),
        Body::Move(note) => packet.put_slice(note.to_string().as_bytes()),
        Body::VoteRequest | Body::Vote | Body::PauseRequest => {}
    }
    let length = packet.len() as u32;
    packet[SIGNATURE.len()..PREFIX_LENGTH].copy_from_slice(&length.to_be_bytes());
    packet
}

fn put_header(packet: &mut Vec<u8>, Message { header, body }: &Message) {
    let heartbeat = if let Body::Heartbeat(_, heartbeat) = body { Some(heartbeat) } else { None };
    packet.put_slice(SIGNATURE);
    packet.put_u32(0);
    packet.put_u16(VERSION);
    packet.put_u16(header.address.port);
    packet.put_u16(body.kind() as u16);
    packet.put_u16(heartbeat.map_or(0, |heartbeat| heartbeat.gossip.len() as u16));
    packet.put_u64(header.current_epoch.0);
    packet.put_u64(header.config_epoch.0);
    packet.put_u64(header.offset);
    packet.put_slice(header.sender.as_bytes());
    packet.put_slice(&header.slots.to_bitmap());
    packet.put_slice(&header.primary.map_or([0; NodeId::LEN], |id| *id.as_bytes()));
    put_ip(packet, &header.address.ip);
    packet.put_u16(heartbeat.map_or(0, |heartbeat| extensions(heartbeat).count() as u16));
    packet.put_bytes(0, NATIVE_MARGINS.0);
    match &header.native {
        Some(native) => put_native(packet, native),
        None => packet.put_bytes(0, NATIVE_LENGTH),
    }
    packet.put_bytes(0, NATIVE_MARGINS.1);
    packet.put_u16(header.address.other_port);
    packet.put_u16(header.address.bus_port);
    packet.put_u16(node_flags(sender_flags(header)));
    packet.put_u8(u8::from(!header.cluster_up));
    packet.put_u8(bits([
        (header.paused, message_flag::PAUSED),
        (header.planned, message_flag::PLANNED),
        (heartbeat.is_some(), message_flag::EXTENSIONS),
    ]));
    packet.put_u16(0);
}

fn put_native(packet: &mut Vec<u8>, native: &Native) {
    let copy = COPY_STATES.iter().position(|state| *state == native.copy);
    let flags = bits([
        (native.has_stray_keys, state_flag::HAS_STRAY_KEYS),
        (native.is_migrating, state_flag::MIGRATING),
        (native.is_closed, state_flag::CLOSED),
    ]);
    packet.put_u32(native.generation);
    packet.put_u8(copy.map_or(state_flag::COPY_STATE, |number| number as u8) | flags);
    packet.put_slice(NATIVE_MARK);
    packet.put_u8(bits([
        (native.linked, native_flag::LINKED),
        (native.loading, native_flag::LOADING),
        (native.recovering, native_flag::RECOVERING),
        (native.leaving, native_flag::LEAVING),
        (native.handing_over, native_flag::HANDING_OVER),
        (native.keepalive, native_flag::KEEPALIVE),
        (native.keeps_in_sync_set, native_flag::KEEPS_IN_SYNC_SET),
        (native.in_sync, native_flag::IN_SYNC),
    ]));
    packet.put_u8(native.holding as u8);
    packet.put_u32(native.run);
    // Version 0.1.0 reads both as one sequence number. The port never changes during a run, so the order holds.
    packet.put_u16(native.sentinel_port);
    packet.put_slice(&native.sequence.to_be_bytes()[2..]);
    packet.put_u8(bits([
        (native.replica_voting, vote_flag::REPLICA_VOTING),
        (native.has_casting_vote, vote_flag::HAS_CASTING_VOTE),
        (native.has_joined, vote_flag::HAS_JOINED),
        (native.counts_receiver, vote_flag::COUNTS_RECEIVER),
        (native.breaks_tie, vote_flag::BREAKS_TIE),
    ]));
    packet.put_slice(&native.capabilities.0.to_be_bytes()[1..]);
}

fn put_note(packet: &mut Vec<u8>, note: &Note) {
    let (position, register) = (note.position.unwrap_or_default(), note.register.to_string());
    packet.put_slice(note.shard.as_bytes());
    packet.put_u8(bits([
        (note.wants_answer, note_flag::WANTS_ANSWER),
        (note.position.is_some(), note_flag::HAS_POSITION),
        (position.intact, note_flag::INTACT),
    ]));
    packet.put_u64(position.term);
    packet.put_u64(position.offset);
    packet.put_u32(register.len() as u32);
    packet.put_slice(register.as_bytes());
}

fn put_gossip(packet: &mut Vec<u8>, entry: &Gossip) {
    packet.put_slice(entry.id.as_bytes());
    packet.put_u32(entry.ping_sent);
    packet.put_u32(entry.pong_received);
    put_ip(packet, &entry.address.ip);
    packet.put_u16(entry.address.port);
    packet.put_u16(entry.address.bus_port);
    packet.put_u16(node_flags(entry.flags));
    packet.put_u16(entry.address.other_port);
    packet.put_u16(0);
}

fn put_ip(packet: &mut Vec<u8>, ip: &str) {
    let text = &ip.as_bytes()[..ip.len().min(IP_LENGTH - 1)];
    packet.put_slice(text);
    packet.put_bytes(0, IP_LENGTH - text.len());
}

fn extensions(heartbeat: &Heartbeat) -> impl Iterator<Item = (u16, Vec<u8>)> {
    let names = [(extension::HOSTNAME, &heartbeat.hostname), (extension::HUMAN_NAME, &heartbeat.human_name)];
    let names = names.into_iter().filter(|(_, name)| !name.is_empty());
    let forgotten = heartbeat.forgotten.iter().map(|(id, ttl)| [&id.as_bytes()[..], &ttl.to_be_bytes()].concat());
    names
        .map(|(kind, name)| (kind, [name.as_bytes(), &[0]].concat()))
        .chain(forgotten.map(|data| (extension::FORGOTTEN, data)))
        .chain(heartbeat.shard.map(|shard| (extension::SHARD, shard.as_bytes().to_vec())))
}

fn put_extension(packet: &mut Vec<u8>, kind: u16, data: &[u8]) {
    let padded = data.len().next_multiple_of(8);
    packet.put_u32((EXTENSION_HEADER_LENGTH + padded) as u32);
    packet.put_u16(kind);
    packet.put_u16(0);
    packet.put_slice(data);
    packet.put_bytes(0, padded - data.len());
}

fn sender_flags(header: &Header) -> NodeFlags {
    let follower = header.primary.is_some();
    NodeFlags { myself: true, primary: !follower, follower, no_failover: header.no_failover, ..NodeFlags::default() }
}

fn node_flags(flags: NodeFlags) -> u16 {
    bits([
        (flags.primary, node_flag::PRIMARY),
        (flags.follower, node_flag::FOLLOWER),
        (flags.suspected, node_flag::SUSPECTED),
        (flags.failed, node_flag::FAILED),
        (flags.myself, node_flag::MYSELF),
        (flags.handshake, node_flag::HANDSHAKE),
        (flags.no_address, node_flag::NO_ADDRESS),
        (flags.no_failover, node_flag::NO_FAILOVER),
    ])
}

fn bits<T: BitOr<Output = T> + Default, const N: usize>(flags: [(bool, T); N]) -> T {
    flags.into_iter().filter(|(set, _)| *set).fold(T::default(), |word, (_, bit)| word | bit)
}
