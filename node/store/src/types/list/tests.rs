use super::*;

type Model = VecDeque<Vec<u8>>;

fn step(list: &mut List, model: &mut Model, rng: &mut fastrand::Rng, lengths: &[usize], grows: bool) {
    let thresholds = &Thresholds::default();
    let element = vec![rng.u8(b'0'..b'4'); *rng.choice(lengths).unwrap()];
    let (end, index) = (if rng.bool() { End::Front } else { End::Back }, rng.usize(..model.len() + 2));
    match rng.u8(..if grows { 16 } else { 5 }) {
        0 => {
            let kept = model.len().saturating_sub(rng.usize(..8));
            list.discard(end, model.len() - kept, thresholds);
            drop(if end == End::Front { model.drain(..model.len() - kept) } else { model.drain(kept..) });
        }
        1 => {
            let limit = rng.usize(..6);
            let mut copies: Vec<_> = (0..model.len()).filter(|&index| model[index] == element).collect();
            let kept = copies.len().saturating_sub(limit);
            drop(if end == End::Front { copies.drain(copies.len() - kept..) } else { copies.drain(..kept) });
            assert_eq!(list.remove(end, &element, limit, thresholds), copies.len());
            copies.iter().rev().for_each(|&index| drop(model.remove(index)));
        }
        2 | 3 => {
            assert_eq!(list.set(index, &element, thresholds), model.get_mut(index).map(|e| *e = element).is_some())
        }
        4..8 => {
            list.insert(index, &element, thresholds);
            model.insert(index.min(model.len()), element);
        }
        _ => {
            list.push(end, &element, thresholds);
            if end == End::Front { model.push_front(element) } else { model.push_back(element) }
        }
    }
    assert_eq!((list.len(), list.get(index)), (model.len(), model.get(index).map(Vec::as_slice)));
    assert_eq!(list.peek(End::Back), model.back().map(Vec::as_slice));
}

fn check(list: &List, model: &Model) {
    assert!(list.iter().eq(model) && list.iter().rev().eq(model.iter().rev()));
    assert!(list.iter_from(model.len() / 3).eq(model.range(model.len() / 3..)));
    assert_eq!(list.tally, list.iter().map(Tally::of).sum());
    assert_eq!(list.chunk_bytes, list.chunks.iter().map(Chunk::memory).sum());
    assert!(list.chunks.iter().all(|chunk| chunk.tally.len == 1 || (1..=MAX_CHUNK).contains(&chunk.tally.bytes)));
    assert!(list.chunks.len() <= 3 + list.tally.bytes / (MAX_CHUNK / 4), "chunks stay well filled");
}

#[test]
fn it_behaves_like_a_deque_and_a_clone_keeps_its_state() {
    let mut rng = fastrand::Rng::with_seed(1);
    for lengths in [&[0, 1, 5][..], &[20, 127, 128], &[1, 60, 60, 60, 900, 4076, 4077, 17_000]] {
        let (mut list, mut model) = (List::default(), Model::new());
        for round in 0..40 {
            let (clone, model_of_clone) = (list.clone(), model.clone());
            (0..150).for_each(|_| step(&mut list, &mut model, &mut rng, lengths, round % 20 < 10));
            check(&clone, &model_of_clone);
            list = list.freeze().map(List::thaw).unwrap_or(list);
        }
    }
}

#[test]
fn the_encoding_changes_at_the_limit_and_back_at_half_of_it() {
    // A listpack of 4 kB holds 2,044 small integers, of two bytes each.
    for (setting, limit, half) in [(4, 4, 2), (-1, 2044, 1020)] {
        let thresholds = Thresholds { list_max_listpack_size: setting, ..Thresholds::default() };
        let mut list = List::default();
        for len in 1..=limit + 1 {
            list.push(End::Back, b"100", &thresholds);
            assert_eq!(list.encoding() == "listpack", len <= limit);
        }
        for len in (0..=limit).rev() {
            list.discard(End::Front, 1, &thresholds);
            assert_eq!(list.encoding() == "listpack", len <= half);
        }
    }
}
