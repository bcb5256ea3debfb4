//! Where in a replication history a file's data stands.

use slotwise_store::DbIndex;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// The replication id: 40 characters.
    pub id: String,
    /// How many bytes of that history the data includes.
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: DbIndex,
}

impl Position {
    const ID_LENGTH: usize = 40;

    pub(crate) fn parse(id: &[u8], offset: &[u8], db: &[u8]) -> Option<Self> {
        let number = |text| slotwise_protocol::number::parse_integer(text);
        let is_id = id.len() == Self::ID_LENGTH && id.iter().all(u8::is_ascii_alphanumeric);
        let id = str::from_utf8(id).ok().filter(|_| is_id)?.into();
        Some(Self { id, offset: number(offset)?.try_into().ok()?, db: number(db)?.try_into().ok()? })
    }
}
