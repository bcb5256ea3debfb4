use std::collections::{HashMap, HashSet};

use super::*;

fn entry(key: u32, value: u8) -> Entry {
    Entry::new(&key.to_le_bytes(), &[value], None)
}

fn number(entry: &Entry) -> u32 {
    u32::from_le_bytes(entry.key().try_into().unwrap())
}

fn contents(table: &Table) -> HashMap<u32, u8> {
    table.iter().map(|entry| (number(entry), entry.bytes()[0])).collect()
}

fn filled(keys: std::ops::Range<u32>) -> Table {
    let mut table = Table::default();
    keys.for_each(|key| drop(table.insert(entry(key, 0))));
    table
}

#[test]
fn it_behaves_like_a_map_while_growing_and_shrinking() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (mut table, mut model) = (Table::default(), HashMap::new());
    for inserts_in_100 in [90, 50, 0, 70, 0] {
        for _ in 0..40_000 {
            let (key, value) = (rng.u32(..8000), rng.u8(..));
            let (found, expected) = if rng.u8(..100) < inserts_in_100 {
                (table.insert(entry(key, value)), model.insert(key, value))
            } else {
                (table.remove(&key.to_le_bytes()), model.remove(&key))
            };
            assert_eq!((found.map(|entry| entry.bytes()[0]), table.len()), (expected, model.len()));
        }
        assert_eq!(contents(&table), model);
        assert_eq!(table.item_bytes, table.iter().map(Entry::memory).sum());
    }
    assert!(matches!(table.root, Root::One(_)), "a table that has shrunk gives up its directory");
}

#[test]
fn a_scan_finds_every_lasting_key_while_others_come_and_go() {
    for count in [1, 10, 2000] {
        let mut table = filled(0..300);
        let (mut seen, mut cursor, mut growing) = (HashSet::new(), Some(Cursor::START), true);
        while let Some(from) = cursor {
            let from = Cursor::from_number(from.to_number());
            cursor = table.scan(from, count, |entry| _ = seen.insert(number(entry)));
            if count > 1 || seen.len() % 100 == 0 {
                for key in 1000..4000 {
                    if growing {
                        table.insert(entry(key, 0))
                    } else {
                        table.remove(&key.to_le_bytes())
                    };
                }
                growing = !growing;
            }
        }
        assert!((0..300).all(|key| seen.contains(&key)));
    }
}

#[test]
fn a_scan_of_a_quiet_table_repeats_nothing() {
    let table = filled(0..5000);
    let (mut seen, mut cursor) = (Vec::new(), Some(Cursor::START));
    while let Some(from) = cursor {
        cursor = table.scan(from, 7, |entry| seen.push(number(entry)));
    }
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..5000));
}

#[test]
fn a_clone_does_not_see_later_writes() {
    let mut table = filled(0..5000);
    let clone = table.clone();
    (0..4900u32).for_each(|key| drop(table.remove(&key.to_le_bytes())));
    let last = 4999u32.to_le_bytes();
    table.edit_hashed(&last, hash(&last), |entry| entry.set_bytes(&[1], None)).unwrap();
    assert_eq!(contents(&clone), (0..5000).map(|key| (key, 0)).collect());
}

#[test]
fn random_picks_reach_every_entry() {
    let table = filled(0..50);
    let picked: HashSet<_> = (0..5000).map(|_| number(table.random().unwrap())).collect();
    assert_eq!(picked.len(), 50);
    assert_eq!(table.random_where(1, |entry| number(entry) == 7).map(number), Some(7));
    assert!(table.random_where(1, |_| false).is_none() && Table::default().random().is_none());
}
