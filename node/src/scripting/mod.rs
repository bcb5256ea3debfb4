//! Scripts and functions. One runs at a time, under the spanning lock, and its effects are logged as one transaction.

mod busy;
mod eval;
mod function;
mod run;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Result};
use slotwise_scripting::{Digest, Functions, Library, Restore, ScriptFlags, Scripts, script_flags};

use self::busy::Overrun;
pub use self::busy::refusal as busy_refusal;
use crate::call::{Call, Scope};
use crate::table::{Command, Row};

pub fn commands() -> Vec<Command> {
    eval::commands().into_iter().chain(function::commands()).collect()
}

#[derive(Default)]
pub struct Scripting {
    /// These two are taken only under the spanning lock, so nobody waits for them.
    scripts: Mutex<Scripts>,
    functions: Mutex<Functions>,
    /// The libraries, for those who cannot wait for a running function.
    libraries: ArcSwap<Vec<Library>>,
    overrun: Mutex<Option<Overrun>>,
    pub figures: Figures,
}

/// What `INFO` shows, which a script may itself call.
#[derive(Debug, Default)]
pub struct Figures {
    pub scripts: AtomicUsize,
    pub script_bytes: AtomicUsize,
    pub script_interpreter_bytes: AtomicUsize,
    pub function_interpreter_bytes: AtomicUsize,
    pub evicted_scripts: AtomicU64,
}

impl Scripting {
    /// They change only under the spanning lock, so its holder sees them as they are at the end of the log.
    pub fn libraries(&self) -> Arc<Vec<Library>> {
        self.libraries.load_full()
    }

    /// What both interpreters hold, and the sources of their scripts and libraries.
    pub fn memory(&self) -> usize {
        let Figures { script_interpreter_bytes, function_interpreter_bytes, script_bytes, .. } = &self.figures;
        let counted = [script_interpreter_bytes, function_interpreter_bytes, script_bytes].map(|it| it.load(Relaxed));
        counted.into_iter().chain(self.libraries().iter().map(|library| library.source.len())).sum()
    }

    /// The source of each library, for a snapshot.
    pub fn library_sources(&self) -> Vec<Vec<u8>> {
        self.libraries().iter().map(|library| library.source.to_vec()).collect()
    }

    /// Takes in the libraries of a snapshot, or changes nothing. The caller spans, or nothing else runs.
    pub fn restore_libraries(&self, sources: &[Vec<u8>], policy: Restore) -> Result {
        self.change_libraries(|functions| {
            Ok(functions.load(sources.iter().map(Vec::as_slice), policy, None).map(drop)?)
        })
    }

    fn change_libraries<R>(&self, change: impl FnOnce(&mut Functions) -> R) -> R {
        self.with_functions(|functions| {
            let result = change(functions);
            self.libraries.store(Arc::new(functions.libraries().cloned().collect()));
            result
        })
    }

    fn with_functions<R>(&self, work: impl FnOnce(&mut Functions) -> R) -> R {
        let mut functions = self.functions.lock();
        let result = work(&mut functions);
        self.figures.function_interpreter_bytes.store(functions.interpreter_bytes(), Relaxed);
        result
    }

    fn with_scripts<R>(&self, work: impl FnOnce(&mut Scripts) -> R) -> R {
        let (mut scripts, figures) = (self.scripts.lock(), &self.figures);
        let result = work(&mut scripts);
        figures.scripts.store(scripts.count(), Relaxed);
        figures.script_bytes.store(scripts.source_bytes(), Relaxed);
        figures.script_interpreter_bytes.store(scripts.interpreter_bytes(), Relaxed);
        if let evicted @ 1.. = scripts.take_evicted() {
            figures.evicted_scripts.fetch_add(evicted, Relaxed);
        }
        result
    }
}

/// The flags by which a request to run a script is admitted: its command's, changed by what the script declares.
/// The scope of a script that declares keys of any slot is widened.
pub fn admission_flags(call: &mut Call, row: &Row, args: &Args, scope: &mut Scope) -> Flags {
    let scripting = &call.server.scripting;
    let declared = match row.spec.name {
        "eval" | "eval_ro" => script_flags(args[1]).ok().and_then(|(flags, _)| flags),
        _ if !call.lock(Scope { spans: true, ..Scope::default() }) => None,
        "fcall" | "fcall_ro" => scripting.functions.lock().find(args[1]).map(|function| function.flags),
        _ => Digest::parse(args[1]).and_then(|digest| scripting.scripts.lock().find(digest)?.flags),
    };
    scope.any_slot |= declared.is_some_and(|declared| declared.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
    declared.map_or(row.spec.flags - Flags::STALE, |declared| {
        (row.spec.flags - Flags::STALE - Flags::MAY_REPLICATE) | demands(declared)
    })
}

/// What a script that declares these flags asks of the node, as the flags of a command.
fn demands(declared: ScriptFlags) -> Flags {
    let mut flags = Flags::empty();
    flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
    flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
    flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
    flags
}

/// Whether a word is one of the two ways to flush, which are the same here.
fn is_flush_mode(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"sync") || word.eq_ignore_ascii_case(b"async")
}
