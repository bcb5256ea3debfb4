//! The command line, which is that of `redis-server`.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::Config;
use crate::file::{LoadError, Loader, Origin, words_of};

pub const USAGE: &str = "\
Usage: slotwise-node [/path/to/redis.conf] [--name value ...] [-]
       slotwise-node --version | --help

Settings are read from the file, then from standard input if - is given, then from the options.
Every setting of the file is an option too. docs/settings.md lists them.

Examples:
       slotwise-node --port 7000 --cluster-enabled yes
       slotwise-node /etc/redis/redis.conf --loglevel verbose
       echo 'maxmemory 128mb' | slotwise-node -
";

/// What a command line asks for.
#[derive(Debug)]
pub enum Invocation {
    Run(Box<Config>),
    Version,
    Help,
}

impl Invocation {
    /// The arguments come without the program's name.
    pub fn parse(arguments: impl IntoIterator<Item = OsString>, stdin: impl Read) -> Result<Self, LoadError> {
        let arguments: Vec<_> = arguments.into_iter().map(OsString::into_vec).collect();
        let mut rest = &arguments[..];
        let mut loader = Loader::default();
        match rest.first().map(Vec::as_slice) {
            Some(b"-v" | b"--version") => return Ok(Self::Version),
            Some(b"-h" | b"--help") => return Ok(Self::Help),
            Some(file) if !file.starts_with(b"-") => {
                let path = loader.config.path(OsStr::from_bytes(file));
                loader.file(&path)?;
                loader.config.file = Some(path);
                rest = &rest[1..];
            }
            _ => {}
        }
        let dash = [b"-".to_vec()];
        if let Some(others) = rest.strip_prefix(&dash).or(rest.strip_suffix(&dash)) {
            loader.stream("standard input", Ok(stdin))?;
            rest = others;
        }
        let origin = Origin::whole("the command line");
        for line in options(rest).map_err(|cause| origin.error(cause))? {
            loader.line(&origin, &line)?;
        }
        Ok(Self::Run(Box::new(loader.finish()?)))
    }
}

/// Turns each `--name value ...` into the words of a line.
fn options(arguments: &[Vec<u8>]) -> Result<Vec<Vec<Vec<u8>>>, String> {
    let is_bare_save = |line: &[Vec<u8>]| matches!(line, [name] if name.eq_ignore_ascii_case(b"save"));
    let mut lines: Vec<Vec<Vec<u8>>> = Vec::new();
    for argument in arguments {
        // The word after a name is its value even if it starts with `--`. Only `--save` may stand alone.
        let wants_value = lines.last().is_some_and(|line| line.len() == 1 && !is_bare_save(line));
        match (argument.strip_prefix(b"--").filter(|_| !wants_value), lines.last_mut()) {
            (Some(option), _) => {
                let line = words_of(option).ok_or("Unbalanced quotes in an option")?;
                lines.push(Some(line).filter(|line| !line.is_empty()).ok_or("an option needs a name after --")?);
            }
            (None, Some(line)) => line.push(argument.clone()),
            // Redis reads what follows the file as one more line of it.
            (None, None) if !argument.starts_with(b"-") => lines.push(vec![argument.clone()]),
            (None, None) => return Err(format!("'{}' is not an option; try --help", argument.escape_ascii())),
        }
    }
    Ok(lines)
}
