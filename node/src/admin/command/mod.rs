//! `COMMAND`: the table as clients see it.

mod describe;
mod docs;
mod usage;

use slotwise_commands::args::Keyword;
use slotwise_commands::spec::{Find, Flags, KeyUse, Keys, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::glob;
use slotwise_protocol::resp::Reply;

use crate::call::Call;
use crate::table::{Command, Row, ServerHandler, command};

pub fn commands() -> Vec<Command> {
    let row = |name, arity, handler: ServerHandler| {
        command(name, arity, handler).flags(Flags::ALWAYS).categories(&["connection"])
    };
    let (unordered, names, request) =
        (&["nondeterministic_output_order"], "[command-name [command-name ...]]", "command [arg [arg ...]]");
    group(
        "server",
        [
            row("command", -1, info).tips(unordered).docs("", "Describes every command."),
            row("command|count", 2, count).docs("", "Counts the commands."),
            row("command|docs", -2, docs)
                .tips(unordered)
                .docs(names, "Returns the manual of these commands, or of all."),
            row("command|getkeys", -3, get_keys).docs(request, "Returns the keys of a request."),
            row("command|getkeysandflags", -3, get_keys_and_flags)
                .docs(request, "Returns the keys of a request, and what it does with each."),
            row("command|info", -2, info).tips(unordered).docs(names, "Describes these commands, or all."),
            row("command|list", -2, list).tips(unordered).docs(
                "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
                "Returns the names of commands and subcommands.",
            ),
        ],
    )
}

/// A set of simple strings.
fn words<T: AsRef<[u8]>>(reply: &mut Reply, words: impl IntoIterator<Item = T>) {
    let words: Vec<_> = words.into_iter().collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

/// The rows that follow the subcommand, or every command if none does.
fn named(call: &Call, args: &Args) -> Vec<Option<&'static Row>> {
    match args {
        [_] | [_, _] => call.server.table.reachable().into_iter().map(Some).collect(),
        _ => args[2..].iter().map(|name| call.server.table.by_full_name(name)).collect(),
    }
}

fn count(call: &mut Call, _: &Args) -> Result {
    call.reply.count(call.server.table.reachable().len());
    Ok(())
}

fn info(call: &mut Call, args: &Args) -> Result {
    let rows = named(call, args);
    call.reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => describe::write(call.reply, &call.server.table, row),
            None => call.reply.null(),
        }
    }
    Ok(())
}

fn docs(call: &mut Call, args: &Args) -> Result {
    let mut rows: Vec<_> = named(call, args).into_iter().flatten().collect();
    let mut seen = vec![false; call.server.table.rows().len()];
    rows.retain(|row| !std::mem::replace(&mut seen[row.id], true));
    call.reply.map(rows.len());
    rows.into_iter().for_each(|row| docs::write(call.reply, &call.server.table, row));
    Ok(())
}

fn list(call: &mut Call, args: &Args) -> Result {
    let table = &call.server.table;
    let ids = table.reachable().into_iter().flat_map(|row| [row.id].into_iter().chain(row.subcommands.iter().copied()));
    let mut specs: Vec<_> = ids.map(|id| &table.rows()[id].spec).collect();
    match args[2..] {
        [] => {}
        [option, kind, wanted] if option.eq_ignore_ascii_case(b"filterby") => match Keyword::of(kind).as_str() {
            "module" => specs.clear(),
            "aclcat" => specs.retain(|spec| spec.categories().contains(&Keyword::of(wanted).as_str())),
            "pattern" => specs.retain(|spec| glob::matches_ignoring_case(wanted, spec.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    call.reply.bulks(specs.iter().map(|spec| spec.name));
    Ok(())
}

fn keys_of<'a>(call: &Call, request: &Args<'a>) -> Result<Vec<(&'a [u8], KeyUse)>> {
    let spec = &call.server.table.resolve(request).ok_or("ERR Invalid command specified")?.spec;
    if spec.keys.iter().all(|keys| keys.usage.contains(KeyUse::NOT_KEY)) {
        return Err("ERR The command has no key arguments".into());
    } else if !spec.takes(request.len()) {
        return Err("ERR Invalid number of arguments specified for command".into());
    }
    let mut found = Vec::new();
    spec.each_key(request, |at, usage| found.push((request[at], usage - KeyUse::VARIABLE_FLAGS - KeyUse::INCOMPLETE)));
    let is_miscounted = |keys: &Keys| matches!(keys.find, Find::Counted { .. }) && keys.positions(request).count() == 0;
    if (found.is_empty() || spec.keys.iter().any(is_miscounted)) && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err("ERR Invalid arguments specified for command".into());
    }
    Ok(found)
}

fn get_keys(call: &mut Call, args: &Args) -> Result {
    let found = keys_of(call, &args[2..])?;
    call.reply.bulks(found.into_iter().map(|(key, _)| key));
    Ok(())
}

fn get_keys_and_flags(call: &mut Call, args: &Args) -> Result {
    let found = keys_of(call, &args[2..])?;
    call.reply.array(found.len());
    for (key, usage) in found {
        call.reply.array(2);
        call.reply.bulk(key);
        describe::key_flags(call.reply, usage);
    }
    Ok(())
}
