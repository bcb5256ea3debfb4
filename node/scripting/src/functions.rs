//! The libraries of `FUNCTION LOAD`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use slotwise_protocol::resp::Reply;

use crate::flags::{ScriptFlags, Shebang};
use crate::host::{Invocation, Outcome};
use crate::register::checked_name;
use crate::runtime::{Runtime, Style};
use crate::vm::Handle;

/// A registered function. It can be run until the libraries next change.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: Arc<str>,
    pub description: Option<Arc<[u8]>>,
    pub flags: ScriptFlags,
    pub(crate) code: Handle,
}

#[derive(Clone, Debug)]
pub struct Library {
    pub name: Arc<str>,
    pub source: Arc<[u8]>,
    pub functions: Vec<Function>,
}

/// What becomes of the libraries that are there when others come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restore {
    /// They stay, and one of the same name is an error.
    Append,
    /// Those of the same name go.
    Replace,
    /// They all go.
    Flush,
}

/// What a library's own code may take while it loads.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub time: Duration,
    /// Bounds the interpreter's memory.
    pub memory: usize,
}

/// The libraries and their interpreter, which starts when the first library comes.
#[derive(Default)]
pub struct Functions {
    runtime: Option<Runtime>,
    libraries: BTreeMap<Arc<str>, Library>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Function>,
}

impl Functions {
    /// Adds all these libraries and returns their names, or changes nothing. Each has the whole allowance.
    pub fn load<'s>(
        &mut self,
        sources: impl IntoIterator<Item = &'s [u8]>,
        policy: Restore,
        allowance: Option<Allowance>,
    ) -> Result<Vec<Arc<str>>, String> {
        let mut new = BTreeMap::new();
        let built = sources.into_iter().try_for_each(|source| {
            let (name, code) = read_header(source)?;
            if new.contains_key(&name) || (policy == Restore::Append && self.libraries.contains_key(&name)) {
                return Err(format!("ERR Library '{name}' already exists"));
            }
            let functions = self.register(code, allowance)?;
            new.insert(name.clone(), Library { name, source: source.into(), functions });
            Ok(())
        });
        let displaces = |name: &Arc<str>| policy == Restore::Flush || new.contains_key(name);
        if let Err(problem) = built.and_then(|()| self.check_names(&new, displaces)) {
            new.values().for_each(|library| self.release(library));
            return Err(problem);
        }
        for name in self.libraries.keys().filter(|name| displaces(name)).cloned().collect::<Vec<_>>() {
            self.delete(name.as_bytes());
        }
        let names = new.keys().cloned().collect();
        let functions = new.values().flat_map(|library| &library.functions);
        self.functions.extend(functions.map(|function| (key(&function.name), function.clone())));
        self.libraries.extend(new);
        Ok(names)
    }

    fn register(&mut self, code: &[u8], allowance: Option<Allowance>) -> Result<Vec<Function>, String> {
        let runtime = self.runtime.get_or_insert_with(|| Runtime::new(Style::Function));
        let code = (runtime.compile(code, c"@user_function"))
            .map_err(|fault| format!("ERR Error compiling function: {}", fault.text()))?;
        let registered = runtime.register(code, allowance);
        runtime.release(code);
        match registered {
            Ok(functions) if functions.is_empty() => Err("ERR No functions registered".into()),
            Ok(functions) => Ok(functions),
            Err(fault) => Err(format!("ERR Error registering functions: {}", fault.text())),
        }
    }

    /// No two of the libraries that would be left may have a function of the same name.
    fn check_names(
        &self,
        new: &BTreeMap<Arc<str>, Library>,
        displaces: impl Fn(&Arc<str>) -> bool,
    ) -> Result<(), String> {
        let staying = self.libraries.values().filter(|library| !displaces(&library.name));
        let mut seen = foldhash::HashSet::default();
        let mut all = staying.chain(new.values()).flat_map(|library| &library.functions);
        let repeated = all.find(|function| !seen.insert(key(&function.name)));
        repeated.map_or(Ok(()), |function| Err(format!("ERR Function {} already exists", function.name)))
    }

    fn release(&mut self, library: &Library) {
        if let Some(runtime) = &mut self.runtime {
            library.functions.iter().for_each(|function| runtime.release(function.code));
        }
    }

    /// Says whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let Some(library) = std::str::from_utf8(name).ok().and_then(|name| self.libraries.remove(name)) else {
            return false;
        };
        for function in &library.functions {
            self.functions.remove(&key(&function.name));
        }
        self.release(&library);
        true
    }

    /// In the order of their names.
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    pub fn find(&self, name: &[u8]) -> Option<&Function> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))
    }

    pub fn run(&mut self, function: &Function, invocation: Invocation, reply: &mut Reply) -> Outcome {
        let runtime = self.runtime.get_or_insert_with(|| Runtime::new(Style::Function));
        runtime.run(function.code, &function.name, invocation, reply)
    }

    pub fn interpreter_bytes(&self) -> usize {
        self.runtime.as_ref().map_or(0, Runtime::memory)
    }
}

fn key(name: &str) -> Vec<u8> {
    name.as_bytes().to_ascii_lowercase()
}

/// A library's name, from `#!lua name=...`, and its code.
fn read_header(source: &[u8]) -> Result<(Arc<str>, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Err("ERR Missing library metadata".into());
    }
    let shebang = Shebang::parse(source).ok_or("ERR Invalid library metadata")?;
    let mut name = None;
    for option in &shebang.options {
        let Some((_, given)) = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(format!("ERR Invalid metadata value given: {}", option.escape_ascii()));
        };
        if name.replace(given).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name =
        checked_name(name.ok_or("ERR Library name was not given")?).map_err(|problem| format!("ERR {problem}"))?;
    if !shebang.engine.eq_ignore_ascii_case(b"lua") {
        return Err(format!("ERR Engine '{}' not found", shebang.engine.escape_ascii()));
    }
    Ok((name, shebang.code))
}
