//! `INFO`.

mod features;
mod history;
mod sections;

use std::collections::HashMap;
use std::fmt::{Display, Write};

use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Result};

pub use self::history::History;
pub use self::sections::databases;
use crate::call::Call;
use crate::client::Door;
use crate::table::{Command, command};

/// The sections in their order, and whether a plain `INFO` shows each.
const SECTIONS: [(&str, bool); 13] = [
    ("Server", true),
    ("Clients", true),
    ("Memory", true),
    ("Persistence", true),
    ("Stats", true),
    ("Replication", true),
    ("CPU", true),
    ("Modules", true),
    ("Commandstats", false),
    ("Errorstats", true),
    ("Latencystats", false),
    ("Cluster", true),
    ("Keyspace", true),
];

/// Adds fields to a section. It takes no store lock.
type Source = fn(&Call, &mut Fields);

/// Who writes into which section, in order. A part of the server adds a line for each section that it has fields for.
const SOURCES: &[(&str, Source)] = &[
    ("Server", sections::server),
    ("Server", crate::net::tls::info),
    //
    ("Clients", sections::clients),
    ("Clients", features::clients),
    //
    ("Memory", sections::memory),
    ("Memory", features::memory),
    //
    ("Persistence", crate::persistence::info),
    //
    ("Stats", sections::stats),
    ("Stats", features::stats),
    ("Stats", crate::persistence::stats),
    //
    ("Stats", crate::replication::stats),
    ("Replication", crate::replication::info),
    //
    ("CPU", sections::cpu),
    ("Commandstats", sections::commands),
    ("Errorstats", sections::errors),
    ("Latencystats", sections::latencies),
    ("Cluster", sections::cluster),
];

pub fn commands() -> Vec<Command> {
    let info = command("info", -1, info).flags(Flags::ALWAYS).categories(&["dangerous"]).tips(&[
        "nondeterministic_output",
        "request_policy:all_shards",
        "response_policy:special",
    ]);
    group("server", [info.docs("[section [section ...]]", "Returns the node's state and counters.")])
}

/// The text of the reply so far.
#[derive(Debug, Default)]
pub struct Fields {
    text: String,
    /// Where each counter stood at the last `CONFIG RESETSTAT`.
    origins: HashMap<&'static str, u64>,
    /// Where each stands now.
    totals: HashMap<&'static str, u64>,
}

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(['\r', '\n'], " ");
        _ = write!(self.text, "{line}\r\n");
    }

    /// A total since the node started, which is shown as since the last `CONFIG RESETSTAT`.
    pub fn counter(&mut self, name: &'static str, total: u64) {
        self.totals.insert(name, total);
        self.add(name, total.saturating_sub(self.origins.get(name).copied().unwrap_or(0)));
    }
}

/// `CONFIG RESETSTAT`.
pub fn reset_counters(call: &Call) {
    let mut fields = Fields::default();
    SOURCES.iter().for_each(|(_, source)| source(call, &mut fields));
    call.server.admin.history.reset(call.server, fields.totals);
    call.server.stats.error_codes.lock().clear();
}

fn info(call: &mut Call, args: &Args) -> Result {
    let text = report(call, &args[1..])?;
    call.reply.verbatim(b"txt", text);
    Ok(())
}

/// The text of `INFO` for these words.
pub fn report(call: &mut Call, args: &Args) -> Result<String> {
    let asks_for = |name: &str| args.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let (all, usual) = (asks_for("all") || asks_for("everything"), args.is_empty() || asks_for("default"));
    let mut fields = Fields { origins: call.server.admin.history.counter_origins.lock().clone(), ..Fields::default() };
    for (title, _) in SECTIONS.into_iter().filter(|&(title, is_usual)| all || (usual && is_usual) || asks_for(title)) {
        _ = write!(fields.text, "{}# {title}\r\n", if fields.text.is_empty() { "" } else { "\r\n" });
        // This node's role and share of the keys say nothing of what a gateway's client reaches.
        match (title, call.session.door) {
            ("Replication", Door::Gateway) => fields.text += "role:master\r\nconnected_slaves:0\r\n",
            ("Keyspace", Door::Gateway) => {}
            ("Keyspace", _) => sections::keyspace(call, &mut fields)?,
            _ => SOURCES.iter().filter(|(section, _)| *section == title).for_each(|(_, add)| add(call, &mut fields)),
        }
    }
    Ok(fields.text)
}
