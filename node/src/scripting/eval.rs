//! `EVAL`, `EVALSHA` and `SCRIPT`.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::args::Keyword;
use slotwise_commands::spec::{Flags, KeyUse, Keys, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_scripting::{Digest, Script, Scripts};

use super::busy::{self, Family};
use super::is_flush_mode;
use super::run::Run;
use crate::call::Call;
use crate::memory::budget;
use crate::table::{Command, ServerHandler, command};

/// The sources of loaded scripts may take one byte in so many of the memory limit. Compiled, they take about as much
/// again.
const LIMIT_PER_SCRIPT_BYTE: usize = 64;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
pub const ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];

/// The row of a command that runs a script or a function.
pub fn runner(name: &'static str, handler: ServerHandler) -> Command {
    let (flags, usage) = match name.ends_with("_ro") {
        true => (Flags::READONLY, KeyUse::READS),
        false => (Flags::MAY_REPLICATE, KeyUse::EXCHANGES),
    };
    command(name, -3, handler)
        .flags(flags | Flags::NOSCRIPT | Flags::STALE | Flags::SKIP_MONITOR | Flags::NO_MANDATORY_KEYS)
        .flags(Flags::SPANS | Flags::SCRIPTED)
        .keys(Keys::counted(2, usage))
}

pub fn commands() -> Vec<Command> {
    let (by_source, by_digest) =
        ("script numkeys [key [key ...]] [arg [arg ...]]", "sha1 numkeys [key [key ...]] [arg [arg ...]]");
    let cached = Flags::NOSCRIPT | Flags::SPANS | Flags::STALE;
    group(
        "scripting",
        [
            runner("eval", |call, args| eval(call, args, false, compile)).docs(by_source, "Runs a Lua script."),
            runner("eval_ro", |call, args| eval(call, args, true, compile))
                .docs(by_source, "Runs a Lua script that may not write."),
            runner("evalsha", |call, args| eval(call, args, false, find)).docs(by_digest, "Runs a cached script."),
            runner("evalsha_ro", |call, args| eval(call, args, true, find))
                .docs(by_digest, "Runs a cached script that may not write."),
            Command::container("script", "Manages the cache of scripts."),
            command("script|load", 3, load)
                .flags(cached)
                .tips(EVERY_NODE)
                .docs("script", "Caches a script, and returns its SHA-1."),
            command("script|exists", -3, exists)
                .flags(cached)
                .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
                .docs("sha1 [sha1 ...]", "Tells which scripts are cached."),
            command("script|show", 3, show).flags(cached).docs("sha1", "Returns a cached script."),
            command("script|flush", -2, flush)
                .flags(cached)
                .tips(EVERY_NODE)
                .docs("[ASYNC|SYNC]", "Empties the cache."),
            command("script|kill", 2, |call, _| busy::kill(call, Family::Script))
                .flags(Flags::NOSCRIPT | Flags::ALLOW_BUSY)
                .tips(ANY_SHARD)
                .docs("", "Stops a slow script that has not written."),
            command("script|debug", 3, debug)
                .flags(Flags::NOSCRIPT)
                .docs("YES|SYNC|NO", "Takes only NO: there is no debugger."),
        ],
    )
}

fn compile(scripts: &mut Scripts, source: &[u8]) -> Result<Script> {
    Ok(scripts.prepare(source)?)
}

fn find(scripts: &mut Scripts, digest: &[u8]) -> Result<Script> {
    Digest::parse(digest).and_then(|digest| scripts.find(digest)).ok_or(NO_SCRIPT)
}

fn eval(call: &mut Call, args: &Args, read_only: bool, get: fn(&mut Scripts, &[u8]) -> Result<Script>) -> Result {
    let run = Run::parse(args, Family::Script, read_only)?;
    call.server.scripting.with_scripts(|scripts| {
        let script = get(scripts, args[1])?;
        run.execute(call, script.digest.as_str(), script.flags, |invocation, reply| {
            scripts.run(script, invocation, reply)
        })
    })
}

/// Nothing but `SCRIPT FLUSH` gives these scripts' memory back, so they may not borrow what the data will need.
fn load(call: &mut Call, args: &Args) -> Result {
    let (scripting, digest) = (&call.server.scripting, Digest::of(args[2]));
    if let Some(most) = budget::limit().map(|limit| limit as usize / LIMIT_PER_SCRIPT_BYTE)
        && scripting.figures.script_bytes.load(Relaxed) + args[2].len() > most
        && scripting.scripts.lock().source(digest).is_none()
    {
        return Err(format!("OOM the memory limit allows {most} bytes of scripts: run SCRIPT FLUSH").into());
    }
    call.reply.bulk(call.server.scripting.with_scripts(|scripts| scripts.load(args[2]))?.as_str());
    Ok(())
}

fn exists(call: &mut Call, args: &Args) -> Result {
    let scripts = call.server.scripting.scripts.lock();
    call.reply.array(args.len() - 2);
    for word in &args[2..] {
        call.reply.count(Digest::parse(word).and_then(|digest| scripts.source(digest)).is_some().into());
    }
    Ok(())
}

fn show(call: &mut Call, args: &Args) -> Result {
    let scripts = call.server.scripting.scripts.lock();
    call.reply.bulk(Digest::parse(args[2]).and_then(|digest| scripts.source(digest)).ok_or(NO_SCRIPT)?);
    Ok(())
}

fn flush(call: &mut Call, args: &Args) -> Result {
    if args.len() > 3 || !args[2..].iter().all(|word| is_flush_mode(word)) {
        return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into());
    }
    call.server.scripting.with_scripts(Scripts::flush);
    call.reply.ok();
    Ok(())
}

fn debug(call: &mut Call, args: &Args) -> Result {
    match Keyword::of(args[2]).as_str() {
        "no" => call.reply.ok(),
        "yes" | "sync" => Err("ERR SCRIPT DEBUG is not supported: there is no Lua debugger")?,
        _ => Err("ERR Use SCRIPT DEBUG YES/SYNC/NO")?,
    }
    Ok(())
}
