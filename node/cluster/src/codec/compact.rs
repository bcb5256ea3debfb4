//! A shorter form of a packet, sent only to Slotwise nodes. Most of a heartbeat is its slot bitmap and padding, which
//! are long runs of one byte.
//!
//! After the prefix come groups of: a 2-byte count, that many plain bytes, a 2-byte count, and the byte to repeat.

use bytes::{Buf, BufMut};

use super::{Malformed, PREFIX_LENGTH};

pub(super) const SIGNATURE: &[u8; 4] = b"SWc1";
/// Longer packets are published data, which is left as it is.
pub(super) const MAX_LENGTH: usize = u16::MAX as usize;
/// A shorter run costs more than it saves.
const MIN_RUN: usize = 6;

/// The compact form, if it is shorter.
pub fn compact(packet: &[u8]) -> Option<Vec<u8>> {
    if packet.len() > MAX_LENGTH {
        return None;
    }
    let mut short = [SIGNATURE.as_slice(), &[0; 4]].concat();
    let (mut plain_from, mut at) = (0, 0);
    for run in packet.chunk_by(|a, b| a == b) {
        if run.len() >= MIN_RUN || at + run.len() == packet.len() {
            short.put_u16((at - plain_from) as u16);
            short.put_slice(&packet[plain_from..at]);
            short.put_u16(run.len() as u16);
            short.put_u8(run[0]);
            plain_from = at + run.len();
        }
        at += run.len();
    }
    let length = short.len() as u32;
    short[SIGNATURE.len()..PREFIX_LENGTH].copy_from_slice(&length.to_be_bytes());
    (short.len() < packet.len()).then_some(short)
}

pub(super) fn expand(short: &[u8]) -> Result<Vec<u8>, Malformed> {
    let (mut groups, mut packet) = (short.get(PREFIX_LENGTH..).unwrap_or_default(), Vec::new());
    while !groups.is_empty() {
        expand_group(&mut groups, &mut packet)
            .filter(|()| packet.len() <= MAX_LENGTH)
            .ok_or(Malformed("compact form"))?;
    }
    Ok(packet)
}

fn expand_group(groups: &mut &[u8], packet: &mut Vec<u8>) -> Option<()> {
    let plain = usize::from(groups.try_get_u16().ok()?);
    packet.extend_from_slice(groups.split_off(..plain)?);
    let (repeats, byte) = (usize::from(groups.try_get_u16().ok()?), groups.try_get_u8().ok()?);
    packet.resize(packet.len() + repeats, byte);
    Some(())
}
