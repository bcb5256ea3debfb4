//! Why RDB data cannot be read.

use std::io;

use super::Version;

#[derive(Debug, thiserror::Error)]
#[error("{fault}, at offset {offset}")]
pub struct ReadError {
    /// How many bytes were read when the fault showed.
    pub offset: u64,
    pub fault: Fault,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("this is not RDB data")]
    NotRdb,
    #[error("RDB version {0} is not supported (1 to 12 and 80 are)")]
    Version(Version),
    #[error("the checksum is wrong")]
    Checksum,
    #[error("unknown type or opcode {0}")]
    UnknownKind(u8),
    #[error("it holds data of the module '{0}', and modules are not supported")]
    Module(String),
    #[error("it holds keys of database {found}, but the last database here is {last}")]
    Database { found: u64, last: usize },
    #[error("the key '{0}' appears twice")]
    DuplicateKey(String),
    #[error("there is not enough memory for it")]
    NoMemory,
    #[error("{0}")]
    Damaged(&'static str),
}

impl Fault {
    /// A module's id is its name, in nine letters of six bits, and then ten bits of version.
    pub(super) fn module(id: u64) -> Self {
        const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        Self::Module((0..9).map(|place| char::from(LETTERS[(id >> (58 - 6 * place)) as usize & 63])).collect())
    }
}

pub(super) fn require(holds: bool, otherwise: &'static str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::Damaged(otherwise)) }
}
