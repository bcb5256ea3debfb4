//! The simplest commands of a connection.

use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result, args};

use crate::call::Call;
use crate::client::Door;
use crate::clock;
use crate::table::{Command, command};

pub fn commands() -> Vec<Command> {
    let anytime = Flags::ALWAYS | Flags::FAST;
    let mut all = group(
        "connection",
        [
            command("ping", -1, ping)
                .flags(Flags::FAST | Flags::SUBSCRIBED)
                .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
                .docs("[message]", "Answers PONG, or the message."),
            command("echo", 2, echo).flags(anytime).docs("message", "Returns the message."),
            command("select", 2, select)
                .flags(anytime | Flags::ALLOW_BUSY)
                .docs("index", "Chooses the connection's database."),
            command("quit", -1, quit)
                .flags(anytime | Flags::NOSCRIPT | Flags::NO_AUTH | Flags::ALLOW_BUSY)
                .flags(Flags::UNQUEUED | Flags::SUBSCRIBED)
                .docs("", "Closes the connection."),
        ],
    );
    let time = command("time", 1, time).flags(anytime).tips(&["nondeterministic_output"]);
    all.extend(group("server", [time.docs("", "Returns the Unix time in seconds and microseconds.")]));
    all
}

fn ping(call: &mut Call, args: &Args) -> Result {
    match args {
        [_] | [_, _] if !call.nested && call.only_listens() => {
            call.reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [_] => call.reply.simple("PONG"),
        [_, message] => call.reply.bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(call: &mut Call, args: &Args) -> Result {
    call.reply.bulk(args[1]);
    Ok(())
}

fn select(call: &mut Call, args: &Args) -> Result {
    if args::integer(args[1])? != 0 && call.live.config.cluster_enabled {
        let is_plain = call.session.door == Door::Main;
        return Err(if is_plain {
            "ERR SELECT is not allowed in cluster mode"
        } else {
            "ERR DB index is out of range"
        }
        .into());
    }
    call.session.db = call.keyspace(|keyspace, _| keyspace.db_index(args[1]))?;
    call.reply.ok();
    Ok(())
}

fn quit(call: &mut Call, _: &Args) -> Result {
    call.session.closing = true;
    call.reply.ok();
    Ok(())
}

fn time(call: &mut Call, _: &Args) -> Result {
    let time = clock::since_epoch();
    call.reply.array(2);
    call.reply.bulk_integer(time.as_secs());
    call.reply.bulk_integer(time.subsec_micros());
    Ok(())
}
