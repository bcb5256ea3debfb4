//! RDB files that real servers wrote, from Redis 2 on, each with a JSON file of its content.
//!
//! `SLOTWISE_RDB_SAMPLES` names their folder. The JSON comes from another parser, which mangles bytes that are not UTF-8.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use serde_json::{Value as Json, json};
use slotwise_persistence::rdb::{ReadOptions, Reader, WriteOptions};
use slotwise_store::types::Stream;
use slotwise_store::types::stream::StreamId;
use slotwise_store::{Entry, Value};

use crate::data::{contents, image, load, save};

fn samples() -> Vec<PathBuf> {
    let Some(Ok(folder)) = std::env::var_os("SLOTWISE_RDB_SAMPLES").map(fs::read_dir) else {
        slotwise_testkit::report_skip("SLOTWISE_RDB_SAMPLES names no folder of RDB files");
        return Vec::new();
    };
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "rdb"));
    paths.sort();
    assert!(!paths.is_empty());
    paths
}

/// Each byte that is not UTF-8 becomes one replacement character, as in the JSON.
fn text(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| chunk.valid().to_owned() + &"\u{fffd}".repeat(chunk.invalid().len())).collect()
}

fn items(json: &Json) -> impl Iterator<Item = &Json> {
    json.as_array().into_iter().flatten()
}

fn sorted(mut items: Vec<Json>) -> Json {
    items.sort_by_key(Json::to_string);
    items.into()
}

/// Reads a time such as `2022-12-25T18:11:12.573+08:00`.
fn millis(time: &str) -> i64 {
    let (local, zone) = time.split_at(time.len() - if time.ends_with('Z') { 1 } else { 6 });
    let number = |text: &str, range| text.get(range).map_or(0, |digits: &str| digits.parse::<i64>().unwrap());
    let (year, month, day) = (number(local, 0..4), number(local, 5..7), number(local, 8..10));
    let (year, month) = if month <= 2 { (year - 1, month + 9) } else { (year, month - 3) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469;
    let east = (number(zone, 1..3) * 60 + number(zone, 4..6)) * if zone.starts_with('-') { -1 } else { 1 };
    let minutes = (days * 24 + number(local, 11..13)) * 60 + number(local, 14..16) - east;
    (minutes * 60 + number(local, 17..19)) * 1000 + number(&format!("{:0<3}", local.get(20..).unwrap_or("")), 0..3)
}

fn expected(key: &Json) -> Json {
    let value = match key["type"].as_str().unwrap() {
        "string" => key["value"].clone(),
        "list" => key["values"].clone(),
        "set" => sorted(items(&key["members"]).cloned().collect()),
        "zset" => {
            sorted(items(&key["entries"]).map(|entry| json!([entry["member"], entry["score"].as_f64()])).collect())
        }
        "hash" => {
            let field = |(name, value)| json!([name, value, key["expire"][name].as_i64().unwrap_or(0)]);
            sorted(key["hash"].as_object().unwrap().iter().map(field).collect())
        }
        _ => expected_stream(key),
    };
    json!([key["type"], key["expiration"].as_str().map(millis), value])
}

fn expected_stream(key: &Json) -> Json {
    let entries =
        items(&key["entries"]).flat_map(|node| items(&node["msgs"])).filter(|entry| entry["deleted"] == false);
    let group = |group: &Json| {
        let pending = items(&group["pending"]).map(|it| json!([it["id"], it["deliveryTime"], it["deliveryCount"]]));
        let consumers = items(&group["consumers"]).map(|it| {
            json!([
                it["name"],
                it["seenTime"],
                it.get("activeTime").unwrap_or(&it["seenTime"]),
                Vec::from_iter(items(&it["pending"]))
            ])
        });
        json!([group["name"], group["lastId"], Vec::from_iter(pending), Vec::from_iter(consumers)])
    };
    let entries = Vec::from_iter(entries.map(|entry| json!([entry["id"], entry["fields"]])));
    json!([key["lastId"], entries, Vec::from_iter(items(&key["groups"]).map(group))])
}

fn found(entry: &Entry) -> Json {
    let value = entry.inspect(|value| match value {
        Value::String(string) => text(string).into(),
        Value::List(list) => list.iter().map(text).collect(),
        Value::Set(set) => sorted(set.iter().map(|member| text(&member).into()).collect()),
        Value::SortedSet(set) => sorted(set.iter().map(|(name, score)| json!([text(name), score])).collect()),
        Value::Hash(hash) => {
            sorted(hash.iter().map(|it| json!([text(it.name), text(it.value), it.deadline.unwrap_or(0)])).collect())
        }
        Value::Stream(stream) => found_stream(stream),
    });
    json!([entry.kind().name(), entry.deadline(), value])
}

fn found_stream(stream: &Stream) -> Json {
    let entries = stream.iter().map(|entry| {
        json!([
            entry.id.to_string(),
            BTreeMap::from_iter(entry.fields().map(|(name, value)| (text(name), text(value))))
        ])
    });
    let groups = stream.groups().map(|(name, group)| {
        let pending =
            group.pending_from(StreamId::ZERO).map(|it| json!([it.id.to_string(), it.delivered_at, it.deliveries]));
        let consumers = group.consumers().map(|(name, it)| {
            json!([
                text(name),
                it.seen_at,
                it.active_at,
                Vec::from_iter(it.pending_from(StreamId::ZERO).map(|id| id.to_string()))
            ])
        });
        json!([text(name), group.last_delivered.to_string(), Vec::from_iter(pending), Vec::from_iter(consumers)])
    });
    json!([stream.history().last_id.to_string(), Vec::from_iter(entries), Vec::from_iter(groups)])
}

#[test]
fn every_sample_decodes_and_matches_its_json() {
    for path in samples() {
        let (file, mut keys) = (fs::read(&path).unwrap(), BTreeMap::new());
        let mut source = &file[..];
        let mut reader = Reader::new(&mut source, &ReadOptions::default()).unwrap();
        while let Some((db, entry)) = reader.next_key().unwrap_or_else(|error| panic!("{path:?}: {error}")) {
            keys.insert(json!([db, text(entry.key())]).to_string(), found(&entry));
        }
        let Ok(json) = fs::read(path.with_extension("json")) else { continue };
        for record in items(&serde_json::from_slice(&json).unwrap()) {
            let (summary, name) = (reader.summary(), record["key"].as_str().unwrap());
            match record["type"].as_str().unwrap() {
                "aux" => assert_eq!(text(summary.aux(name).unwrap()), record["value"]),
                "functions" => assert_eq!(text(&summary.functions.concat()), record["functionsLua"]),
                _ => assert_eq!(
                    keys.remove(&json!([record["db"], name]).to_string()),
                    Some(expected(record)),
                    "{path:?} {name}"
                ),
            }
        }
        assert!(keys.is_empty(), "{path:?} has more keys than its JSON: {:?}", keys.keys());
    }
}

#[test]
fn every_sample_survives_being_saved_again() {
    for path in samples() {
        let (first, _) = load(&fs::read(&path).unwrap()).unwrap();
        let (second, _) = load(&save(image(&first), &WriteOptions::default())).unwrap();
        assert!(contents(&mut first.access()) == contents(&mut second.access()), "{path:?}");
    }
}

#[test]
fn damage_that_no_checksum_catches_is_refused_or_harmless() {
    let mut rng = fastrand::Rng::with_seed(1);
    for file in samples().iter().map(|path| fs::read(path).unwrap()).filter(|file| file.len() < 6000) {
        for _ in 0..200 {
            let mut changed = file.clone();
            for _ in 0..rng.u8(1..3) {
                changed[rng.usize(9..file.len())] =
                    if rng.bool() { rng.u8(..) } else { rng.choice([0, 0x80, 0x81, 255]).unwrap() };
            }
            if let Err(error) = crate::rdb::read_through(&changed, false) {
                assert!(error.contains("at offset"));
            }
        }
    }
}
