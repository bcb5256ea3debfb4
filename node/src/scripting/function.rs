//! `FCALL` and `FUNCTION`.

use std::time::Duration;

use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_persistence::rdb::dump;
use slotwise_protocol::glob;
use slotwise_protocol::resp::Reply;
use slotwise_scripting::{Allowance, Functions, Library, Restore};

use super::busy::{self, Family};
use super::eval::{ANY_SHARD, runner};
use super::is_flush_mode;
use super::run::{Run, memory_limit};
use crate::call::Call;
use crate::client::Origin;
use crate::table::{Command, command};

/// How long a library's own code may run while a client loads it.
const LOAD_PATIENCE: Duration = Duration::from_millis(500);

pub fn commands() -> Vec<Command> {
    let usage = "function numkeys [key [key ...]] [arg [arg ...]]";
    let changes = [
        command("function|load", -3, load)
            .flags(Flags::DENYOOM)
            .docs("[REPLACE] function-code", "Adds a library, and returns its name."),
        command("function|restore", -3, restore)
            .flags(Flags::DENYOOM)
            .docs("serialized-value [FLUSH|APPEND|REPLACE]", "Adds the libraries of a FUNCTION DUMP."),
        command("function|delete", 3, delete).docs("library-name", "Removes a library."),
        command("function|flush", -2, flush).docs("[ASYNC|SYNC]", "Removes all libraries."),
    ];
    let tips = &["request_policy:all_shards", "response_policy:all_succeeded"];
    let changes = changes.map(|row| row.flags(Flags::NOSCRIPT | Flags::WRITE | Flags::SPANS).tips(tips));
    let others = [
        runner("fcall", |call, args| fcall(call, args, false)).docs(usage, "Runs a function."),
        runner("fcall_ro", |call, args| fcall(call, args, true)).docs(usage, "Runs a function that does not write."),
        Command::container("function", "Manages libraries of functions."),
        command("function|list", -2, list)
            .flags(Flags::NOSCRIPT)
            .tips(&["nondeterministic_output_order"])
            .docs("[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries."),
        command("function|dump", 2, dump).flags(Flags::NOSCRIPT).docs("", "Returns all libraries as one payload."),
        command("function|stats", 2, stats)
            .flags(Flags::NOSCRIPT | Flags::ALLOW_BUSY)
            .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
            .docs("", "Describes the slow function that is running, and counts the libraries."),
        command("function|kill", 2, |call, _| busy::kill(call, Family::Function))
            .flags(Flags::NOSCRIPT | Flags::ALLOW_BUSY)
            .tips(ANY_SHARD)
            .docs("", "Stops a slow function that has not written."),
    ];
    group("scripting", others.into_iter().chain(changes))
}

fn fcall(call: &mut Call, args: &Args, read_only: bool) -> Result {
    call.server.scripting.with_functions(|functions| {
        let function = functions.find(args[1]).ok_or("ERR Function not found")?.clone();
        Run::parse(args, Family::Function, read_only)?.execute(
            call,
            &function.name,
            Some(function.flags),
            |invocation, reply| functions.run(&function, invocation, reply),
        )
    })
}

/// Changes the libraries and, if that works, logs the request.
fn change<R>(
    call: &mut Call,
    args: &Args,
    work: impl FnOnce(&mut Functions, Option<Allowance>) -> Result<R>,
) -> Result<R> {
    // What a primary has loaded must load here too, however slow or small this machine is.
    let allowance = Allowance { time: LOAD_PATIENCE, memory: memory_limit(call) };
    let allowance = (call.session.origin == Origin::Client).then_some(allowance);
    let result = call.server.scripting.change_libraries(|functions| work(functions, allowance))?;
    call.propagate(&[&[&b"FUNCTION"[..]], &args[1..]].concat());
    call.lane.changes.add(1);
    Ok(result)
}

fn load(call: &mut Call, args: &Args) -> Result {
    let (source, options) = (args[args.len() - 1], &args[2..args.len() - 1]);
    if let Some(unknown) = options.iter().find(|word| !word.eq_ignore_ascii_case(b"replace")) {
        return Err(format!("ERR Unknown option given: {}", shown(unknown)).into());
    }
    let policy = if options.is_empty() { Restore::Append } else { Restore::Replace };
    let names = change(call, args, |functions, allowance| Ok(functions.load([source], policy, allowance)?))?;
    call.reply.bulk(names.concat());
    Ok(())
}

fn restore(call: &mut Call, args: &Args) -> Result {
    let policy = match args[3..] {
        [] => Restore::Append,
        [word] => match Keyword::of(word).as_str() {
            "append" => Restore::Append,
            "replace" => Restore::Replace,
            "flush" => Restore::Flush,
            _ => Err("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")?,
        },
        _ => Err(Error::subcommand_syntax(args))?,
    };
    let sources = dump::to_functions(args[2]).map_err(|problem| problem.to_string())?;
    // Here, unlike in `FUNCTION LOAD`, Redis names a library without quotes.
    let reword = |text: String| if text.starts_with("ERR Library '") { text.replace('\'', "") } else { text };
    change(call, args, |functions, allowance| {
        Ok(functions.load(sources.iter().map(Vec::as_slice), policy, allowance).map_err(reword)?)
    })?;
    call.reply.ok();
    Ok(())
}

fn delete(call: &mut Call, args: &Args) -> Result {
    change(call, args, |functions, _| functions.delete(args[2]).then_some(()).ok_or("ERR Library not found".into()))?;
    call.reply.ok();
    Ok(())
}

fn flush(call: &mut Call, args: &Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    } else if !args[2..].iter().all(|word| is_flush_mode(word)) {
        return Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into());
    }
    change(call, args, |functions, _| Ok(std::mem::take(functions)))?;
    call.reply.ok();
    Ok(())
}

fn dump(call: &mut Call, _: &Args) -> Result {
    call.reply.bulk(dump::of_functions(&call.server.scripting.library_sources()));
    Ok(())
}

fn list(call: &mut Call, args: &Args) -> Result {
    let (mut words, mut with_code, mut pattern) = (args[2..].iter(), false, None);
    while let Some(word) = words.next() {
        match Keyword::of(word).as_str() {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                pattern = Some(words.next().ok_or("ERR library name argument was not given")?)
            }
            _ => return Err(format!("ERR Unknown argument {}", shown(word)).into()),
        }
    }
    let libraries = call.server.scripting.libraries();
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    call.reply.array(libraries.iter().filter(is_wanted).count());
    libraries.iter().filter(is_wanted).for_each(|library| describe(call.reply, library, with_code));
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", "LUA", "functions"].iter().for_each(|word| reply.bulk(word));
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        ["name", &function.name, "description"].iter().for_each(|word| reply.bulk(word));
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.flags.names();
        reply.set(flags.len());
        flags.iter().for_each(|flag| reply.simple(flag));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(call: &mut Call, _: &Args) -> Result {
    let running = busy::with_overrun(call, |overrun| overrun.cloned());
    let (libraries, reply) = (call.server.scripting.libraries(), &mut *call.reply);
    reply.map(2);
    reply.bulk("running_script");
    match running {
        None => reply.null(),
        Some(running) if running.family == Family::Script => return Err(busy::refusal(call.server)),
        Some(running) => {
            reply.map(3);
            ["name", &running.name, "command"].iter().for_each(|word| reply.bulk(word));
            reply.bulks(running.request.iter());
            reply.bulk("duration_ms");
            reply.count(running.start.elapsed().as_millis() as usize);
        }
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(libraries.len());
    reply.bulk("functions_count");
    reply.count(libraries.iter().map(|library| library.functions.len()).sum());
    Ok(())
}
