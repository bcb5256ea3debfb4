use super::*;
use crate::entry::Entry;

type Model = Vec<(Vec<u8>, f64)>;

fn listed<'a>(members: impl Iterator<Item = (&'a [u8], f64)>) -> Model {
    members.map(|(name, score)| (name.to_vec(), score)).collect()
}

fn random_score(rng: &mut fastrand::Rng) -> f64 {
    match rng.u8(..10) {
        0 => rng.choice([f64::NEG_INFINITY, f64::INFINITY, f64::MIN_POSITIVE, -0.0]).unwrap(),
        1..4 => rng.f64() * 20.0,
        _ => rng.i8(-5..20).into(),
    }
}

/// One random write to both, and reads that must agree.
fn step(set: &mut SortedSet, model: &mut Model, names: u32, rng: &mut fastrand::Rng) {
    let (name, score) = (format!("m{}", rng.u32(..names)).into_bytes(), random_score(rng));
    let rank = model.iter().position(|(other, _)| *other == name);
    assert_eq!(set.rank(&name), rank.map(|rank| (rank, model[rank].1)));
    assert_eq!(set.score(&name), rank.map(|rank| model[rank].1));
    assert_eq!(set.count_scores_while(|other| other < score), model.partition_point(|&(_, other)| other < score));
    let start = rng.usize(..=model.len());
    let end = start + rng.usize(..6);
    let ranks = start..end.min(model.len());
    assert!(listed(set.range(start..end).rev()).iter().eq(model[ranks.clone()].iter().rev()));
    match rng.u8(..20) {
        0 => {
            set.remove_ranks(start..end);
            model.drain(ranks);
        }
        1..4 => assert_eq!(set.remove(&name), rank.map(|rank| model.remove(rank)).is_some()),
        _ => {
            let expected = match rank.map(|rank| model.remove(rank).1) {
                None => Outcome::Added,
                Some(former) if former == score => Outcome::Unchanged,
                Some(_) => Outcome::Updated,
            };
            assert_eq!(set.insert(&name, score, &Thresholds::default()), expected);
            let rank = model.partition_point(|(other, other_score)| (*other_score, other) < (score, &name));
            model.insert(rank, (name, score));
        }
    }
}

#[test]
fn it_behaves_like_a_sorted_list_and_copies_stay_as_they_were() {
    let mut rng = fastrand::Rng::with_seed(6);
    for (names, encoding) in [(10, "listpack"), (120, "listpack"), (4000, "skiplist")] {
        let (mut entry, mut model) = (Entry::with_value(b"k", SortedSet::default(), None), Model::new());
        for _ in 0..10 {
            let (copy, copied_model) = (entry.clone(), model.clone());
            for _ in 0..500 {
                entry.edit(|set| step(set, &mut model, names, &mut rng)).unwrap();
            }
            assert_eq!(listed(entry.read::<SortedSet>().unwrap().iter()), model);
            let copy = copy.read::<SortedSet>().unwrap();
            assert_eq!(listed(copy.iter()), copied_model);
            assert!(copied_model.iter().all(|(name, score)| copy.score(name) == Some(*score)));
        }
        assert_eq!(entry.encoding(), encoding);
    }
}

#[test]
fn it_leaves_the_packed_form_past_either_threshold() {
    let (thresholds, mut set) = (Thresholds::default(), SortedSet::default());
    (0..128u8).for_each(|number| _ = set.insert(&[number; 64], 1.0, &thresholds));
    set.insert(&[0; 64], 2.0, &thresholds);
    assert_eq!(set.encoding(), "listpack");
    set.insert(b"one more", 1.0, &thresholds);
    assert_eq!((set.encoding(), set.len()), ("skiplist", 129));

    let mut set = SortedSet::default();
    set.insert(&[0; 65], 1.0, &thresholds);
    assert_eq!(set.encoding(), "skiplist");
}

#[test]
fn a_scan_visits_every_member() {
    for len in [5, 3000u32] {
        let mut set = SortedSet::default();
        (0..len).for_each(|number| _ = set.insert(&number.to_be_bytes(), 0.0, &Thresholds::default()));
        let (mut seen, mut cursor) = (Vec::new(), Some(Cursor::START));
        while let Some(from) = cursor {
            cursor = set.scan(from, 10, |name, _| seen.push(name));
        }
        seen.sort_unstable();
        assert!(set.iter().map(|(name, _)| name).eq(seen));
        assert_eq!(set.count_names_while(|name| name < &[0, 0, 0, 3][..]), 3);
    }
}
