//! The bytes of the cluster bus: version 1 of Redis's format, big-endian.

mod compact;
mod decode;
mod encode;
#[cfg(test)]
mod tests;

use std::fmt;

use slotwise_protocol::CopyState;

pub use compact::compact;
pub use decode::{decode, packet_length};
pub use encode::encode;

/// How many bytes of a packet [`packet_length`] needs.
pub const PREFIX_LENGTH: usize = 8;
/// Room for a published channel and message of 512 MiB each.
pub const MAX_PACKET_LENGTH: usize = (1 << 30) + HEADER_LENGTH + 8;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LENGTH: usize = 2256;
const IP_LENGTH: usize = 46;
const MAX_NAME_LENGTH: usize = 256;
const EXTENSION_HEADER_LENGTH: usize = 8;

/// Our 25 bytes lie in the middle of the header's 30 unused ones, as Redis has taken new fields from both ends.
/// A message type or an extension of our own would make Redis and Valkey log a warning for each packet.
const NATIVE_MARGINS: (usize, usize) = (2, 3);
const NATIVE_LENGTH: usize = 25;
const NATIVE_MARK: &[u8; 2] = b"SW";

/// The number of a state is its place here.
const COPY_STATES: [CopyState; 8] = [
    CopyState::Loading,
    CopyState::Complete,
    CopyState::Disconnected,
    CopyState::Recovering,
    CopyState::NotSynced,
    CopyState::Diverged,
    CopyState::Behind,
    CopyState::NotPersisted,
];

mod node_flag {
    pub const PRIMARY: u16 = 1;
    pub const FOLLOWER: u16 = 1 << 1;
    pub const SUSPECTED: u16 = 1 << 2;
    pub const FAILED: u16 = 1 << 3;
    pub const MYSELF: u16 = 1 << 4;
    pub const HANDSHAKE: u16 = 1 << 5;
    pub const NO_ADDRESS: u16 = 1 << 6;
    pub const NO_FAILOVER: u16 = 1 << 9;
    pub const READS_EXTENSIONS: u16 = 1 << 10;
}

mod message_flag {
    pub const PAUSED: u8 = 1;
    pub const PLANNED: u8 = 1 << 1;
    pub const EXTENSIONS: u8 = 1 << 2;
}

mod native_flag {
    pub const LINKED: u8 = 1;
    pub const LOADING: u8 = 1 << 1;
    pub const RECOVERING: u8 = 1 << 2;
    pub const LEAVING: u8 = 1 << 3;
    pub const HANDING_OVER: u8 = 1 << 4;
    pub const KEEPALIVE: u8 = 1 << 5;
    pub const KEEPS_IN_SYNC_SET: u8 = 1 << 6;
    pub const IN_SYNC: u8 = 1 << 7;
}

/// One byte holds the number of the copy's state, and these.
mod state_flag {
    pub const COPY_STATE: u8 = 0x0f;
    pub const HAS_STRAY_KEYS: u8 = 1 << 4;
    pub const MIGRATING: u8 = 1 << 5;
    pub const CLOSED: u8 = 1 << 6;
}

mod vote_flag {
    pub const REPLICA_VOTING: u8 = 1;
    pub const HAS_CASTING_VOTE: u8 = 1 << 1;
    pub const BREAKS_TIE: u8 = 1 << 2;
    pub const HAS_JOINED: u8 = 1 << 3;
    pub const COUNTS_RECEIVER: u8 = 1 << 4;
}

mod note_flag {
    pub const WANTS_ANSWER: u8 = 1;
    pub const HAS_POSITION: u8 = 1 << 1;
    pub const INTACT: u8 = 1 << 2;
}

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const HUMAN_NAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
}

/// Says which part of a packet is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(&'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a bus packet has an invalid {}", self.0)
    }
}

impl std::error::Error for Malformed {}
