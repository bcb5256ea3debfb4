//! From a packet to its message. Nothing in a packet is trusted.

use std::sync::Arc;

use bytes::Bytes;
use slotwise_protocol::{Capabilities, Epoch, NodeFlags, NodeId, SlotSet};

use super::*;
use crate::message::*;
use crate::moves;

/// The length of the whole packet that starts with these bytes.
pub fn packet_length(prefix: &[u8; PREFIX_LENGTH]) -> Result<usize, Malformed> {
    let mut reader = Reader(prefix);
    let allowed = match reader.array()? {
        SIGNATURE => HEADER_LENGTH..=MAX_PACKET_LENGTH,
        compact::SIGNATURE => PREFIX_LENGTH..=compact::MAX_LENGTH,
        _ => return Err(Malformed("signature")),
    };
    let length = reader.u32()? as usize;
    if allowed.contains(&length) { Ok(length) } else { Err(Malformed("length")) }
}

/// Reads one whole packet. One of a version or a type that is not ours to read, such as a module's, is `None`.
pub fn decode(packet: &Bytes) -> Result<Option<Message>, Malformed> {
    if packet.starts_with(compact::SIGNATURE) { read(&compact::expand(packet)?.into()) } else { read(packet) }
}

fn read(packet: &Bytes) -> Result<Option<Message>, Malformed> {
    let mut reader = Reader(packet);
    if packet_length(reader.array()?)? != packet.len() {
        return Err(Malformed("length"));
    }
    let (version, port, kind) = (reader.u16()?, reader.u16()?, reader.u16()?);
    let Some(kind) = Kind::from_number(kind).filter(|_| version == VERSION) else { return Ok(None) };
    let (header, layout) = reader.header(port)?;
    let body = match kind {
        Kind::Ping => Body::Heartbeat(Beat::Ping, reader.heartbeat(&layout)?),
        Kind::Pong => Body::Heartbeat(Beat::Pong, reader.heartbeat(&layout)?),
        Kind::Meet => Body::Heartbeat(Beat::Meet, reader.heartbeat(&layout)?),
        Kind::Fail => Body::Fail(reader.id()?),
        Kind::Publish | Kind::ShardPublish => {
            let (channel, payload) = (reader.u32()? as usize, reader.u32()? as usize);
            let (channel, payload) = (packet.slice_ref(reader.take(channel)?), packet.slice_ref(reader.take(payload)?));
            Body::Publish(Publication { channel, payload, sharded: kind == Kind::ShardPublish })
        }
        Kind::VoteRequest => Body::VoteRequest,
        Kind::Vote => Body::Vote,
        Kind::Update => Body::Update(Claim { epoch: reader.epoch()?, owner: reader.id()?, slots: reader.slots()? }),
        Kind::PauseRequest => Body::PauseRequest,
        Kind::InSyncSet => Body::InSyncSet(Box::new(reader.note()?)),
        Kind::Move => Body::Move(moves::Note::parse(std::mem::take(&mut reader.0)).ok_or(Malformed("slot move"))?),
    };
    if reader.0.is_empty() { Ok(Some(Message { header, body })) } else { Err(Malformed("length")) }
}

/// What the header says about a heartbeat's body.
struct Layout {
    gossip: u16,
    extensions: u16,
    reads_all_extensions: bool,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn header(&mut self, port: u16) -> Result<(Header, Layout), Malformed> {
        let gossip = self.u16()?;
        let (current_epoch, config_epoch, offset) = (self.epoch()?, self.epoch()?, self.u64()?);
        let (sender, slots) = (self.id()?, self.slots()?);
        let primary = self.array::<{ NodeId::LEN }>()?;
        let primary = if *primary == [0; NodeId::LEN] { None } else { Some(Reader(primary).id()?) };
        let (ip, extensions) = (self.ip()?, self.u16()?);
        self.take(NATIVE_MARGINS.0)?;
        let native = Reader(self.take(NATIVE_LENGTH)?).native()?;
        self.take(NATIVE_MARGINS.1)?;
        let (other_port, bus_port, flags) = (self.u16()?, self.u16()?, self.u16()?);
        let &[state, message_flags, _, _] = self.array()?;
        if primary == Some(sender) {
            return Err(Malformed("primary"));
        }
        let header = Header {
            sender,
            address: Address { ip, port, other_port, bus_port },
            primary,
            current_epoch,
            config_epoch,
            slots,
            offset,
            no_failover: flags & node_flag::NO_FAILOVER != 0,
            cluster_up: state == 0,
            paused: message_flags & message_flag::PAUSED != 0,
            planned: message_flags & message_flag::PLANNED != 0,
            native,
        };
        // Redis 7.0 sets the message flag only along with a hostname. Later versions set it alone, as an offer.
        let flagged = message_flags & message_flag::EXTENSIONS != 0;
        let reads_all_extensions =
            native.is_some() || flags & node_flag::READS_EXTENSIONS != 0 || (flagged && extensions == 0);
        Ok((header, Layout { gossip, extensions: if flagged { extensions } else { 0 }, reads_all_extensions }))
    }

    fn native(&mut self) -> Result<Option<Native>, Malformed> {
        let generation = self.u32()?;
        let &[state] = self.array()?;
        if self.array()? != NATIVE_MARK {
            return Ok(None);
        }
        let &[flags, holding] = self.array()?;
        let (run, sentinel_port) = (self.u32()?, self.u16()?);
        let sequence = u64::from(self.u16()?) << 32 | u64::from(self.u32()?);
        let &[vote, high, middle, low] = self.array()?;
        Ok(Some(Native {
            run,
            sequence,
            sentinel_port,
            capabilities: Capabilities(u32::from_be_bytes([0, high, middle, low])),
            replica_voting: vote & vote_flag::REPLICA_VOTING != 0,
            has_casting_vote: vote & vote_flag::HAS_CASTING_VOTE != 0,
            has_joined: vote & vote_flag::HAS_JOINED != 0,
            counts_receiver: vote & vote_flag::COUNTS_RECEIVER != 0,
            breaks_tie: vote & vote_flag::BREAKS_TIE != 0,
            copy: COPY_STATES.get(usize::from(state & state_flag::COPY_STATE)).copied().unwrap_or(CopyState::Unknown),
            generation,
            is_closed: state & state_flag::CLOSED != 0,
            has_stray_keys: state & state_flag::HAS_STRAY_KEYS != 0,
            is_migrating: state & state_flag::MIGRATING != 0,
            holding: match holding {
                0 => Holding::Nothing,
                1 => Holding::Earlier,
                _ => Holding::Current,
            },
            linked: flags & native_flag::LINKED != 0,
            loading: flags & native_flag::LOADING != 0,
            recovering: flags & native_flag::RECOVERING != 0,
            leaving: flags & native_flag::LEAVING != 0,
            handing_over: flags & native_flag::HANDING_OVER != 0,
            keepalive: flags & native_flag::KEEPALIVE != 0,
            keeps_in_sync_set: flags & native_flag::KEEPS_IN_SYNC_SET != 0,
            in_sync: flags & native_flag::IN_SYNC != 0,
        }))
    }

    fn note(&mut self) -> Result<Note, Malformed> {
        let (shard, &[flags]) = (self.id()?, self.array()?);
        let position = LogPosition { intact: flags & note_flag::INTACT != 0, term: self.u64()?, offset: self.u64()? };
        let length = self.u32()? as usize;
        let register = str::from_utf8(self.take(length)?).ok().and_then(Register::parse);
        Ok(Note {
            shard,
            register: register.ok_or(Malformed("in-sync set"))?,
            position: (flags & note_flag::HAS_POSITION != 0).then_some(position),
            wants_answer: flags & note_flag::WANTS_ANSWER != 0,
        })
    }

    fn heartbeat(&mut self, layout: &Layout) -> Result<Heartbeat, Malformed> {
        let mut heartbeat = Heartbeat::default();
        for _ in 0..layout.gossip {
            heartbeat.gossip.push(self.gossip()?);
        }
        for _ in 0..layout.extensions {
            self.extension(&mut heartbeat)?;
        }
        heartbeat.reads_all_extensions = layout.reads_all_extensions || heartbeat.shard.is_some();
        Ok(heartbeat)
    }

    fn gossip(&mut self) -> Result<Gossip, Malformed> {
        let (id, ping_sent, pong_received) = (self.id()?, self.u32()?, self.u32()?);
        let (ip, port, bus_port, word) = (self.ip()?, self.u16()?, self.u16()?, self.u16()?);
        let address = Address { ip, port, other_port: self.u16()?, bus_port };
        self.take(2)?;
        let flags = NodeFlags {
            myself: false,
            primary: word & node_flag::PRIMARY != 0,
            follower: word & node_flag::FOLLOWER != 0,
            suspected: word & node_flag::SUSPECTED != 0,
            failed: word & node_flag::FAILED != 0,
            handshake: word & node_flag::HANDSHAKE != 0,
            no_address: word & node_flag::NO_ADDRESS != 0,
            no_failover: word & node_flag::NO_FAILOVER != 0,
        };
        Ok(Gossip { id, address, flags, ping_sent, pong_received })
    }

    fn extension(&mut self, heartbeat: &mut Heartbeat) -> Result<(), Malformed> {
        let (length, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
        let length = length.checked_sub(EXTENSION_HEADER_LENGTH).filter(|length| length.is_multiple_of(8));
        let mut data = Reader(self.take(length.ok_or(Malformed("extension length"))?)?);
        match kind {
            extension::HOSTNAME => heartbeat.hostname = text(data.0).ok_or(Malformed("hostname"))?,
            // The name is only for logs, so one that nodes.conf cannot hold is no reason to refuse its owner.
            extension::HUMAN_NAME => heartbeat.human_name = text(data.0).unwrap_or_default(),
            extension::FORGOTTEN => heartbeat.forgotten.push((data.id()?, data.u64()?)),
            extension::SHARD => heartbeat.shard = Some(data.id()?),
            _ => {}
        }
        Ok(())
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed("length"))
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| Malformed("length"))
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn epoch(&mut self) -> Result<Epoch, Malformed> {
        self.u64().map(Epoch)
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(NodeId::LEN)?).ok_or(Malformed("node id"))
    }

    fn slots(&mut self) -> Result<Arc<SlotSet>, Malformed> {
        self.array().map(SlotSet::from_bitmap).map(Arc::new)
    }

    fn ip(&mut self) -> Result<String, Malformed> {
        text(self.take(IP_LENGTH)?).ok_or(Malformed("address"))
    }
}

/// The text before the first zero byte, unless it could break out of its field in nodes.conf.
fn text(field: &[u8]) -> Option<String> {
    let text = field.split(|&byte| byte == 0).next()?;
    let plain = |byte: &u8| byte.is_ascii_graphic() && !b",=@\"'\\".contains(byte);
    (text.len() <= MAX_NAME_LENGTH && text.iter().all(plain)).then(|| String::from_utf8_lossy(text).into_owned())
}
