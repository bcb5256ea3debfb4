//! Reading `redis.conf` and the files that it includes.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use slotwise_protocol::words;

use crate::kind::{Words, text};
use crate::{Config, Flags, Secret, Setting};

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_INCLUDED_FILES: usize = 4096;
const DIRECTIVES: [&str; 3] = ["include", "user", "rename-command"];

/// Where a setting was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub source: String,
    pub line: Option<usize>,
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(out, ", line {line}"))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct LoadError {
    pub origin: Origin,
    pub cause: String,
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.origin, self.cause)
    }
}

impl std::error::Error for LoadError {}

impl Origin {
    pub(crate) fn whole(source: impl ToString) -> Self {
        Self { source: source.to_string(), line: None }
    }

    pub fn error(&self, cause: impl ToString) -> LoadError {
        LoadError { origin: self.clone(), cause: cause.to_string() }
    }
}

/// A `user` line, whose rules are for the ACLs to judge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UserLine {
    pub origin: Origin,
    pub name: Vec<u8>,
    pub rules: Vec<Secret>,
}

/// A `rename-command` line, in lower case. No new name means that the command is removed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rename {
    pub origin: Origin,
    pub from: String,
    pub to: Option<String>,
}

/// Reads a file of bounded size as any editor may have saved it, and returns it without a byte-order mark, not in
/// UTF-16, and with `\n` line ends.
pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
    let mut content = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut content)?;
    if content.len() as u64 > MAX_FILE_BYTES {
        return Err(invalid(format!("it is longer than {MAX_FILE_BYTES} bytes")));
    }
    let from_utf16 = |content: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = content.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| rest.is_empty()).map(String::into_bytes).ok_or_else(|| invalid("broken UTF-16".into()))
    };
    let mut content = match &content[..] {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => content,
    };
    if content.contains(&0) {
        return Err(invalid("it holds NUL bytes; save it as UTF-8 text".into()));
    }
    let line_end = if content.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines: Vec<_> =
        content.split(|byte| *byte == line_end).map(|line| line.strip_suffix(b"\r").unwrap_or(line)).collect();
    content = lines.join(&b'\n');
    Ok(content)
}

/// The words of a line: none for a comment, `None` for unbalanced quotes.
pub(crate) fn words_of(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    if line.trim_ascii().starts_with(b"#") { Some(Vec::new()) } else { words::split(line.trim_ascii()) }
}

/// Applies files and options in order, each over those before it.
#[derive(Default)]
pub(crate) struct Loader {
    pub config: Config,
    depth: usize,
    included_files: usize,
    seen_save: bool,
}

impl Loader {
    pub fn file(&mut self, path: &Path) -> Result<(), LoadError> {
        self.stream(&path.display().to_string(), File::open(path))
    }

    pub fn stream(&mut self, source: &str, input: io::Result<impl Read>) -> Result<(), LoadError> {
        let content = input.and_then(read_text);
        let content = content.map_err(|cause| Origin::whole(source).error(format!("cannot read it: {cause}")))?;
        for (line, number) in content.split(|byte| *byte == b'\n').zip(1..) {
            let origin = Origin { source: source.into(), line: Some(number) };
            let words = words_of(line).ok_or_else(|| origin.error("Unbalanced quotes in configuration line"))?;
            self.line(&origin, &words)?;
        }
        Ok(())
    }

    pub fn line(&mut self, origin: &Origin, words: &Words) -> Result<(), LoadError> {
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let outcome = match (name.as_str(), values) {
            ("include", [pattern]) => return self.include(origin, pattern),
            ("user", [user, rules @ ..]) => self.user(origin, user, rules),
            ("rename-command", [from, to]) => self.rename(origin, from, to),
            ("loadmodule", _) => Err("loadmodule is not supported: the node has no modules".into()),
            ("sentinel", _) => Err(
                "sentinel is not supported: the node monitors no others, and sentinel-port serves Sentinel's clients"
                    .into(),
            ),
            (name, _) if DIRECTIVES.contains(&name) => Err(format!("'{name}': wrong number of arguments")),
            (name, _) => match Setting::find(name.as_bytes()) {
                Some(setting) => self.setting(setting, values).map_err(|cause| explain(name, setting, values, &cause)),
                None => Err(unknown(name)),
            },
        };
        outcome.map_err(|cause| origin.error(cause))
    }

    fn setting(&mut self, setting: &'static Setting, values: &Words) -> Result<(), String> {
        self.note_included(&setting.name);
        let earlier_rules = self.config.save.clone();
        setting.assign(&mut self.config, values)?;
        // The first `save` line replaces the default and the others add to it, but `save ""` drops all before it.
        if setting.name == "save" && std::mem::replace(&mut self.seen_save, true) && !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier_rules);
        }
        Ok(())
    }

    fn note_included(&mut self, name: &'static str) {
        if self.depth > 0 {
            self.config.remembered.included.insert(name);
        }
    }

    fn user(&mut self, origin: &Origin, name: &[u8], rules: &Words) -> Result<(), String> {
        self.note_included("user");
        let users = &mut self.config.users;
        // CONFIG REWRITE repeats the users of included files in the main one, so another file may declare one anew.
        if let Some(at) = users.iter().position(|user| user.name == name)
            && users.remove(at).origin.source == origin.source
        {
            return Err(format!("Duplicate user found: '{}' can only be defined once", name.escape_ascii()));
        }
        let rules = rules.iter().map(|rule| Secret::from(&rule[..])).collect();
        users.push(UserLine { origin: origin.clone(), name: name.to_vec(), rules });
        Ok(())
    }

    fn rename(&mut self, origin: &Origin, from: &[u8], to: &[u8]) -> Result<(), String> {
        let to = Some(text(to)?.to_ascii_lowercase()).filter(|to| !to.is_empty());
        self.config.renamed_commands.push(Rename {
            origin: origin.clone(),
            from: text(from)?.to_ascii_lowercase(),
            to,
        });
        Ok(())
    }

    fn include(&mut self, origin: &Origin, pattern: &[u8]) -> Result<(), LoadError> {
        if self.depth == MAX_INCLUDE_DEPTH {
            return Err(
                origin.error(format!("includes nest deeper than {MAX_INCLUDE_DEPTH}; does a file include itself?"))
            );
        }
        let paths = match str::from_utf8(pattern) {
            Ok(pattern) if pattern.contains(['*', '?', '[']) => {
                let start = glob::Pattern::escape(&self.config.dir.to_string_lossy());
                let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
                let found = glob::glob_with(&Path::new(&start).join(pattern).to_string_lossy(), options);
                let found = found.map_err(|cause| origin.error(format!("bad include pattern: {}", cause.msg)))?;
                found.collect::<Result<_, _>>().map_err(|cause| origin.error(cause))?
            }
            _ => vec![self.config.path(OsStr::from_bytes(pattern))],
        };
        self.included_files += paths.len();
        if self.included_files > MAX_INCLUDED_FILES {
            return Err(origin.error(format!("more than {MAX_INCLUDED_FILES} files are included")));
        }
        self.depth += 1;
        for path in paths {
            let failed = |cause| origin.error(format!("cannot include {}: {cause}", path.display()));
            self.stream(&path.display().to_string(), Ok(File::open(&path).map_err(failed)?))?;
        }
        self.depth -= 1;
        Ok(())
    }

    /// Checks what no single line can show.
    pub fn finish(self) -> Result<Config, LoadError> {
        let config = self.config;
        if config.cluster_enabled && config.replicaof.is_some() {
            return Err(Origin::whole("the settings").error("replicaof directive not allowed in cluster mode"));
        } else if let Some(cause) = config.write_ack_refusal() {
            return Err(Origin::whole("the settings").error(cause));
        }
        match config.users.first() {
            Some(user) if config.aclfile.is_some() => {
                Err(user.origin.error("users are declared here and in aclfile; keep them in one place"))
            }
            _ => Ok(config),
        }
    }
}

fn explain(name: &str, setting: &Setting, values: &Words, cause: &str) -> String {
    let mut line = name.to_owned();
    if !setting.flags.contains(Flags::SECRET) {
        values.iter().for_each(|value| line += &format!(" {}", value.escape_ascii()));
    }
    let has_comment = values.iter().skip(1).any(|value| value.starts_with(b"#"));
    format!("'{line}': {cause}{}", if has_comment { " (a comment needs a line of its own)" } else { "" })
}

fn unknown(name: &str) -> String {
    // What follows a `=`, a `:` or a no-break space is a value, and may be a password.
    let is_separator = |letter: &char| "=:".contains(*letter) || letter.is_whitespace();
    let stem: String = name.chars().take_while(|letter| !is_separator(letter)).take(64).collect();
    if stem != name && (Setting::find(stem.as_bytes()).is_some() || DIRECTIVES.contains(&stem.as_str())) {
        return format!("'{stem}' must be followed by a plain space and its value");
    }
    let known = Setting::all().iter().flat_map(Setting::names).chain(DIRECTIVES);
    let nearest = known.min_by_key(|known| strsim::osa_distance(known, &stem)).unwrap_or_default();
    format!("unknown setting '{}'; the nearest name is '{nearest}'", stem.escape_default())
}
