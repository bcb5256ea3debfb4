//! An interpreter with its sandbox: compiles code, runs it, and words its errors.

use std::ffi::CStr;
use std::time::Instant;

use slotwise_protocol::resp::{Protocol, Reply};

use crate::context::{Context, Lasting, Stop};
use crate::convert::{add_reply, error_of};
use crate::functions::{Allowance, Function};
use crate::host::{Host, Invocation, Outcome};
use crate::libs::number_text;
use crate::vm::{Fault, Handle, Result, Stack, Value, Vm};
use crate::{MAX_MEMORY, sandbox};

/// Once memory has grown by this much, and has doubled, the garbage is collected when a script ends. Lua itself
/// collects only while scripts run, and the next may be long in coming.
const GARBAGE_WORTH_COLLECTING: usize = 8 << 20;

/// How code gets its keys and arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// In `KEYS` and `ARGV`.
    Script,
    /// As two parameters.
    Function,
}

pub struct Runtime {
    vm: Vm,
    lasting: Lasting,
    style: Style,
    /// The memory in use after the last full collection.
    settled: usize,
}

/// The host of code that has no way to call commands.
struct Unattended {
    deadline: Option<Instant>,
}

impl Host for Unattended {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR Commands cannot be called while a library loads");
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn should_stop(&mut self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

impl Runtime {
    pub fn new(style: Style) -> Self {
        let (mut vm, mut lasting) = (Vm::new(sandbox::locate_error), Lasting::default());
        let mut host = Unattended { deadline: None };
        lasting.anchors =
            sandbox::install(&mut vm, &mut Context::new(&mut lasting, &mut host), style == Style::Function)
                .expect("the sandbox depends on no input");
        vm.collect();
        Self { settled: vm.memory(), vm, lasting, style }
    }

    pub fn memory(&self) -> usize {
        self.vm.memory()
    }

    pub fn compile(&mut self, code: &[u8], name: &CStr) -> Result<Handle> {
        self.vm.set_memory_limit(MAX_MEMORY);
        let mut stack = self.vm.stack();
        if stack.compile(code, name)? { Ok(stack.keep()) } else { Err(plain_text(stack.last()).into()) }
    }

    pub fn release(&mut self, code: Handle) {
        self.vm.stack().release(code);
    }

    /// Runs compiled code, and adds one reply. `name` is for error messages.
    pub fn run(&mut self, code: Handle, name: &str, invocation: Invocation, reply: &mut Reply) -> Outcome {
        let start = reply.len();
        let outcome = self.try_run(code, name, invocation, reply).unwrap_or_else(|fault| {
            reply.truncate(start);
            reply.error(format!("ERR Error running script {name}, {}", fault.text()));
            Outcome::Error
        });
        self.tidy();
        outcome
    }

    fn try_run(&mut self, code: Handle, name: &str, invocation: Invocation, reply: &mut Reply) -> Result<Outcome> {
        self.vm.set_memory_limit(invocation.memory_limit);
        self.vm.ask_before_growing(invocation.may_grow);
        self.lasting.answers.set_protocol(Protocol::Resp2);
        self.lasting.answers.set_ceiling(Some(invocation.memory_limit));
        self.push_call(code, invocation.keys, invocation.args)?;
        let mut context = Context::new(&mut self.lasting, invocation.host);
        let (succeeded, mut stack) = self.vm.call(&mut context, 1);
        let outcome = if succeeded && context.stopped.is_none() {
            add_reply(&mut stack, context.lasting.answers.protocol(), invocation.memory_limit, reply)
        } else {
            failure(&mut stack, &context, "ERR Script killed by user with SCRIPT KILL...").map(|(mut text, outcome)| {
                text.extend(
                    context.failed_at.iter().flat_map(|place| format!(" script: {name}, on {place}.").into_bytes()),
                );
                reply.error(text);
                outcome
            })
        };
        if context.tuned_collector {
            self.vm.reset_collector();
        }
        outcome
    }

    fn push_call(&mut self, code: Handle, keys: &[&[u8]], args: &[&[u8]]) -> Result {
        let mut stack = self.vm.stack();
        stack.push_kept(code)?;
        if self.style == Style::Function {
            return push_list(&mut stack, keys).and_then(|()| push_list(&mut stack, args));
        }
        let globals = stack.push_kept(self.lasting.anchors.globals)?;
        for (name, words) in [("KEYS", keys), ("ARGV", args)] {
            stack.push_bytes(name)?;
            push_list(&mut stack, words)?;
            stack.set(globals)?;
        }
        stack.pop();
        Ok(())
    }

    fn tidy(&mut self) {
        if self.vm.memory() > self.settled.saturating_mul(2) + GARBAGE_WORTH_COLLECTING {
            // Empty lists take the place of the last run's, which may be what is large. If not even they fit, the old
            // stay.
            self.push_call(Handle::default(), &[], &[]).ok();
            self.vm.collect();
            self.settled = self.vm.memory();
        }
    }

    /// Runs a library's code, and returns the functions that it registers.
    pub fn register(&mut self, code: Handle, allowance: Option<Allowance>) -> Result<Vec<Function>> {
        self.expose(self.lasting.anchors.loading_globals)?;
        self.vm.stack().push_kept(code)?;
        // Whatever the library takes, there must be room to put the globals back.
        self.vm.set_memory_limit(allowance.map_or(MAX_MEMORY, |it| it.memory).min(MAX_MEMORY / 2));
        let mut host = Unattended { deadline: allowance.map(|it| Instant::now() + it.time) };
        let mut context = Context { registered: Some(Vec::new()), ..Context::new(&mut self.lasting, &mut host) };
        let (succeeded, mut stack) = self.vm.call(&mut context, 1);
        let failure = (!succeeded).then(|| failure(&mut stack, &context, "ERR FUNCTION LOAD timeout"));
        let functions = context.registered.unwrap_or_default();
        self.vm.set_memory_limit(MAX_MEMORY);
        self.expose(self.lasting.anchors.globals)?;
        self.tidy();
        let Some(failure) = failure else { return Ok(functions) };
        functions.iter().for_each(|function| self.release(function.code));
        Err(Fault::from(String::from_utf8_lossy(&failure?.0).into_owned()))
    }

    /// Chooses the contents of `_G`.
    fn expose(&mut self, globals: Handle) -> Result {
        let mut stack = self.vm.stack();
        let lookup = stack.push_kept(self.lasting.anchors.lookup)?;
        stack.push_bytes("__index")?;
        stack.push_kept(globals)?;
        stack.set(lookup)
    }
}

fn push_list(stack: &mut Stack, words: &[&[u8]]) -> Result {
    let list = stack.push_table(words.len(), 0)?;
    (1..)
        .zip(words)
        .try_for_each(|(position, word)| stack.push_bytes(word).and_then(|()| stack.set_item(list, position)))
}

/// The text of the error that ended a call.
fn failure(stack: &mut Stack, context: &Context, when_stopped: &str) -> Result<(Vec<u8>, Outcome)> {
    let text = match (context.stopped, stack.last()) {
        (Some(Stop::Host), _) => when_stopped.to_owned(),
        (Some(Stop::Memory), _) => format!("ERR {}", Fault::MEMORY.text()),
        (None, Value::Table) => match error_of(stack, stack.top())? {
            Some(error) => return Ok(error),
            None => "ERR unknown error".to_owned(),
        },
        (None, Value::String(text)) => return Ok(([b"ERR ", text].concat(), Outcome::Error)),
        (None, other) => format!("ERR {}", plain_text(other)),
    };
    Ok((text.into_bytes(), Outcome::Error))
}

fn plain_text(value: Value) -> String {
    match value {
        Value::String(text) => String::from_utf8_lossy(text).into_owned(),
        Value::Number(number) => String::from_utf8_lossy(&number_text(number)).into_owned(),
        Value::Boolean(value) => value.to_string(),
        other => other.type_name().to_owned(),
    }
}
