//! The scripts of `EVAL` and `SCRIPT LOAD`, by digest.

use std::sync::Arc;

use foldhash::HashMap;
use slotwise_protocol::resp::Reply;

use crate::flags::{ScriptFlags, script_flags};
use crate::host::{Invocation, Outcome};
use crate::runtime::{Runtime, Style};
use crate::vm::Handle;

/// How many scripts that only `EVAL` has brought are kept. Some programs make a new one for each call.
const MAX_UNPINNED: usize = 500;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let sum = sha1_smol::Sha1::from(bytes).digest().bytes();
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(sum[at / 2] >> (4 - at % 2 * 4)) & 15]))
    }

    /// Reads one in either case. A word of the right length that is no digest just names no script.
    pub fn parse(word: &[u8]) -> Option<Self> {
        let mut digits = <[u8; 40]>::try_from(word).ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// A compiled script. It can be run until the cache next changes.
#[derive(Clone, Copy, Debug)]
pub struct Script {
    pub digest: Digest,
    /// `None` without a `#!` line.
    pub flags: Option<ScriptFlags>,
    code: Handle,
}

struct Cached {
    script: Script,
    source: Arc<[u8]>,
    last_used: u64,
}

/// The cache and its interpreter, which starts when the first script comes.
#[derive(Default)]
pub struct Scripts {
    runtime: Option<Runtime>,
    cached: HashMap<Digest, Cached>,
    /// Spares `EVAL` the SHA-1 of a script that it has seen.
    digests: HashMap<Arc<[u8]>, Digest>,
    unpinned: Vec<Digest>,
    clock: u64,
    source_bytes: usize,
    evicted: u64,
}

impl Scripts {
    /// Finds or compiles a script for `EVAL`. It may be evicted later.
    pub fn prepare(&mut self, source: &[u8]) -> Result<Script, String> {
        if let Some(script) = self.digests.get(source).copied().and_then(|digest| self.find(digest)) {
            return Ok(script);
        }
        let script = self.add(source)?;
        if self.unpinned.len() >= MAX_UNPINNED {
            self.evict_oldest();
        }
        self.unpinned.push(script.digest);
        Ok(script)
    }

    /// Compiles a script for `SCRIPT LOAD`. It stays until the cache is flushed.
    pub fn load(&mut self, source: &[u8]) -> Result<Digest, String> {
        let Some(&digest) = self.digests.get(source) else { return Ok(self.add(source)?.digest) };
        self.unpinned.retain(|other| *other != digest);
        Ok(digest)
    }

    fn add(&mut self, source: &[u8]) -> Result<Script, String> {
        let (flags, code) = script_flags(source)?;
        let digest = Digest::of(source);
        if self.cached.contains_key(&digest) {
            return Err("ERR Another script has the same SHA-1".into());
        }
        let code = (self.runtime.get_or_insert_with(|| Runtime::new(Style::Script)).compile(code, c"@user_script"))
            .map_err(|fault| format!("ERR Error compiling script (new function): {}", fault.text()))?;
        let (script, source) = (Script { digest, flags, code }, Arc::<[u8]>::from(source));
        self.clock += 1;
        self.source_bytes += source.len();
        self.digests.insert(source.clone(), digest);
        self.cached.insert(digest, Cached { script, source, last_used: self.clock });
        Ok(script)
    }

    pub fn find(&mut self, digest: Digest) -> Option<Script> {
        let cached = self.cached.get_mut(&digest)?;
        self.clock += 1;
        cached.last_used = self.clock;
        Some(cached.script)
    }

    pub fn source(&self, digest: Digest) -> Option<&[u8]> {
        self.cached.get(&digest).map(|cached| &*cached.source)
    }

    pub fn run(&mut self, script: Script, invocation: Invocation, reply: &mut Reply) -> Outcome {
        let runtime = self.runtime.get_or_insert_with(|| Runtime::new(Style::Script));
        runtime.run(script.code, script.digest.as_str(), invocation, reply)
    }

    fn evict_oldest(&mut self) {
        let age = |at: &usize| self.cached.get(&self.unpinned[*at]).map(|cached| cached.last_used);
        let Some(oldest) = (0..self.unpinned.len()).min_by_key(age) else { return };
        if let (Some(cached), Some(runtime)) =
            (self.cached.remove(&self.unpinned.swap_remove(oldest)), &mut self.runtime)
        {
            runtime.release(cached.script.code);
            self.digests.remove(&cached.source);
            self.source_bytes -= cached.source.len();
            self.evicted += 1;
        }
    }

    /// Forgets every script, and the interpreter.
    pub fn flush(&mut self) {
        *self = Self { evicted: self.evicted, ..Self::default() };
    }

    pub fn count(&self) -> usize {
        self.cached.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.runtime.as_ref().map_or(0, Runtime::memory)
    }

    /// How many scripts have been evicted since this was last asked.
    pub fn take_evicted(&mut self) -> u64 {
        std::mem::take(&mut self.evicted)
    }
}
