use super::*;

const SIZE: u64 = 1024 * MB;

/// A node alone on its volume, whose AOF has a base of `file` bytes for `data` bytes, and `logged` bytes after that.
fn node(data: u64, file: u64, logged: u64) -> Facts {
    let sample = Sample { data, file, is_guess: false };
    let usage = Usage { size: SIZE, aof: file + logged, ..Usage::default() };
    with_others(Facts { usage, has_aof: true, data, sample, logged, ..Facts::default() }, 0)
}

/// Has other programs take up to this much of the volume.
fn with_others(mut facts: Facts, taken: u64) -> Facts {
    facts.usage.reserve = facts.reserve().0;
    facts.usage.free = (facts.usage.size - facts.usage.own()).saturating_sub(taken);
    facts
}

/// Writers take all that they are allowed, with values that do not compress, while rewrites advance by 8 MB a step.
/// `growth` is the share of their writes that adds keys. Returns the node after 5,000 MB, or once they are refused.
fn write_greedily(mut facts: Facts, mut true_file: u64, growth: f64) -> Facts {
    let (mut written, mut snapshot) = (0, Sample::default());
    for _ in 0..100_000 {
        facts = with_others(facts, 0);
        let plan = facts.plan();
        assert!(!plan.is_full, "{facts:?}");
        let must_wait = plan.unmeasured_above.is_some_and(|data| facts.data > data);
        if written > 5000 * MB || (!must_wait && facts.data > plan.max_data.unwrap()) {
            return facts;
        } else if plan.wants_snapshot {
            facts.rewriting = Some(0);
            snapshot = Sample { data: facts.data, file: true_file, is_guess: false };
        }
        let bytes = if must_wait { 0 } else { plan.allowance.unwrap().min(16 * MB) };
        written += bytes;
        facts.data += scale(bytes, growth);
        true_file = (true_file + bytes).min(facts.data);
        facts.logged += bytes;
        facts.usage.aof += bytes;
        if let Some(logged) = &mut facts.rewriting {
            *logged += bytes;
            facts.usage.new_base = (facts.usage.new_base + 8 * MB).min(snapshot.file);
        }
        assert!(facts.usage.own() <= SIZE, "{facts:?}");
        if let Some(logged) = facts.rewriting.take_if(|_| facts.usage.new_base == snapshot.file) {
            (facts.sample, facts.logged) = (snapshot, logged);
            facts.usage.aof = std::mem::take(&mut facts.usage.new_base) + logged;
        }
    }
    panic!("writers wait for ever: {facts:?}");
}

#[test]
fn data_that_fits_can_be_overwritten_for_ever() {
    for (data, file) in [(MB, MB), (200 * MB, 200 * MB), (430 * MB, 430 * MB), (400 * MB, 4 * MB)] {
        let end = write_greedily(node(data, file, 0), file, 0.0);
        assert!(end.data <= end.plan().max_data.unwrap(), "{end:?}");
    }
}

#[test]
fn growing_data_is_refused_while_it_can_still_be_rewritten() {
    for (data, file) in [(0, 0), (800 * MB, 8 * MB)] {
        let end = write_greedily(node(data, file, 0), file, 1.0);
        assert!((380 * MB..490 * MB).contains(&(end.data - data)), "{end:?}");
        assert!(end.rewriting.is_some() || end.plan().snapshot_fits, "{end:?}");
    }
}

#[test]
fn a_rewrite_starts_when_half_of_the_spare_room_is_used() {
    assert!(!node(400 * MB, 400 * MB, 70 * MB).plan().wants_snapshot);
    assert!(node(400 * MB, 400 * MB, 90 * MB).plan().wants_snapshot);
}

#[test]
fn no_rewrite_starts_that_gains_nothing_or_cannot_fit() {
    assert!(!node(490 * MB, 490 * MB, MB).plan().wants_snapshot);
    assert!(!with_others(node(300 * MB, 300 * MB, 300 * MB), 300 * MB).plan().wants_snapshot);
}

#[test]
fn writers_get_more_as_a_rewrite_advances() {
    let allowance = |new_base| {
        let mut facts = Facts { rewriting: Some(0), ..node(400 * MB, 400 * MB, 90 * MB) };
        facts.usage.new_base = new_base;
        with_others(facts, 0).plan().allowance.unwrap()
    };
    assert!(allowance(0) > 0);
    assert!(allowance(300 * MB) > 3 * allowance(0));
}

#[test]
fn a_large_write_gets_a_rewrite_if_that_helps_and_no_allowance_if_not() {
    let plan = Facts { waiting: 140 * MB, ..node(400 * MB, 400 * MB, 50 * MB) }.plan();
    assert!(plan.wants_snapshot);
    assert_eq!(plan.allowance, Some(0));
    assert!(Facts { waiting: 140 * MB, ..node(400 * MB, 400 * MB, 0) }.plan().allowance >= Some(140 * MB));
    let plan = Facts { waiting: 200 * MB, ..node(400 * MB, 400 * MB, 0) }.plan();
    assert!(plan.largest_write < 200 * MB);
    assert!(plan.allowance < Some(200 * MB));
}

#[test]
fn the_limit_follows_the_size_in_a_file_and_the_number_of_files() {
    let limit = |facts: Facts| facts.plan().max_data.map(|bytes| bytes / MB);
    assert_eq!(limit(node(400 * MB, 400 * MB, 0)), Some(434));
    assert_eq!(limit(Facts { has_save_rules: true, ..node(200 * MB, 200 * MB, 0) }), Some(289));
    assert!(limit(node(1600 * MB, 400 * MB, 0)) > Some(1600));
    assert_eq!(limit(Facts { has_aof: false, ..node(400 * MB, 0, 0) }), None);
}

#[test]
fn a_guess_is_checked_before_writes_are_refused() {
    let mut facts = node(450 * MB, 450 * MB, 0);
    assert!(!facts.plan().wants_snapshot);
    facts.sample.is_guess = true;
    assert!(facts.plan().wants_snapshot);
    assert!(facts.plan().unmeasured_above < Some(facts.data));
}

#[test]
fn a_small_node_takes_no_notice_of_a_large_disk_that_is_nearly_full() {
    let mut facts = node(50 * MB, 50 * MB, 50 * MB);
    facts.usage.size = 500 * SIZE;
    let plan = with_others(facts, 485 * SIZE).plan();
    assert!(!plan.wants_snapshot);
    assert!(!plan.is_nearly_full);
    assert!(plan.allowance > Some(SIZE));
}

#[test]
fn a_full_volume_is_rewritten_once_the_data_fits_the_reserve() {
    let full = |data| with_others(Facts { data, ..node(300 * MB, 300 * MB, 0) }, SIZE).plan();
    assert!(full(300 * MB).is_full);
    assert!(full(100 * KB).wants_snapshot);
}

#[test]
fn writers_wait_for_room_that_the_file_system_has_yet_to_show() {
    let alone = node(400 * MB, 400 * MB, 0);
    let facts = Facts { peak_room: alone.room(), ..with_others(alone, 590 * MB) };
    assert!(facts.plan().allowance > Some(0));
    assert_eq!(Facts { peak_files: 990 * MB, ..facts }.plan().allowance, Some(0));
}

#[test]
fn spools_and_saves_leave_room_for_a_rewrite() {
    let facts = node(400 * MB, 400 * MB, 0);
    assert!((80 * MB..112 * MB).contains(&facts.plan().spool_limit));
    assert!(max_rdb_beside_aof(&facts.usage) < 400 * MB);
    assert!(max_rdb_beside_aof(&node(280 * MB, 280 * MB, 0).usage) > 280 * MB);
}
