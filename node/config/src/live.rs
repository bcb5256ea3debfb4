//! CONFIG GET and CONFIG SET.

use std::fmt;

use slotwise_protocol::glob;

use crate::{Config, Flags, Setting, WriteAck};

/// The circumstances of a CONFIG SET.
#[derive(Clone, Copy, Debug, Default)]
pub struct Permit {
    pub local_client: bool,
    pub loading: bool,
}

/// Its text is the reply of Redis, with the error code.
#[derive(Debug, PartialEq, Eq)]
pub enum SetError {
    Unknown(String),
    Loading,
    Invalid { name: String, cause: String },
}

impl fmt::Display for SetError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(name) => write!(out, "ERR Unknown option or number of arguments for CONFIG SET - '{name}'"),
            Self::Loading => out.write_str("LOADING Redis is loading the dataset in memory"),
            Self::Invalid { name, cause } => {
                write!(out, "ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}")
            }
        }
    }
}

impl std::error::Error for SetError {}

impl Config {
    /// The names and aliases that match any of the patterns, each once, with their values.
    pub fn get(&self, patterns: &[&[u8]]) -> Vec<(&'static str, Vec<u8>)> {
        let mut found = Vec::new();
        for setting in Setting::all() {
            let asks_for = |name: &str, pattern: &[u8]| match setting.flags.contains(Flags::HIDDEN) {
                true => pattern.eq_ignore_ascii_case(name.as_bytes()),
                false => glob::matches_ignoring_case(pattern, name.as_bytes()),
            };
            let names = setting.names().filter(|name| patterns.iter().any(|pattern| asks_for(name, pattern)));
            found.extend(names.map(|name| (name, setting.value(self))));
        }
        found
    }

    /// A copy with every change made, or the first error.
    pub fn with(&self, changes: &[(&[u8], &[u8])], permit: Permit) -> Result<Self, SetError> {
        let invalid = |name: &[u8], cause: &str| SetError::Invalid {
            name: String::from_utf8_lossy(name).into(),
            cause: cause.into(),
        };
        let mut settings: Vec<&Setting> = Vec::new();
        for &(name, value) in changes {
            let setting = Setting::find(name).ok_or_else(|| SetError::Unknown(String::from_utf8_lossy(name).into()))?;
            // Naming the same password file again reads it again, which opens no new file to the client.
            let rereads = setting.name.ends_with("-file") && setting.value(self) == value;
            let may_choose_files = rereads || self.enable_protected_configs.allows(permit.local_client);
            if setting.flags.contains(Flags::START_ONLY) {
                return Err(invalid(name, "can't set immutable config"));
            } else if setting.flags.contains(Flags::PROTECTED) && !may_choose_files {
                return Err(invalid(name, "can't set protected config"));
            } else if setting.flags.contains(Flags::NOT_WHILE_LOADING) && permit.loading {
                return Err(SetError::Loading);
            } else if settings.iter().any(|earlier| earlier.name == setting.name) {
                return Err(invalid(name, "duplicate parameter"));
            }
            settings.push(setting);
        }
        let mut changed = self.clone();
        for (setting, (name, value)) in settings.iter().zip(changes) {
            setting
                .assign(&mut changed, &[value.to_vec()])
                .map_err(|cause| invalid(&name.to_ascii_lowercase(), &cause))?;
        }
        changed.write_ack_refusal().map_or(Ok(changed), |cause| Err(invalid(b"write-ack", cause)))
    }

    /// Outside a cluster nothing keeps a follower that lacks writes from being promoted.
    pub(crate) fn write_ack_refusal(&self) -> Option<&'static str> {
        (self.write_ack == WriteAck::Replica && !self.cluster_enabled)
            .then_some("write-ack replica needs cluster-enabled")
    }
}
