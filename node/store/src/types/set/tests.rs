use std::collections::BTreeSet;

use super::*;

fn set_of(members: &[&str], thresholds: &Thresholds) -> Set {
    let mut set = Set::default();
    members.iter().for_each(|member| _ = set.insert(member.as_bytes(), thresholds));
    set
}

#[test]
fn it_behaves_like_a_set_in_every_form() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut encodings = BTreeSet::new();
    for (range, words_in_1000) in [(3, 0), (20, 0), (3, 5), (20, 500), (900, 0), (900, 500)] {
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for step in 0..4000 {
            let number = (rng.i64(-range..range) << (rng.u8(..=(step / 500) as u8) * 8)).to_string();
            let member = if rng.u32(..1000) < words_in_1000 { format!("0{number}") } else { number }.into_bytes();
            assert_eq!(set.contains(&member), model.contains(&member));
            if rng.u8(..3) > 0 {
                assert_eq!(set.insert(&member, &Thresholds::default()), model.insert(member));
            } else {
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            assert_eq!(set.len(), model.len());
            assert_eq!(set.random().map(|member| model.contains(&*member)), (!model.is_empty()).then_some(true));
            set = set.freeze().map(Set::thaw).unwrap_or(set);
        }
        assert_eq!(set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
        encodings.insert(set.encoding());
    }
    assert_eq!(encodings.len(), 3);
}

#[test]
fn integers_stay_in_order_as_they_widen() {
    let sorted = ["-9223372036854775808", "-32769", "-129", "-128", "0", "127", "128", "9223372036854775807"];
    let set = set_of(&[4, 3, 5, 6, 2, 1, 7, 0].map(|index| sorted[index]), &Thresholds::default());
    assert!(set.iter().map(|member| member.to_vec()).eq(sorted.map(str::as_bytes)));
}

#[test]
fn the_encoding_changes_at_the_thresholds() {
    let thresholds = Thresholds {
        set_max_intset_entries: 3,
        set_max_listpack_entries: 2,
        set_max_listpack_value: 2,
        ..Thresholds::default()
    };
    let cases: [(&[&str], _); 7] = [
        (&["1", "2", "333", "1"], "intset"),
        (&["1", "2", "3", "4"], "hashtable"),
        (&["1", "aa", "aa"], "listpack"),
        (&["1", "2", "a"], "hashtable"),
        (&["111", "a"], "hashtable"),
        (&["a", "b", "c"], "hashtable"),
        (&["aaa"], "hashtable"),
    ];
    for (members, encoding) in cases {
        assert_eq!(set_of(members, &thresholds).encoding(), encoding, "{members:?}");
    }
}
