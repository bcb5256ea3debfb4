//! `COMMAND DOCS`.

use slotwise_protocol::resp::Reply;

use super::usage::{self, Argument, Shape};
use crate::table::{Row, Table};

/// A value's type follows from its name in the usage.
const KEYS: &str = "key key1 key2 newkey source destination src dst destkey sourcekey";
const INTEGERS: &str = "count numkeys numfields seconds milliseconds ms offset index index1 index2 cursor db rank limit \
    destination-db bit port protover client-id bits len num-matches min-match-len min-idle-time entries-read \
    entries-added slot start-slot end-slot numreplicas numlocal ttl frequency decrement version maxage";
const DOUBLES: &str = "score weight longitude latitude radius width height";

pub fn write(reply: &mut Reply, table: &Table, row: &Row) {
    let arguments = usage::parse(row.spec.usage);
    reply.bulk(row.spec.name);
    reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!row.subcommands.is_empty()));
    ["summary", row.spec.summary, "group", row.spec.group].into_iter().for_each(|text| reply.bulk(text));
    if !arguments.is_empty() {
        Writer { reply, key_specs: row.spec.keys.len(), keys_seen: 0 }.list(&arguments);
    }
    if !row.subcommands.is_empty() {
        reply.bulk("subcommands");
        reply.map(row.subcommands.len());
        row.subcommands.iter().for_each(|&id| write(reply, table, &table.rows()[id]));
    }
}

struct Writer<'r> {
    reply: &'r mut Reply,
    key_specs: usize,
    keys_seen: usize,
}

impl Writer<'_> {
    fn list(&mut self, arguments: &[Argument]) {
        self.reply.bulk("arguments");
        self.reply.array(arguments.len());
        arguments.iter().for_each(|argument| self.one(argument));
    }

    fn one(&mut self, argument: &Argument) {
        let kind = self.kind(argument);
        let flags = [
            ("optional", argument.optional),
            ("multiple", argument.multiple),
            ("multiple_token", argument.multiple_token),
        ];
        let flags: Vec<_> = flags.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect();
        let extras = [kind == "key", argument.token.is_some(), !flags.is_empty()];
        self.reply.map(3 + extras.into_iter().filter(|present| *present).count());
        ["name", &argument.name, "type", kind].into_iter().for_each(|text| self.reply.bulk(text));
        if kind == "key" {
            self.reply.bulk("key_spec_index");
            self.reply.count(self.keys_seen.min(self.key_specs - 1));
            self.keys_seen += 1;
        }
        argument.token.into_iter().flat_map(|token| ["token", token]).for_each(|text| self.reply.bulk(text));
        if !flags.is_empty() {
            self.reply.bulk("flags");
            super::words(self.reply, flags);
        }
        match &argument.shape {
            Shape::OneOf(parts) | Shape::Block(parts) => self.list(parts),
            Shape::Value | Shape::Token => {
                ["display_text", &argument.name].into_iter().for_each(|text| self.reply.bulk(text))
            }
        }
    }

    fn kind(&self, argument: &Argument) -> &'static str {
        let is_among = |names: &str| names.split(' ').any(|name| name == argument.name);
        match argument.shape {
            Shape::Token => "pure-token",
            Shape::OneOf(_) => "oneof",
            Shape::Block(_) => "block",
            Shape::Value if self.key_specs > 0 && is_among(KEYS) => "key",
            Shape::Value if is_among(INTEGERS) => "integer",
            Shape::Value if is_among(DOUBLES) => "double",
            Shape::Value if argument.name.starts_with("unix-time") => "unix-time",
            Shape::Value if argument.name.ends_with("pattern") => "pattern",
            Shape::Value => "string",
        }
    }
}
