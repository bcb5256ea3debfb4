//! The table that scripts know as `redis` and as `server`.

use slotwise_protocol::number::format_double;
use slotwise_protocol::resp::Protocol;
use smallvec::SmallVec;

use crate::REDIS_VERSION;
use crate::convert::{push_error, push_reply};
use crate::libs::push_library;
use crate::scripts::Digest;
use crate::vm::{Args, Call, Fault, Result, Slot, Stack, Value};

const REPL_AOF: u8 = 1;
const REPL_REPLICA: u8 = 2;

/// The buffer for commands' replies is given back once it has grown beyond this.
const KEPT_ANSWER_BYTES: usize = 64 << 10;

pub fn push_api(stack: &mut Stack) -> Result<Slot> {
    let api = push_library(
        stack,
        &[
            ("acl_check_cmd", acl_check_cmd),
            ("breakpoint", |call| call.stack.push(Value::Boolean(false))),
            ("call", |call| if command(call)? { Ok(()) } else { Err(Fault::Raised) }),
            ("debug", |_| Ok(())),
            ("error_reply", error_reply),
            ("pcall", |call| command(call).map(drop)),
            ("set_repl", set_repl),
            ("setresp", setresp),
            ("sha1hex", sha1hex),
            ("status_reply", status_reply),
        ],
    )?;
    let all = REPL_AOF | REPL_REPLICA;
    for (name, bits) in
        [("NONE", 0), ("AOF", REPL_AOF), ("SLAVE", REPL_REPLICA), ("REPLICA", REPL_REPLICA), ("ALL", all)]
    {
        stack.set_field(api, &format!("REPL_{name}"), Value::Number(bits.into()))?;
    }
    add_log_and_version(stack, api)
}

/// Adds what a library can also use while it loads.
pub fn add_log_and_version(stack: &mut Stack, api: Slot) -> Result<Slot> {
    stack.push_bytes("log")?;
    stack.push_native(log)?;
    stack.set(api)?;
    for (level, name) in (0u8..).zip(["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"]) {
        stack.set_field(api, name, Value::Number(level.into()))?;
    }
    let [major, minor, patch] = REDIS_VERSION;
    stack.set_field(api, "REDIS_VERSION", Value::String(format!("{major}.{minor}.{patch}").as_bytes()))?;
    stack.set_field(api, "REDIS_VERSION_NUM", Value::Number(u32::from_be_bytes([0, major, minor, patch]).into()))?;
    stack.set_field(api, "SERVER_NAME", Value::String(b"slotwise"))?;
    Ok(api)
}

/// Raises an error in the form of an error reply.
pub fn raise<T>(stack: &mut Stack, text: &str) -> Result<T> {
    push_error(stack, format!("ERR {text}").as_bytes(), false)?;
    Err(Fault::Raised)
}

/// Passes on the arguments as the words of a command.
#[inline]
fn with_words<R>(args: Args, work: impl FnOnce(&[&[u8]]) -> R) -> std::result::Result<R, &'static str> {
    let mut digits = SmallVec::<[u8; 64]>::new();
    let mut words = SmallVec::<[&[u8]; 8]>::with_capacity(args.count());
    let mut numbers = SmallVec::<[_; 4]>::new();
    for number in 1..=args.count() {
        match args.get(number) {
            Value::String(word) => words.push(word),
            Value::Number(value) => {
                let start = digits.len();
                match value as i64 {
                    whole if whole as f64 == value && whole.unsigned_abs() < 1 << 62 => {
                        digits.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
                    }
                    _ => digits.extend_from_slice(format_double(value).as_bytes()),
                }
                numbers.push((words.len(), start..digits.len()));
                words.push(&[]);
            }
            _ => return Err("Command arguments must be strings or integers"),
        }
    }
    for (at, range) in numbers {
        words[at] = &digits[range];
    }
    if words.is_empty() { Err("Please specify at least one argument for this call") } else { Ok(work(&words)) }
}

/// Pushes the reply to a command, and says whether that is anything but an error.
fn command(call: &mut Call) -> Result<bool> {
    if call.context.stopped.is_some() {
        return Err("the script was stopped".into());
    }
    let (answers, host) = (&mut call.context.lasting.answers, &mut call.context.host);
    answers.truncate(0);
    if let Err(problem) = with_words(call.args, |words| host.call(words, answers)) {
        return push_error(&mut call.stack, format!("ERR {problem}").as_bytes(), false).map(|()| false);
    }
    let succeeded = !answers.as_bytes().starts_with(b"-");
    if answers.has_overflowed() {
        answers.discard();
        return Err(Fault::MEMORY);
    }
    let pushed = push_reply(&mut call.stack, answers.as_bytes());
    if answers.len() > KEPT_ANSWER_BYTES {
        answers.discard();
    }
    pushed.map(|()| succeeded)
}

fn acl_check_cmd(call: &mut Call) -> Result {
    match with_words(call.args, |words| call.context.host.permits(words)) {
        Ok(Some(permitted)) => call.stack.push(Value::Boolean(permitted)),
        Ok(None) => raise(&mut call.stack, "Invalid command passed to server.acl_check_cmd()"),
        Err(problem) => raise(&mut call.stack, problem),
    }
}

/// Has `push` build a reply from the only argument.
fn reply_from_text(call: &mut Call, push: fn(&mut Stack, &[u8]) -> Result) -> Result {
    match call.args.get(1) {
        Value::String(text) if call.args.count() == 1 => push(&mut call.stack, text),
        _ => push_error(&mut call.stack, b"ERR wrong number or type of arguments", false),
    }
}

fn error_reply(call: &mut Call) -> Result {
    reply_from_text(call, |stack, text| {
        let mut text = text.strip_prefix(b"-").unwrap_or(text);
        while let [rest @ .., b'\r' | b'\n'] = text {
            text = rest;
        }
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        push_error(stack, &[code, text].concat(), false)
    })
}

fn status_reply(call: &mut Call) -> Result {
    reply_from_text(call, |stack, text| {
        let table = stack.push_table(0, 1)?;
        stack.set_field(table, "ok", Value::String(text))
    })
}

fn sha1hex(call: &mut Call) -> Result {
    if call.args.count() != 1 {
        return raise(&mut call.stack, "wrong number of arguments");
    }
    call.stack.push_bytes(Digest::of(&call.args.text(1).unwrap_or_default()).as_str())
}

fn setresp(call: &mut Call) -> Result {
    let protocol = match (call.args.count(), call.args.integer_or(1, 0)) {
        (1, Ok(2)) => Protocol::Resp2,
        (1, Ok(3)) => Protocol::Resp3,
        (1, _) => return raise(&mut call.stack, "RESP version must be 2 or 3."),
        _ => return raise(&mut call.stack, "server.setresp() requires one argument."),
    };
    call.context.lasting.answers.set_protocol(protocol);
    Ok(())
}

/// It only checks its argument. Every write is logged, so that every copy of the data stays the same.
fn set_repl(call: &mut Call) -> Result {
    if call.args.count() != 1 {
        return raise(&mut call.stack, "server.set_repl() requires one argument.");
    }
    if !matches!(call.args.number(1).map(|bits| bits as i64), Ok(0..=3)) {
        return raise(&mut call.stack, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.");
    }
    Ok(())
}

fn log(call: &mut Call) -> Result {
    if call.args.count() < 2 {
        return raise(&mut call.stack, "server.log() requires two arguments or more.");
    }
    let Ok(level) = call.args.number(1) else {
        return raise(&mut call.stack, "First argument must be a number (log level).");
    };
    let words: Vec<_> = (2..=call.args.count()).filter_map(|number| call.args.text(number).ok()).collect();
    call.stack.afford(words.iter().map(|word| word.len()).sum())?;
    let line = String::from_utf8_lossy(&words.join(&b' ')).replace(char::is_control, " ");
    match level as i64 {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return raise(&mut call.stack, "Invalid log level."),
    }
    Ok(())
}
