//! Random data of every type, and a description of it that tests can compare.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use slotwise_persistence::rdb::{Image, ReadError, ReadOptions, Reader, Summary, WriteOptions};
use slotwise_store::types::list::End;
use slotwise_store::types::stream::{Group, StreamId};
use slotwise_store::types::{Hash, List, Set, SortedSet, Stream};
use slotwise_store::{Access, Data, DbIndex, Entry, Key, Kind, Store, Thresholds, Value};

pub type Contents = BTreeMap<(DbIndex, Vec<u8>), Vec<String>>;

const FUTURE: i64 = 4_000_000_000_000;

fn text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..8) {
        0 => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        1 => vec![rng.u8(..); rng.usize(..300)],
        2 => (0..rng.usize(..90)).map(|_| rng.u8(..)).collect(),
        _ => rng.u16(..400).to_string().into(),
    }
}

/// Makes random changes to a value of any type, some of them removals.
pub fn change(entry: &mut Entry, rng: &mut Rng, field_deadlines: bool) {
    // Small limits, so that small tests reach the large encodings.
    let small = Thresholds { list_max_listpack_size: 8, stream_node_max_entries: 5, ..Thresholds::default() };
    let limits = &Thresholds { hash_max_listpack_entries: 8, zset_max_listpack_entries: 8, ..small };
    let (name, value, removes) = (text(rng), text(rng), rng.u8(..4) == 0);
    let deadline = (field_deadlines && rng.u8(..8) == 0).then(|| FUTURE + rng.i64(..1 << 30).max(0));
    let score = rng.choice([f64::INFINITY, f64::NEG_INFINITY, 0.1, -3.0, 1e300]).unwrap();
    match entry.kind() {
        Kind::String => entry.edit(|string: &mut Vec<u8>| string.extend(value)),
        Kind::List => entry.edit(|list: &mut List| {
            list.discard(End::Front, usize::from(removes && !list.is_empty()), limits);
            list.push(End::Back, &value, limits);
        }),
        Kind::Set => entry.edit(|set: &mut Set| {
            set.remove(&name);
            set.insert(&value, limits);
        }),
        Kind::SortedSet => entry.edit(|set: &mut SortedSet| {
            set.remove(&name);
            set.insert(&value, score, limits);
        }),
        Kind::Hash => entry.edit(|hash: &mut Hash| {
            hash.remove(&value);
            hash.insert(&name, &value, deadline, limits);
        }),
        Kind::Stream => entry.edit(|stream: &mut Stream| change_stream(stream, rng, &[name, value], limits)),
    };
}

fn change_stream(stream: &mut Stream, rng: &mut Rng, pair: &[Vec<u8>; 2], limits: &Thresholds) {
    let last = stream.history().last_id;
    let id = StreamId { ms: last.ms + 1 + (rng.u64(..) >> rng.u8(16..64)), seq: rng.u64(..) >> rng.u8(..64) };
    let fields = if rng.bool() { [&b"same"[..], &pair[1]] } else { [&pair[0][..], &pair[1]] };
    assert!(stream.append(id, &fields.repeat(rng.usize(1..3)), limits));
    let (group, consumer) = ([rng.u8(..2)], [rng.u8(..3)]);
    match rng.u8(..6) {
        0 => drop(stream.remove(last)),
        1 => drop(stream.add_group(&group, Group::new(last, rng.bool().then_some(1)))),
        _ => {}
    }
    if let Some(mut group) = stream.group_mut(&group) {
        group.add_consumer(&consumer, rng.i64(0..FUTURE), rng.bool().then(|| rng.i64(0..FUTURE)));
        group.assign(id, &consumer, rng.i64(0..FUTURE), rng.u64(..9));
    }
}

pub fn random_entry(key: &[u8], rng: &mut Rng, field_deadlines: bool) -> Entry {
    fn empty<T: Data>() -> Value {
        T::default().into()
    }
    let kinds = [empty::<Vec<u8>>, empty::<List>, empty::<Set>, empty::<SortedSet>, empty::<Hash>, empty::<Stream>];
    let mut entry = Entry::with_value(key, rng.choice(kinds).unwrap()(), rng.bool().then(|| FUTURE + rng.i64(0..999)));
    (0..rng.choice([1, 1, 4, 40]).unwrap()).for_each(|_| change(&mut entry, rng, field_deadlines));
    entry
}

pub fn random_store(rng: &mut Rng, keys: usize, field_deadlines: bool) -> Arc<Store> {
    let store = Arc::new(Store::new(2));
    for number in 0..keys {
        let name = number.to_string();
        let key = Key::new(name.as_bytes());
        store
            .access()
            .focus(key.slot)
            .db_or_new(rng.usize(..3))
            .insert(key, random_entry(key.bytes, rng, field_deadlines));
    }
    store
}

/// Everything that a client could learn of a key.
pub fn describe(entry: &Entry) -> Vec<String> {
    let mut lines: Vec<_> = entry.inspect(|value| match value {
        Value::String(string) => vec![show(string)],
        Value::List(list) => list.iter().map(show).collect(),
        Value::Set(set) => set.iter().map(|member| show(&member)).collect(),
        Value::SortedSet(set) => set.iter().map(|(name, score)| format!("{} {score}", show(name))).collect(),
        Value::Hash(hash) => {
            hash.iter().map(|f| format!("{} {} {:?}", show(f.name), show(f.value), f.deadline)).collect()
        }
        Value::Stream(stream) => describe_stream(stream),
    });
    if matches!(entry.kind(), Kind::Set | Kind::Hash) {
        lines.sort();
    }
    lines.push(format!("{:?} until {:?}", entry.kind(), entry.deadline()));
    lines
}

fn show(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

fn describe_stream(stream: &Stream) -> Vec<String> {
    let mut lines = vec![format!("{:?} in {} chunks", stream.history(), stream.chunk_count())];
    lines.extend(stream.iter().map(|entry| format!("{} {:?}", entry.id, entry.fields().collect::<Vec<_>>())));
    for (name, group) in stream.groups() {
        lines.push(format!("group {} {} {:?}", show(name), group.last_delivered, group.entries_read));
        lines.extend(group.pending_from(StreamId::ZERO).map(|pending| format!("{pending:?}")));
        lines.extend(group.consumers().map(|(name, it)| format!("{} {} {:?}", show(name), it.seen_at, it.active_at)));
    }
    lines
}

pub fn contents(access: &mut Access<'_>) -> Contents {
    let mut contents = Contents::new();
    access.lock_all();
    access.each_part(|part| {
        for (index, db) in part.dbs() {
            contents.extend(db.iter().map(|entry| ((index, entry.key().to_vec()), describe(entry))));
        }
    });
    contents
}

pub fn image(store: &Arc<Store>) -> Image {
    Image::start(store, &mut store.access()).unwrap()
}

pub fn save(image: Image, options: &WriteOptions) -> Vec<u8> {
    let mut file = Vec::new();
    image.write(&mut file, options, &mut || Ok(())).unwrap();
    file
}

pub fn load(mut file: &[u8]) -> Result<(Arc<Store>, Summary), ReadError> {
    let store = Arc::new(Store::new(2));
    let summary = Reader::new(&mut file, &ReadOptions::default())?.load(&store, &mut |_, _| true)?;
    Ok((store, summary))
}
