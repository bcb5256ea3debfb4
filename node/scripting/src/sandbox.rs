//! Sets up an interpreter: the Rust half of `sandbox.lua`, and guards for the unsafe corners of Lua's library.

use std::ffi::CString;

use crate::context::{Anchors, Context, Stop};
use crate::vm::{Call, Fault, Native, Result, Slot, Stack, Value, Vm};
use crate::{api, libs, register};

const SANDBOX: &str = "=sandbox";

/// How many repetitions and captures a pattern may have. Lua's matcher recurses for each, with no bound of its own.
const MAX_PATTERN_ITEMS: usize = 5000;

/// Lua computes the length of a range in an `int`, which bounds beyond this could overflow.
const MAX_UNPACK_BOUND: u64 = 1 << 30;

/// A library (or `_G`), a function in it, and its guard.
const GUARDS: [(&str, &str, Native); 13] = [
    ("_G", "collectgarbage", note_tuning),
    ("_G", "next", next),
    ("_G", "rawget", rawget),
    ("_G", "rawset", refuse_read_only),
    ("_G", "setmetatable", refuse_read_only),
    ("_G", "unpack", bound_range),
    ("coroutine", "resume", resume),
    ("string", "find", bound_search),
    ("string", "gfind", bound_pattern),
    ("string", "gmatch", bound_pattern),
    ("string", "gsub", bound_pattern),
    ("string", "match", bound_pattern),
    ("table", "insert", refuse_read_only),
];

pub fn install(vm: &mut Vm, context: &mut Context, for_functions: bool) -> Result<Anchors> {
    let mut stack = vm.stack();
    if !stack.compile(include_bytes!("sandbox.lua"), c"=sandbox")? {
        return Err("the sandbox does not compile".into());
    }
    let natives = push_natives(&mut stack)?;
    let globals = stack.push_globals()?;
    stack.push_field(globals, "next")?;
    let plain_next = stack.keep();
    install_guards(&mut stack, globals)?;
    stack.truncate(natives);
    stack.push_kept(plain_next)?;
    stack.push(Value::Boolean(for_functions))?;

    let (succeeded, mut stack) = vm.call(context, 5);
    if !succeeded {
        return Err(format!("the sandbox failed: {:?}", stack.last()).into());
    }
    let [lookup, loading_globals, globals, next, contents] = std::array::from_fn(|_| stack.keep());
    Ok(Anchors { contents, plain_next, next, globals, loading_globals, lookup })
}

fn push_natives(stack: &mut Stack) -> Result<Slot> {
    let natives = libs::push_library(stack, &[("loadstring", loadstring), ("pairs", pairs), ("stopped", stopped)])?;
    type Push = fn(&mut Stack) -> Result<Slot>;
    let libraries: [(&str, Push); 7] = [
        ("bit", libs::push_bit),
        ("cjson", libs::push_cjson),
        ("cmsgpack", libs::push_cmsgpack),
        ("random", libs::push_random),
        ("redis", api::push_api),
        ("registering", register::push_api),
        ("struct", libs::push_struct),
    ];
    for (name, push) in libraries {
        stack.push_bytes(name)?;
        push(stack)?;
        stack.set(natives)?;
    }
    Ok(natives)
}

fn install_guards(stack: &mut Stack, globals: Slot) -> Result {
    for (library, name, guard) in GUARDS {
        stack.push_field(globals, library)?;
        let library = stack.top();
        stack.push_bytes(name)?;
        stack.push_field(library, name)?;
        stack.guard(guard);
        stack.set(library)?;
        stack.pop();
    }
    Ok(())
}

/// The error handler: notes the innermost line of the user's code, and passes the error on.
pub fn locate_error(call: &mut Call) -> Result {
    let frames = (1..).map_while(|level| call.stack.frame(level));
    let mut places = frames.filter(|frame| frame.source != SANDBOX).filter_map(|frame| Some((frame.line?, frame)));
    call.context.failed_at = places.next().map(|(line, frame)| {
        format!("{}:{line}", if frame.source.starts_with('@') { frame.source } else { frame.short_source })
    });
    call.stack.push_copy(call.args.slot(1))
}

/// If the first argument is a read-only table, pushes the one that holds its contents.
#[inline]
fn push_contents(call: &mut Call) -> Result<Option<Slot>> {
    let (table, below) = (call.args.slot(1), call.stack.top());
    if !call.stack.has_metatable(table) {
        return Ok(None);
    }
    let contents = call.stack.push_kept(call.context.lasting.anchors.contents)?;
    call.stack.push_copy(table)?;
    if call.stack.look_up(contents) == Value::Table {
        return Ok(Some(call.stack.top()));
    }
    call.stack.truncate(below);
    Ok(None)
}

fn refuse_read_only(call: &mut Call) -> Result {
    push_contents(call)?.map_or(Ok(()), |_| Err("Attempt to modify a readonly table".into()))
}

fn rawget(call: &mut Call) -> Result {
    let Some(contents) = push_contents(call)? else { return Ok(()) };
    call.stack.push_copy(call.args.slot(2))?;
    call.stack.look_up(contents);
    call.stack.retain_last(1);
    Ok(())
}

/// Walks a read-only table from its start for each step, which is cheap: they are all small.
fn next(call: &mut Call) -> Result {
    let Some(contents) = push_contents(call)? else { return Ok(()) };
    let previous = call.args.get(2);
    let (mut passed, mut following) = (previous == Value::Nil, None);
    call.stack.each_pair(contents, |stack, key, _| {
        if let (true, None, Value::String(name)) = (passed, &following, stack.get(key)) {
            following = Some(name.to_vec());
        }
        passed |= stack.get(key) == previous;
        Ok(())
    })?;
    for _ in 0..2 {
        call.stack.push(following.as_deref().map_or(Value::Nil, Value::String))?;
    }
    call.stack.look_up(contents);
    call.stack.retain_last(2);
    Ok(())
}

fn pairs(call: &mut Call) -> Result {
    if call.args.get(1) != Value::Table {
        return Err(call.args.mismatch(1, "table"));
    }
    let (table, anchors) = (call.args.slot(1), &call.context.lasting.anchors);
    call.stack.push_kept(if call.stack.has_metatable(table) { anchors.next } else { anchors.plain_next })?;
    call.stack.push_copy(table)?;
    call.stack.push(Value::Nil)
}

fn loadstring(call: &mut Call) -> Result {
    let source = call.args.text(1)?;
    let name = if call.args.get(2) == Value::Nil { source.clone() } else { call.args.text(2)? };
    let name = CString::new(name.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default();
    call.stack.push(Value::Nil)?;
    if call.stack.compile(&source, &name)? {
        call.stack.retain_last(1);
    }
    Ok(())
}

fn stopped(call: &mut Call) -> Result {
    call.stack.push(Value::Boolean(call.context.stopped.is_some()))
}

/// Each coroutine counts its own instructions, so a script made of short ones would never meet the hook.
fn resume(call: &mut Call) -> Result {
    if call.stack.afford(0).is_err() {
        call.context.stopped.get_or_insert(Stop::Memory);
    }
    if call.context.should_stop() {
        return Err("the script was stopped".into());
    }
    call.stack.reserve_in_coroutine(call.args.slot(1), call.args.count());
    Ok(())
}

fn note_tuning(call: &mut Call) -> Result {
    call.context.tuned_collector |= matches!(call.args.get(1), Value::String(option) if option.starts_with(b"s"));
    Ok(())
}

fn bound_range(call: &mut Call) -> Result {
    if call.args.count() < 2 || call.args.get(1) != Value::Table {
        return Ok(());
    }
    let length = call.stack.length(call.args.slot(1)) as i64;
    let bounds = [call.args.integer_or(2, 1)?, call.args.integer_or(3, length)?];
    if bounds.iter().any(|bound| bound.unsigned_abs() >= MAX_UNPACK_BOUND) {
        return Err("too many results to unpack".into());
    }
    Ok(())
}

/// `string.find` takes its pattern as plain text if its fourth argument says so.
fn bound_search(call: &mut Call) -> Result {
    if matches!(call.args.get(4), Value::Nil | Value::Boolean(false)) { bound_pattern(call) } else { Ok(()) }
}

fn bound_pattern(call: &mut Call) -> Result {
    match call.args.get(2) {
        Value::String(pattern)
            if pattern.len() > MAX_PATTERN_ITEMS
                && pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_ITEMS =>
        {
            Err(Fault::from("pattern too complex"))
        }
        _ => Ok(()),
    }
}
