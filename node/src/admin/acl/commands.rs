//! `ACL`.

use slotwise_acl::{CATEGORIES, DEFAULT_USER, LogEntry, Selector};
use slotwise_commands::args::{self, shown};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::resp::Reply;
use tracing::warn;

use super::{check, read_file};
use crate::admin::{EVERYWHERE, STEERING, files, random_hex};
use crate::call::Call;
use crate::table::{Command, ServerHandler, command};

const NO_FILE: &str = "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via \
    the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order \
    to store users in the Redis configuration.";
const MAX_PASSWORD_BITS: i64 = 4096;

pub fn rows() -> Vec<Command> {
    let admin = |name, arity, handler: ServerHandler| command(name, arity, handler).flags(STEERING);
    let open = |name, arity, handler: ServerHandler| command(name, arity, handler).flags(STEERING - Flags::ADMIN);
    group(
        "server",
        [
            Command::container("acl", "Manages users and their permissions."),
            open("acl|cat", -2, categories).docs("[category]", "Lists the categories, or the commands in one."),
            admin("acl|deluser", -3, delete_users)
                .tips(EVERYWHERE)
                .docs("username [username ...]", "Deletes users, and closes their connections."),
            admin("acl|dryrun", -4, dry_run)
                .docs("username command [arg [arg ...]]", "Says whether a user could run a command."),
            open("acl|genpass", -2, generate_password).docs("[bits]", "Returns a random password."),
            admin("acl|getuser", 3, get_user).docs("username", "Returns a user's rules."),
            admin("acl|list", 2, list).docs("", "Returns every user as a line of an ACL file."),
            admin("acl|load", 2, load).docs("", "Replaces all users with those of the ACL file, or changes nothing."),
            admin("acl|log", -2, log).docs("[count|RESET]", "Returns or clears the latest refusals."),
            admin("acl|save", 2, save).tips(EVERYWHERE).docs("", "Writes the users to the ACL file."),
            admin("acl|setuser", -3, set_user)
                .tips(EVERYWHERE)
                .docs("username [rule [rule ...]]", "Creates a user, or changes its rules."),
            admin("acl|users", 2, names).docs("", "Lists the users."),
            open("acl|whoami", 2, who_am_i).docs("", "Returns the connection's user."),
        ],
    )
}

fn categories(call: &mut Call, args: &Args) -> Result {
    match args[2..] {
        [] => call.reply.bulks(CATEGORIES),
        [name] => {
            let ids = call.server.admin.acl.users().catalog().category(name);
            let ids = ids.ok_or_else(|| format!("ERR Unknown category '{}'", shown(name)))?;
            call.reply.bulks(ids.into_iter().map(|id| call.server.table.rows()[id].spec.name));
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

fn set_user(call: &mut Call, args: &Args) -> Result {
    call.change_users(|users| users.set(args[2], &args[3..]).map_err(|error| format!("ERR {error}").into()))?;
    call.reply.ok();
    Ok(())
}

fn delete_users(call: &mut Call, args: &Args) -> Result {
    if args[2..].contains(&DEFAULT_USER) {
        return Err("ERR The 'default' user cannot be removed".into());
    }
    let deleted = call.change_users(|users| Ok(args[2..].iter().filter(|name| users.delete(name)).count()))?;
    call.reply.count(deleted);
    Ok(())
}

fn load(call: &mut Call, _: &Args) -> Result {
    let server = call.server;
    call.change_users(|users| {
        *users = read_file(users, &server.live().config).ok_or(NO_FILE)?.map_err(|cause| {
            format!(
                "ERR {cause} WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
            )
        })?;
        Ok(())
    })?;
    call.reply.ok();
    Ok(())
}

fn save(call: &mut Call, _: &Args) -> Result {
    let (acl, config) = (&call.server.admin.acl, &call.live.config);
    let path = config.path(config.aclfile.as_ref().ok_or(NO_FILE)?);
    let _no_change_meanwhile = acl.requirepass.lock();
    files::replace(&path, &acl.users().to_file()).map_err(|cause| {
        warn!("Cannot write the ACL file {}: {cause}", path.display());
        format!("ERR There was an error trying to save the ACLs: {cause}")
    })?;
    call.reply.ok();
    Ok(())
}

fn list(call: &mut Call, _: &Args) -> Result {
    call.reply.bulks(call.server.admin.acl.users().iter().map(|user| user.line()));
    Ok(())
}

fn names(call: &mut Call, _: &Args) -> Result {
    call.reply.bulks(call.server.admin.acl.users().iter().map(|user| user.name()));
    Ok(())
}

fn who_am_i(call: &mut Call, _: &Args) -> Result {
    call.reply.bulk_or_null(call.session.login.user.as_ref().map(|user| user.name()));
    Ok(())
}

fn get_user(call: &mut Call, args: &Args) -> Result {
    let (users, reply) = (call.server.admin.acl.users(), &mut *call.reply);
    let Some(user) = users.get(args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.password_digests());
    selector_fields(reply, user.root());
    reply.bulk("selectors");
    reply.array(user.selectors().len());
    for selector in user.selectors() {
        reply.map(3);
        selector_fields(reply, selector);
    }
    Ok(())
}

fn selector_fields(reply: &mut Reply, selector: &Selector) {
    let fields = [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ];
    for (name, rules) in fields {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
}

fn dry_run(call: &mut Call, args: &Args) -> Result {
    let (users, request) = (call.server.admin.acl.users(), &args[3..]);
    let user = users.get(args[2]).ok_or_else(|| format!("ERR User '{}' not found", shown(args[2])))?;
    let row =
        call.server.table.resolve(request).ok_or_else(|| format!("ERR Command '{}' not found", shown(args[3])))?;
    if !row.spec.takes(request.len()) {
        return Err(Error::arity(row.spec.name));
    }
    match check::objection(user, row, request) {
        Some(refusal) => call.reply.bulk(refusal.in_full()),
        None => call.reply.ok(),
    }
    Ok(())
}

fn generate_password(call: &mut Call, args: &Args) -> Result {
    let bits = match args[2..] {
        [] => 256,
        [bits] => args::integer(bits)?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        let what = "the number of bits for the output password, a positive number up to";
        return Err(format!("ERR ACL GENPASS argument must be {what} {MAX_PASSWORD_BITS}").into());
    }
    call.reply.bulk(random_hex((bits as usize).div_ceil(4)).map_err(|cause| format!("ERR {cause}"))?);
    Ok(())
}

fn log(call: &mut Call, args: &Args) -> Result {
    let mut log = call.server.admin.acl.log.lock();
    let count = match args[2..] {
        [] => 10,
        [word] if word.eq_ignore_ascii_case(b"reset") => {
            log.clear();
            call.reply.ok();
            return Ok(());
        }
        [count] => args::integer(count)?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    call.reply.array(count.min(log.entries().len()));
    log.entries().take(count).for_each(|entry| log_entry(call.reply, entry, call.now.max(0) as u64));
    Ok(())
}

fn log_entry(reply: &mut Reply, entry: &LogEntry, now: u64) {
    let incident = &entry.incident;
    reply.map(10);
    reply.bulk("count");
    reply.integer(entry.count as i64);
    ["reason", incident.reason.name(), "context", incident.context.name()]
        .into_iter()
        .for_each(|text| reply.bulk(text));
    [&b"object"[..], &incident.object, b"username", &incident.username].into_iter().for_each(|text| reply.bulk(text));
    reply.bulk("age-seconds");
    reply.double(now.saturating_sub(entry.updated_ms) as f64 / 1000.0);
    reply.bulk("client-info");
    reply.bulk(&entry.client_info);
    let numbers =
        [("entry-id", entry.id), ("timestamp-created", entry.created_ms), ("timestamp-last-updated", entry.updated_ms)];
    for (name, number) in numbers {
        reply.bulk(name);
        reply.integer(number as i64);
    }
}
