//! What is known of each setting, and the one way in which a setting gets a value.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::kind::Words;
use crate::{Config, Secret, inert, table};

const MAX_PASSWORD_FILE_BYTES: u64 = 16 * 1024;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// CONFIG SET cannot change it.
        const START_ONLY = 1;
        /// Its value stays out of logs and messages.
        const SECRET = 1 << 1;
        /// CONFIG SET needs `enable-protected-configs`, since the value chooses a file.
        const PROTECTED = 1 << 2;
        /// CONFIG GET shows it only when asked by its exact name.
        const HIDDEN = 1 << 3;
        /// CONFIG SET waits until the data is loaded.
        const NOT_WHILE_LOADING = 1 << 4;
    }
}

pub(crate) const LIVE: Flags = Flags::empty();
pub(crate) const START: Flags = Flags::START_ONLY;
pub(crate) const SECRET: Flags = Flags::SECRET;
pub(crate) const PROTECTED: Flags = Flags::PROTECTED;
pub(crate) const HIDDEN: Flags = Flags::HIDDEN;
pub(crate) const LOADED: Flags = Flags::NOT_WHILE_LOADING;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Works,
    /// Checked and remembered, so that existing files and tools keep working.
    WithoutEffect,
    /// Accepted at its default alone.
    Refused,
}

pub struct Setting {
    pub name: String,
    pub alias: Option<&'static str>,
    pub default: &'static str,
    pub flags: Flags,
    pub support: Support,
    /// What the setting does, or why it does nothing or is refused.
    pub about: &'static str,
    /// The values that it takes, in words.
    pub accepts: String,
    pub(crate) many_words: bool,
    pub(crate) write: fn(&mut Config, &Words) -> Result<(), String>,
    pub(crate) read: fn(&Config) -> Option<Vec<u8>>,
}

/// The part of a `Config` that only this crate reads.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Remembered {
    /// The values of settings that have no field.
    pub inert: BTreeMap<&'static str, Vec<u8>>,
    /// What included files set. A rewritten file has to overrule them.
    pub included: BTreeSet<&'static str>,
}

static SETTINGS: LazyLock<Vec<Setting>> =
    LazyLock::new(|| table::settings().into_iter().chain(inert::settings()).collect());

impl Setting {
    pub fn all() -> &'static [Setting] {
        &SETTINGS
    }

    /// Finds a setting by its name or alias, in any case.
    pub fn find(name: &[u8]) -> Option<&'static Setting> {
        Self::all().iter().find(|setting| setting.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    pub fn names(&'static self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name.as_str()).chain(self.alias)
    }

    /// The value as CONFIG GET shows it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        (self.read)(config).unwrap_or_else(|| self.default.into())
    }

    /// A value with several words may also come as one, as it always does from CONFIG SET.
    pub(crate) fn assign(&self, config: &mut Config, words: &Words) -> Result<(), String> {
        match words {
            [text] if self.many_words => {
                let parts = text.split(u8::is_ascii_whitespace).filter(|part| !part.is_empty());
                (self.write)(config, &parts.map(<[u8]>::to_vec).collect::<Vec<_>>())?;
            }
            [_] => (self.write)(config, words)?,
            [] if self.name == "save" => (self.write)(config, words)?,
            [_, _, ..] if self.many_words => (self.write)(config, words)?,
            _ => return Err("wrong number of arguments".into()),
        }
        if self.support == Support::Refused && self.value(config) != self.default.as_bytes() {
            return Err(format!("{} is not supported: {}", self.name, self.about));
        }
        config.pair_passwords(&self.name)
    }
}

impl Default for Config {
    fn default() -> Self {
        let mut config = Self::blank();
        for setting in Setting::all().iter().filter(|setting| setting.support == Support::Works) {
            if let Err(cause) = setting.assign(&mut config, &[setting.default.into()]) {
                // The working directory is the one default that the world outside can break.
                assert!(setting.name == "dir", "the default of {} is invalid: {cause}", setting.name);
            }
        }
        config
    }
}

impl Config {
    /// Where a file that a setting names is: relative names start at `dir`.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// A password comes from its setting or from its file, whichever was given last.
    fn pair_passwords(&mut self, assigned: &str) -> Result<(), String> {
        let (password, file) = match assigned.trim_end_matches("-file") {
            "requirepass" => (&mut self.requirepass, &mut self.requirepass_file),
            "masterauth" => (&mut self.masterauth, &mut self.masterauth_file),
            "cluster-secret" => (&mut self.cluster_secret, &mut self.cluster_secret_file),
            _ => return Ok(()),
        };
        match file {
            Some(file) if assigned.ends_with("-file") => *password = Some(read_password(&self.dir.join(file))?),
            _ => *file = None,
        }
        Ok(())
    }
}

fn read_password(path: &Path) -> Result<Secret, String> {
    let mut content = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PASSWORD_FILE_BYTES + 1).read_to_end(&mut content))
        .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    if content.len() as u64 > MAX_PASSWORD_FILE_BYTES {
        return Err(format!("{} is longer than {MAX_PASSWORD_FILE_BYTES} bytes", path.display()));
    }
    let password = content.strip_suffix(b"\r\n").or(content.strip_suffix(b"\n")).unwrap_or(&content);
    if password.is_empty() {
        return Err(format!("{} is empty, which would mean no password", path.display()));
    }
    Ok(Secret::from(password))
}

/// Builds one `Setting` from a table row and the two closures that reach its value.
macro_rules! row {
    ($field:ident: $type:ty = $default:literal, $kind:expr, $flags:expr, [$($alias:literal)?],
     $support:expr, $about:expr, $write:expr, $read:expr) => {
        Setting {
            name: stringify!($field).replace('_', "-"),
            alias: [$($alias)?].first().copied(),
            default: $default,
            flags: $flags,
            support: $support,
            about: $about,
            accepts: Kind::<$type>::accepts(&$kind),
            many_words: Kind::<$type>::many_words(&$kind),
            write: $write,
            read: $read,
        }
    };
}
pub(crate) use row;
