//! `MONITOR`.

use std::sync::Arc;

use parking_lot::RwLock;
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Result};
use slotwise_protocol::words::quote;

use super::client::addresses;
use super::redact::redacted;
use crate::call::Call;
use crate::client::{Client, Session};
use crate::clock;
use crate::memory::budget;
use crate::table::{Command, Row, command};
use bytes::Bytes;
use slotwise_protocol::resp::Reply;

/// A line that may take more memory is asked for first. If there is none, the monitors are closed.
const MAX_UNASKED: usize = 256 * 1024;

pub fn commands() -> Vec<Command> {
    let monitor = command("monitor", 1, monitor).flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::ALWAYS);
    group("server", [monitor.docs("", "Streams every command that the node runs.")])
}

#[derive(Debug, Default)]
pub struct Monitors(RwLock<Vec<Arc<Client>>>);

impl Monitors {
    pub fn any(&self) -> bool {
        !self.0.read().is_empty()
    }
}

fn monitor(call: &mut Call, _: &Args) -> Result {
    if !call.may_suspend() {
        return Err("ERR MONITOR isn't allowed for DENY BLOCKING client".into());
    }
    let admin = &call.server.admin;
    call.describe_session();
    if !std::mem::replace(&mut call.session.client.status().monitoring, true) {
        admin.monitors.0.write().push(call.session.client.clone());
        admin.threshold.review(call.server);
    }
    call.reply.ok();
    Ok(())
}

impl Session {
    pub fn stop_monitoring(&mut self) {
        let admin = &self.server.admin;
        if std::mem::take(&mut self.client.status().monitoring) {
            admin.monitors.0.write().retain(|client| client.id != self.client.id);
            admin.threshold.review(self.server);
        }
    }
}

impl Call<'_> {
    /// The command's keys are still locked, so monitors see the commands on one key in the order that they ran.
    pub fn show_monitors(&self, row: &Row, args: &Args) {
        let monitors = self.server.admin.monitors.0.read();
        if monitors.is_empty() {
            return;
        }
        let (time, client) = (clock::since_epoch(), &self.session.client);
        let source = match (client.ends, addresses(self, client).0) {
            _ if self.in_script => "lua".into(),
            (None, address) => format!("unix:{}", address.strip_suffix(":0").unwrap_or_default()),
            (Some(_), address) => address,
        };
        // Quoting can make a word four times as long, and the line is built in three steps.
        let most = 12 * args.iter().map(|arg| arg.len()).sum::<usize>();
        if most > MAX_UNASKED && !budget::has_room(most) {
            return monitors.iter().for_each(|monitor| monitor.close_for_output(self.server, &mut monitor.status()));
        }
        let words = redacted(row, args).into_iter().map(quote).collect::<Vec<_>>().join(" ");
        let line = format!("{}.{:06} [{} {source}] {words}", time.as_secs(), time.subsec_micros(), self.session.db);
        let mut encoded = Reply::default();
        encoded.simple(line);
        let encoded = Bytes::from(encoded.into_bytes());
        let add =
            |mail: &mut Reply| if most > MAX_UNASKED { mail.lend_raw(encoded.clone()) } else { mail.raw(&encoded) };
        monitors.iter().for_each(|monitor| monitor.send(self.server, add));
    }
}
