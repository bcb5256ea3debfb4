use std::collections::BTreeMap;

use super::*;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<Millis>)>;

fn contents<'a>(fields: impl Iterator<Item = Field<'a>>) -> Model {
    fields.map(|field| (field.name.to_vec(), (field.value.to_vec(), field.deadline))).collect()
}

fn check(hash: &Hash, model: &Model, now: Millis) {
    assert_eq!(contents(hash.iter()), *model);
    assert_eq!(hash.next_expiry(), model.values().filter_map(|field| field.1).min());
    let mut live = model.clone();
    live.retain(|_, field| field.1.is_none_or(|deadline| deadline >= now));
    assert_eq!((contents(hash.at(now).iter()), hash.at(now).len()), (live.clone(), live.len()));
    assert_eq!(hash.at(now).is_empty(), live.is_empty());
    assert_eq!(hash.at(now).random().map(|field| live.contains_key(field.name)), (!live.is_empty()).then_some(true));
}

fn step(hash: &mut Hash, model: &mut Model, rng: &mut fastrand::Rng, names: u32, with_deadlines: bool) {
    let thresholds = Thresholds { hash_max_listpack_value: 200, ..Thresholds::default() };
    let number = rng.u32(..names);
    let name = number.to_string().repeat(1 + number as usize % 4 * 7).into_bytes();
    let deadline = (with_deadlines && rng.u8(..4) > 0).then(|| rng.i64(..100));
    match rng.u8(..8) {
        0..4 => {
            let value = vec![rng.u8(..); rng.choice([0, 1, 14, 15, 16, 127, 128]).unwrap()];
            let is_new = hash.insert(&name, &value, deadline, &thresholds);
            assert_eq!(is_new, model.insert(name.clone(), (value, deadline)).is_none());
        }
        4 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
        5 | 6 => {
            assert_eq!(hash.set_deadline(&name, deadline), model.get_mut(&name).map(|f| f.1 = deadline).is_some());
        }
        _ => {
            let first = hash.next_expiry().filter(|&first| first < 10);
            assert_eq!(hash.pop_expired(10).map(|name| model.remove(&name).unwrap().1.unwrap()), first);
        }
    }
    assert_eq!(hash.get(&name).map(|field| (field.value.to_vec(), field.deadline)).as_ref(), model.get(&name));
    assert_eq!(hash.len(), model.len());
}

#[test]
fn it_behaves_like_a_map_and_a_clone_keeps_its_state() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (names, with_deadlines) in [(4, false), (60, false), (4, true), (3000, false), (3000, true)] {
        let (mut hash, mut model) = (Hash::default(), Model::new());
        for _ in 0..20 {
            let (clone, model_of_clone) = (hash.clone(), model.clone());
            (0..600).for_each(|_| step(&mut hash, &mut model, &mut rng, names, with_deadlines));
            check(&clone, &model_of_clone, rng.i64(..110));
            hash = hash.freeze().map(Hash::thaw).unwrap_or(hash);
        }
        while let Some(name) = hash.pop_expired(Millis::MAX) {
            model.remove(&name);
        }
        assert_eq!(hash.next_expiry(), None);
        check(&hash, &model, 0);
    }
}

#[test]
fn it_is_packed_up_to_the_thresholds() {
    let thresholds = Thresholds { hash_max_listpack_entries: 2, hash_max_listpack_value: 3, ..Thresholds::default() };
    let encoding = |fields: &[(&str, &str)]| {
        let mut hash = Hash::default();
        fields.iter().for_each(|(name, value)| _ = hash.insert(name.as_bytes(), value.as_bytes(), None, &thresholds));
        hash.encoding()
    };
    assert_eq!(encoding(&[("aaa", "111"), ("b", "2"), ("b", "3")]), "listpack");
    assert_eq!(encoding(&[("a", "1"), ("b", "2"), ("c", "3")]), "hashtable");
    assert_eq!((encoding(&[("aaaa", "1")]), encoding(&[("a", "1111")])), ("hashtable", "hashtable"));
}

#[test]
fn five_short_fields_and_their_key_fit_in_112_bytes() {
    let mut hash = Hash::default();
    (0..5).for_each(|field| _ = hash.insert(&[field; 6], &[0; 10], None, &Thresholds::default()));
    assert!(Entry::with_value(&[0; 16], hash, None).memory() <= 112);
}

#[test]
fn a_random_pick_finds_the_one_live_field() {
    for deadline in [None, Some(9)] {
        let mut hash = Hash::default();
        (0..3000u32).for_each(|name| _ = hash.insert(&name.to_le_bytes(), b"", Some(1), &Thresholds::default()));
        hash.insert(b"live", b"", deadline, &Thresholds::default());
        assert_eq!(hash.at(5).random().unwrap().name, b"live");
    }
}
