use super::*;

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn id(ms: u64) -> StreamId {
    StreamId { ms, seq: 0 }
}

fn listed<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Vec<Vec<u8>>)> {
    let fields =
        |entry: StreamEntry<'_>| entry.fields().flat_map(|(name, value)| [name.into(), value.into()]).collect();
    entries.map(|entry| (entry.id, fields(entry))).collect()
}

fn random_fields(rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let count = rng.choice([0, 1, 2, 2, 2]).unwrap();
    let field = |_| [vec![b'n'; usize::from(rng.u8(..8) > 0)], vec![rng.u8(..); rng.choice([0, 3, 3, 200]).unwrap()]];
    (0..count).flat_map(field).collect()
}

fn filled(len: u64) -> Stream {
    let mut stream = Stream::default();
    (1..=len).for_each(|ms| assert!(stream.append(id(ms), &["name", "value"], &Thresholds::default())));
    stream
}

fn step(stream: &mut Stream, model: &mut Model, rng: &mut fastrand::Rng) {
    let last = stream.history().last_id;
    let some_id = StreamId { ms: last.ms.saturating_sub(rng.u64(..60)), seq: rng.u64(..2) };
    match rng.u8(..100) {
        0..25 => assert_eq!(stream.remove(some_id), model.remove(&some_id).is_some()),
        25 => {
            let kept = model.split_off(&some_id);
            assert_eq!(stream.trim(Trim::MinId(some_id)), std::mem::replace(model, kept).len());
        }
        26 => {
            let len = rng.usize(..100);
            assert_eq!(stream.trim(Trim::MaxLen(len)), model.len().saturating_sub(len));
            (len..model.len()).for_each(|_| drop(model.pop_first()));
        }
        _ => {
            let (next, fields) = (if rng.bool() { id(last.ms + 1) } else { last.next().unwrap() }, random_fields(rng));
            let thresholds = Thresholds { stream_node_max_entries: 6, stream_node_max_bytes: 500, ..<_>::default() };
            assert!(!stream.append(last, &fields, &thresholds) && stream.append(next, &fields, &thresholds));
            model.insert(next, fields);
        }
    }
    let end = id(some_id.ms + rng.u64(1..9));
    let mut expected = Vec::from_iter(model.range(some_id..=end).map(|(id, fields)| (*id, fields.clone())));
    assert_eq!(listed(stream.range(some_id, end)), expected);
    expected.reverse();
    assert_eq!(listed(stream.range_backwards(some_id, end)), expected);
    assert_eq!((stream.len(), stream.last_entry_id()), (model.len(), model.keys().next_back().copied()));
}

#[test]
fn it_behaves_like_a_map_and_clones_stay_as_they_were() {
    let mut rng = fastrand::Rng::with_seed(7);
    let (mut stream, mut model) = (Stream::default(), Model::new());
    for _ in 0..100 {
        let (clone, cloned_model) = (stream.clone(), model.clone());
        (0..50).for_each(|_| step(&mut stream, &mut model, &mut rng));
        assert_eq!(listed(clone.iter()), Vec::from_iter(cloned_model));
    }
    stream.trim(Trim::MaxLen(0));
    assert_eq!(stream.memory(), Stream::default().memory());
}

#[test]
fn rough_trimming_removes_whole_chunks_within_its_limit() {
    let mut stream = filled(450);
    assert_eq!(stream.trim_roughly(Trim::MaxLen(10), 199), 100);
    assert_eq!(stream.trim_roughly(Trim::MinId(id(300)), usize::MAX), 100);
    assert_eq!(stream.trim_roughly(Trim::MaxLen(51), usize::MAX), 100);
    assert_eq!((stream.len(), stream.first_id()), (150, id(301)));
}

#[test]
fn a_position_is_known_only_where_no_gap_hides_it() {
    let mut stream = filled(5);
    stream.trim(Trim::MaxLen(4));
    let positions = |stream: &Stream| [1, 2, 3, 5, 6].map(|ms| stream.entries_added_up_to(id(ms)));
    assert_eq!(positions(&stream), [Some(1), Some(2), None, Some(5), None]);
    stream.remove(id(4));
    assert_eq!(positions(&stream), [None, None, None, Some(5), None]);
    assert!(!stream.set_history(History { last_id: id(4), ..stream.history() }));
}

#[test]
fn a_group_and_its_consumers_agree_on_what_is_pending() {
    let mut rng = fastrand::Rng::with_seed(8);
    let (mut group, mut model) = (Group::new(StreamId::ZERO, None), BTreeMap::new());
    for time in 0..3000 {
        let (id, name) = (id(rng.u64(..300)), [rng.u8(..4)]);
        match rng.u8(..100) {
            0 => {
                let owned = model.extract_if(.., |_, (owner, _)| *owner == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), owned);
                assert!(!group.assign(id, &name, time, 1));
            }
            1..30 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                group.add_consumer(&name, time, None);
                assert!(group.assign(id, &name, time, 1));
                model.insert(id, (name, time));
            }
        }
        let found = group.pending_from(id).map(|pending| (pending.id, ([pending.consumer[0]], pending.delivered_at)));
        assert!(found.eq(model.range(id..).map(|(id, delivery)| (*id, *delivery))));
        let owned = model.iter().filter(|(_, (owner, _))| *owner == name).map(|(id, _)| *id);
        assert!(group.consumer(&name).iter().flat_map(|consumer| consumer.pending_from(StreamId::ZERO)).eq(owned));
    }
}
