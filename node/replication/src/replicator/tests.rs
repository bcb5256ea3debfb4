use super::*;
use crate::OnDisk;

fn id(number: u8) -> ReplicationId {
    ReplicationId::from_random([number; 20])
}

fn node(number: u8) -> NodeId {
    NodeId::from_entropy([number; 20])
}

fn primary(number: u8, host: &str) -> Primary {
    Primary { id: Some(node(number)), address: Some((host.into(), 6379)) }
}

/// It has loaded the snapshot of node 1, which is of the history 2 at offset 100.
fn follower() -> Replicator {
    let mut replicator = Replicator::new(id(1));
    replicator.follow(primary(1, "a"), Offset(0), 0);
    replicator.install(id(2), Offset(100), replicator.role_changes(), id(3), 0);
    replicator.set_link(Link::Up, 0);
    replicator.take_effects();
    replicator
}

fn status(replicator: &Replicator) -> Status {
    replicator.status(Offset(100), Offset(100), &Durability::default(), false, None)
}

#[test]
fn a_follower_is_complete_only_once_its_aof_holds_the_data() {
    let copy = |durability| follower().status(Offset(100), Offset(100), &durability, false, None).copy;
    let aof = Durability { is_on: true, on_disk: Some(OnDisk::default()), ..Durability::default() };
    assert_eq!(copy(aof), CopyState::Complete);
    assert_eq!(copy(Durability { on_disk: None, ..aof }), CopyState::NotPersisted);
    assert_eq!(copy(Durability { is_failing: true, ..aof }), CopyState::NotPersisted);
}

#[test]
fn a_primary_is_known_by_its_id_and_not_by_its_address() {
    let mut moved = follower();
    moved.follow(primary(1, "b"), Offset(100), 0);
    assert_eq!(status(&moved).copy, CopyState::Disconnected);

    let mut replaced = follower();
    replaced.follow(primary(9, "a"), Offset(100), 0);
    assert_eq!(status(&replaced).copy, CopyState::NotSynced);
}

#[test]
fn only_a_full_sync_mends_a_diverged_follower() {
    let mut replicator = follower();
    replicator.diverge(id(4));
    assert_eq!(replicator.take_effects(), [Effect::CloseFollowerLinks, Effect::RecordId]);
    assert_eq!(status(&replicator).copy, CopyState::Diverged);
    assert_eq!(replicator.resumable_id(true), None);
    assert_eq!(replicator.admit(None, None, true), Err(Denial::NoLinkToPrimary));

    replicator.install(id(2), Offset(100), replicator.role_changes(), id(5), 0);
    assert_eq!(status(&replicator).copy, CopyState::Complete);
    assert_eq!(replicator.resumable_id(true), Some(id(2)));
}

#[test]
fn a_write_is_committed_once_the_slowest_awaited_follower_holds_it() {
    let mut replicator = Replicator::new(id(1));
    replicator.set_commit_rule(CommitRule::Immediate, Offset(0), &[]);
    replicator.set_commit_rule(CommitRule::Await(vec![node(1), node(2)]), Offset(10), &[]);
    assert_eq!(replicator.commit().offset, Offset(10));
    replicator.count_reports(&[(node(1), Offset(50)), (node(3), Offset(50))]);
    assert_eq!(replicator.commit().offset, Offset(10));
    replicator.count_reports(&[(node(1), Offset(50)), (node(2), Offset(30))]);
    assert_eq!(replicator.commit().offset, Offset(30));
}

#[test]
fn a_deposed_primary_never_confirms_a_write_by_its_successors_offset() {
    let mut replicator = Replicator::new(id(1));
    replicator.set_commit_rule(CommitRule::Await(vec![node(1)]), Offset(0), &[]);
    let rollbacks = replicator.commit().rollbacks;
    assert_eq!(replicator.commit().outcome(Offset(100), rollbacks), None);
    replicator.set_commit_rule(CommitRule::Undecided, Offset(100), &[]);
    replicator.follow(primary(1, "a"), Offset(100), 0);
    replicator.learn_commit(Offset(150));
    assert_eq!(replicator.commit().outcome(Offset(100), rollbacks), Some(false));
}
