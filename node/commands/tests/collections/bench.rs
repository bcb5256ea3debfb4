//! A keyspace with a clock that the test sets.

use std::collections::HashMap;

use slotwise_commands::{Args, Class, Command, Expiry, Keyspace, Observer, Settings, commands};
use slotwise_protocol::resp::{Frame, Reply};
use slotwise_store::{Access, DbIndex, Millis, Store, Thresholds, Usage};

#[derive(Default)]
pub struct Effects {
    pub events: Vec<String>,
    pub log: Vec<String>,
}

impl Observer for Effects {
    fn modified(&mut self, _: DbIndex, _: &[u8]) {}

    fn notify(&mut self, _: DbIndex, class: Class, event: &str, _: &[u8]) {
        self.events.extend((!matches!(class, Class::Miss | Class::New)).then(|| event.into()));
    }

    fn propagate(&mut self, _: DbIndex, args: &Args) {
        self.log.push(String::from_utf8(args.join(&b' ')).unwrap());
    }

    fn flushing(&mut self, _: &mut Access, _: Option<DbIndex>) {}

    fn swapping(&mut self, _: &mut Access, _: DbIndex, _: DbIndex) {}
}

pub struct Bench {
    store: Store,
    table: HashMap<&'static str, Command>,
    pub settings: Settings,
    pub now: Millis,
    pub expiry: Expiry,
    pub may_read_any_key: bool,
    /// Those of the latest command.
    pub effects: Effects,
}

impl Bench {
    pub fn new(expiry: Expiry) -> Self {
        let (thresholds, usage) = (Thresholds::default(), Usage::default());
        Self {
            store: Store::new(1),
            table: commands().into_iter().map(|row| (row.spec.name, row)).collect(),
            settings: Settings {
                thresholds,
                usage,
                max_string: 512 << 20,
                databases: 1,
                cluster: false,
                field_deadlines: true,
            },
            now: 1000,
            expiry,
            may_read_any_key: true,
            effects: Effects::default(),
        }
    }

    /// Returns the reply's words, or the error's.
    pub fn run(&mut self, line: &str) -> String {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let name = |words| line.split(' ').take(words).collect::<Vec<_>>().join("|").to_lowercase();
        let row = self.table.get(&*name(2)).unwrap_or_else(|| &self.table[&*name(1)]);
        let (mut access, mut reply) = (self.store.access(), Reply::default());
        access.span();
        self.effects = Effects::default();
        let mut keyspace = Keyspace::new(&mut access, &mut self.effects, &self.settings, 0, self.now, self.expiry);
        keyspace.may_read_any_key = self.may_read_any_key;
        match keyspace.run(&row.spec, row.handler.unwrap(), &args, &mut reply) {
            Ok(()) => words(Frame::decode(reply.as_bytes()).unwrap().0),
            Err(error) => format!("{}{error}", reply.as_bytes().escape_ascii()),
        }
    }

    /// Runs a command here, and what it logs on a follower.
    pub fn lead(&mut self, follower: &mut Self, line: &str) -> String {
        let reply = self.run(line);
        self.effects.log.iter().for_each(|line| assert!(!follower.run(line).contains("ERR"), "{line}"));
        reply
    }

    pub fn sorted(&mut self, line: &str) -> Vec<String> {
        let mut words: Vec<_> = self.run(line).split_whitespace().map(String::from).collect();
        words.sort();
        words
    }
}

fn words(frame: Frame) -> String {
    match frame {
        Frame::Simple(text) => text,
        Frame::Integer(number) => number.to_string(),
        Frame::Bulk(bytes) => String::from_utf8(bytes).unwrap(),
        Frame::Array(items) => items.into_iter().map(words).collect::<Vec<_>>().join(" "),
        _ => "nil".into(),
    }
}

pub fn numbered(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}
