//! `LATENCY`.

mod events;
mod histogram;

use std::collections::BTreeSet;

use slotwise_commands::args::shown;
use slotwise_commands::spec::group;
use slotwise_commands::{Args, Result};

pub use self::events::Events;
pub use self::histogram::{Histogram, Recorder};
use super::STEERING;
use crate::call::Call;
use crate::table::{Command, ServerHandler, command};

pub fn commands() -> Vec<Command> {
    let report = |name, arity, handler: ServerHandler| {
        let tips = &["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
        command(name, arity, handler).flags(STEERING).tips(tips)
    };
    group(
        "server",
        [
            Command::container("latency", "Reports how long commands take."),
            report("latency|doctor", 2, doctor).docs("", "Sums up the spikes in words."),
            report("latency|graph", 3, graph).docs("event", "Draws an event's spikes."),
            report("latency|history", 3, history).docs("event", "Returns an event's spikes."),
            report("latency|latest", 2, latest).docs("", "Returns the last and the worst spike of each event."),
            report("latency|histogram", -2, histogram)
                .docs("[command [command ...]]", "Returns how the durations of commands are spread."),
            command("latency|reset", -2, reset)
                .flags(STEERING)
                .tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
                .docs("[event [event ...]]", "Forgets the spikes of these events, or of all."),
        ],
    )
}

fn doctor(call: &mut Call, _: &Args) -> Result {
    let summaries: String =
        call.server.admin.events.all().iter().map(|(event, series)| series.summary(event)).collect();
    let advice = match (summaries.is_empty(), call.live.config.latency_monitor_threshold) {
        (true, 0) => "Latency monitoring is off. CONFIG SET latency-monitor-threshold <milliseconds> turns it on.\n",
        (true, _) => "No latency spike was observed.\n",
        (false, _) => "SLOWLOG GET names the commands that were slow.\n",
    };
    call.reply.verbatim(b"txt", summaries + advice);
    Ok(())
}

fn graph(call: &mut Call, args: &Args) -> Result {
    let (all, event) = (call.server.admin.events.all(), shown(args[2]));
    let series = all.get(&*event).ok_or_else(|| format!("ERR No samples available for event '{event}'"))?;
    call.reply.verbatim(b"txt", series.graph(&event));
    Ok(())
}

fn history(call: &mut Call, args: &Args) -> Result {
    let samples = call.server.admin.events.all().get(&*shown(args[2])).map(|series| series.samples.clone());
    call.reply.array(samples.as_ref().map_or(0, |samples| samples.len()));
    for sample in samples.unwrap_or_default() {
        call.reply.array(2);
        call.reply.integer(sample.unix_seconds);
        call.reply.integer(sample.millis as i64);
    }
    Ok(())
}

fn latest(call: &mut Call, _: &Args) -> Result {
    let all = call.server.admin.events.all();
    let latest = all.iter().filter_map(|(event, series)| Some((event, series.samples.back()?, series.worst)));
    call.reply.array(latest.clone().count());
    for (event, last, worst) in latest {
        call.reply.array(4);
        call.reply.bulk(event);
        [last.unix_seconds, last.millis as i64, worst as i64].into_iter().for_each(|number| call.reply.integer(number));
    }
    Ok(())
}

fn reset(call: &mut Call, args: &Args) -> Result {
    let mut all = call.server.admin.events.all();
    let before = all.len();
    all.retain(|event, _| args.len() > 2 && !args[2..].contains(&event.as_bytes()));
    call.reply.count(before - all.len());
    Ok(())
}

fn histogram(call: &mut Call, args: &Args) -> Result {
    let table = &call.server.table;
    let named = args[2..].iter().filter_map(|name| table.by_full_name(name));
    let wanted: BTreeSet<_> = named.flat_map(|row| row.subcommands.iter().copied().chain([row.id])).collect();
    let mut totals = call.server.admin.history.command_totals(call.server);
    totals.retain(|(row, totals)| totals.histogram.count() > 0 && (args.len() == 2 || wanted.contains(&row.id)));
    call.reply.map(totals.len());
    for (row, totals) in totals {
        let (steps, reply) = (totals.histogram.doublings(), &mut *call.reply);
        reply.bulk(row.spec.name);
        reply.map(2);
        reply.bulk("calls");
        reply.integer(totals.histogram.count() as i64);
        reply.bulk("histogram_usec");
        reply.map(steps.len());
        steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}
