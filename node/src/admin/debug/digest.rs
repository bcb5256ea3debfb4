//! Digests of the data that do not depend on how it is held. They equal Redis's, so that peers can be compared.

use slotwise_commands::{Args, Result};
use slotwise_protocol::number::format_double;
use slotwise_store::{Entry, Key, Kind, Value};

use crate::admin::info;
use crate::call::Call;
use crate::table::{Command, command};

pub fn subcommands() -> Vec<Command> {
    vec![
        command("digest", 2, of_all).docs("", "Returns a digest of all data."),
        command("digest-value", -2, of_values).docs("[key [key ...]]", "Returns a digest of each key's value."),
    ]
}

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut digest = Self::default();
        digest.append(first);
        digest.append(second);
        digest
    }

    /// Adds an item of a collection that has no order.
    fn include(&mut self, item: &[u8]) {
        self.0.iter_mut().zip(sha1(item)).for_each(|(byte, other)| *byte ^= other);
    }

    /// Adds the next item of a sequence.
    fn append(&mut self, item: &[u8]) {
        self.include(item);
        self.0 = sha1(&self.0);
    }

    /// Of the key's deadline only its presence counts, and those of fields not at all.
    fn with_entry(mut self, entry: &Entry) -> Self {
        self.append(&type_number(entry.kind()).to_be_bytes());
        entry.inspect(|value| self.add_value(value));
        if entry.has_deadline() {
            self.include(b"!!expire!!");
        }
        self
    }

    fn add_value(&mut self, value: &Value) {
        match value {
            Value::String(string) => self.append(string),
            Value::List(list) => list.iter().for_each(|element| self.append(element)),
            Value::Set(set) => set.iter().for_each(|member| self.include(&member)),
            Value::SortedSet(set) => {
                set.iter()
                    .for_each(|(name, score)| self.include(&Self::of_pair(name, format_double(score).as_bytes()).0));
            }
            Value::Hash(hash) => hash.iter().for_each(|field| self.include(&Self::of_pair(field.name, field.value).0)),
            Value::Stream(stream) => stream.iter().for_each(|entry| {
                self.append(entry.id.to_string().replace('-', ".").as_bytes());
                entry.fields().flat_map(<[_; 2]>::from).for_each(|word| self.append(word));
            }),
        }
    }

    fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

fn sha1(bytes: &[u8]) -> [u8; 20] {
    sha1_smol::Sha1::from(bytes).digest().bytes()
}

fn type_number(kind: Kind) -> u32 {
    match kind {
        Kind::String => 0,
        Kind::List => 1,
        Kind::Set => 2,
        Kind::SortedSet => 3,
        Kind::Hash => 4,
        Kind::Stream => 6,
    }
}

fn of_all(call: &mut Call, _: &Args) -> Result {
    call.access.lock_all();
    let mut all = Digest::default();
    for index in call.nest(info::databases)?.into_keys() {
        all.append(&(index as u32).to_be_bytes());
        call.access.each_part(|part| {
            for entry in part.db(index).into_iter().flat_map(|db| db.iter()) {
                let mut digest = Digest::default();
                digest.append(entry.key());
                all.include(&digest.with_entry(entry).0);
            }
        });
    }
    call.reply.simple(all.hex());
    Ok(())
}

/// A key that is past its deadline counts until it is removed.
fn of_values(call: &mut Call, args: &Args) -> Result {
    call.access.span();
    call.reply.array(args.len() - 2);
    for key in args[2..].iter().map(|key| Key::new(key)) {
        let entry = call.access.part(key.slot).db(call.session.db).and_then(|db| db.get(key));
        call.reply.simple(entry.map(|entry| Digest::default().with_entry(entry)).unwrap_or_default().hex());
    }
    Ok(())
}
