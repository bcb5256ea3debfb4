//! The payloads of `DUMP` and `FUNCTION DUMP`: RDB records, a version of two bytes and a checksum of eight.

use std::io;

use slotwise_protocol::resp::MayGrow;
use slotwise_store::{Entry, Millis, Thresholds};

use super::decode::Decoder;
use super::encode;
use super::error::Fault;
use super::format::{Dialect, Version, checksum, opcode};
use super::input::Input;
use super::output::Output;

/// Its text is the reply of Redis.
#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("ERR DUMP payload version or checksum are wrong")]
    Footer,
    #[error("ERR Bad data format")]
    Body(#[from] Fault),
}

/// The payload of an entry's value.
pub fn of_entry(entry: &Entry, compress: bool, dialect: Dialect) -> io::Result<Vec<u8>> {
    let version = Version::holding(entry.inner_deadline().is_some(), dialect);
    seal(version, compress, |out| {
        out.byte(encode::kind_of(entry, version)?);
        encode::value(out, entry, version)
    })
}

/// An entry with the value of a payload.
pub fn to_entry(
    payload: &[u8],
    key: &[u8],
    deadline: Option<Millis>,
    thresholds: &Thresholds,
    may_grow: MayGrow,
) -> Result<Entry, PayloadError> {
    let (mut body, version) = unseal(payload)?;
    let mut decoder = Decoder::new(Input::new(&mut body, false), version, *thresholds);
    decoder.input.may_grow = may_grow;
    let kind = decoder.input.byte()?;
    Ok(decoder.entry(kind, key, deadline, &mut |_| Ok(()))?.ok_or(Fault::Damaged("the collection is empty"))?)
}

/// Whether Redis 7.0 and everything newer accepts the payload's version.
pub fn is_common(payload: &[u8]) -> bool {
    payload
        .last_chunk()
        .is_some_and(|&[low, high, _, _, _, _, _, _, _, _]| Version(u16::from_le_bytes([low, high])) <= Version::COMMON)
}

/// The payload of function libraries, given as source text.
pub fn of_functions(sources: &[impl AsRef<[u8]>]) -> Vec<u8> {
    seal(Version::COMMON, true, |out| {
        sources.iter().try_for_each(|source| {
            out.byte(opcode::FUNCTION);
            out.string(source.as_ref())
        })
    })
    .expect("memory takes every write")
}

/// The source text of each function library in a payload.
pub fn to_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (mut body, _) = unseal(payload)?;
    let length = body.len() as u64;
    let (mut input, mut sources) = (Input::new(&mut body, false), Vec::new());
    while input.offset() < length {
        match input.byte()? {
            opcode::FUNCTION => sources.push(input.owned_string()?),
            other => return Err(Fault::UnknownKind(other).into()),
        }
    }
    Ok(sources)
}

fn seal(
    version: Version,
    compress: bool,
    write: impl FnOnce(&mut Output<'_>) -> io::Result<()>,
) -> io::Result<Vec<u8>> {
    let mut payload = Vec::new();
    let mut out = Output::new(&mut payload, compress, true);
    write(&mut out)?;
    out.raw(&version.0.to_le_bytes());
    out.finish()?;
    Ok(payload)
}

fn unseal(payload: &[u8]) -> Result<(&[u8], Version), PayloadError> {
    let (summed, sum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = summed.split_last_chunk().ok_or(PayloadError::Footer)?;
    let version = Version(u16::from_le_bytes(*version));
    let is_sound = version.is_readable() && checksum(summed) == u64::from_le_bytes(*sum);
    if is_sound { Ok((body, version)) } else { Err(PayloadError::Footer) }
}
