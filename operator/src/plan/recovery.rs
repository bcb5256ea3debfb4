//! Slots that no node serves, where the nodes cannot mend that themselves.
//!
//! Silence proves nothing: a primary on a cut-off host may still be taking writes. So where the nodes hold no
//! election, not even with the casting vote, a follower is promoted only when its primary is known to have stopped, and
//! the follower is known to be the best copy that is left.

use std::collections::BTreeSet;

use slotwise_protocol::{CopyState, NodeId, NodeLine, SlotSet};

use super::world::{Member, World, not_in_sync};
use super::{Consent, Next, Step, arbiter, tie_break};
use crate::observation::{Phase, Place};

pub fn serve_all_slots(world: &World) -> Option<Next> {
    let unserved = world.unserved();
    if unserved.is_empty() {
        return None;
    }
    let lines = world.members().flat_map(|member| &member.view.peers);
    let claims = |line: &&NodeLine| !line.slots.intersection(&unserved).is_empty();
    let owners: BTreeSet<NodeId> = lines.filter(claims).map(|line| line.id).collect();
    // One shard that has to wait does not hold up another.
    let failovers = owners.iter().filter(|&&id| world.member(id).is_none()).filter_map(|&id| fail_over(world, id));
    if let Some(next) = failovers.min_by_key(|next| next.steps.is_empty()) {
        return Some(next);
    }
    if let Some((place, _)) = world.silent_volumes().next() {
        return Next::wait("WaitingForPrimary", format!("{} slots wait for {}", unserved.len(), world.absence(place)));
    }
    match owners.iter().find_map(|&id| world.member(id)) {
        Some(owner) => reclaim(world, owner, &unserved),
        None => start_empty(world, &owners, unserved),
    }
}

/// The follower of `primary` that has most of its writes, unless none has ever had any.
pub fn best_follower<'a>(world: &World<'a>, primary: NodeId) -> Option<Member<'a>> {
    followers(world, primary).filter(|member| has_synced(*member) || member.view.has_keys).max_by_key(rank)
}

fn followers<'a>(world: &World<'a>, primary: NodeId) -> impl Iterator<Item = Member<'a>> {
    world.members().filter(move |member| member.follows() == Some(primary))
}

/// Whether it has completed a sync with its primary since its process started, and has skipped no write since.
fn has_synced(follower: Member) -> bool {
    use CopyState::{Behind, Complete, Disconnected, NotPersisted};
    matches!(follower.copy(), Complete | Disconnected | Behind | NotPersisted)
}

/// The better copy ranks higher. The offset of one that has skipped a write says nothing of what it holds.
fn rank(follower: &Member) -> impl Ord + use<> {
    let view = follower.view;
    let is_usable = has_synced(*follower) || (view.has_keys && follower.copy() != CopyState::Diverged);
    let in_sync = follower.copy() != CopyState::Diverged && view.roster.as_ref().is_some_and(|roster| roster.in_sync);
    let was_complete = follower.copy() == CopyState::Disconnected;
    (in_sync, is_usable, has_synced(*follower), view.report.offset, was_complete, view.has_keys)
}

/// Whether a follower is still in touch with its primary. Only two of the states of a copy say how its link is.
fn is_in_touch(follower: Member, primary: NodeId) -> bool {
    match follower.copy() {
        CopyState::Complete => true,
        CopyState::Disconnected => false,
        _ => follower.view.hears(primary) && follower.view.line(primary).is_some_and(|line| line.connected),
    }
}

/// Nothing, if the silent `primary` has no follower that answers.
fn fail_over(world: &World, primary: NodeId) -> Option<Next> {
    let heir = followers(world, primary).max_by_key(rank)?;
    let name = world.name(heir.place);
    if is_in_touch(heir, primary) {
        let absence = world.home(primary).map_or(format!("{primary}: does not answer"), |place| world.absence(place));
        return Next::wait("WaitingForPrimary", format!("{name} has not lost touch with its primary yet. {absence}"));
    }
    // A follower that loads shows neither keys nor an offset, and may turn out to be the best.
    let loading = followers(world, primary).find(|follower| follower.copy() == CopyState::Loading);
    if let Some(loading) = loading.filter(|_| heir.copy() != CopyState::Disconnected) {
        return Next::wait("WaitingForSync", not_in_sync(&world.name(loading.place), CopyState::Loading));
    }
    let voting = heir.view.report.voting;
    let voters = heir.view.peers.iter().filter(|line| !line.slots.is_empty()).count();
    let most_primaries_answer = world.members().filter(|member| member.has_slots()).count() > voters / 2;
    let has_majority = if voting.counts_followers { voting.has_quorum } else { most_primaries_answer };
    let is_failed = heir.view.line(primary).is_some_and(|line| line.flags.failed);
    let is_standing = voting.counts_followers && heir.view.waiting_because.is_none();
    if has_majority && (!is_failed || is_standing) {
        return Next::wait("WaitingForFailover", format!("The voters are to elect {name}"));
    } else if let Some(waiting) = tie_break::await_loan(world) {
        return Some(waiting);
    }
    if let Some((doubt, node)) = doubt(world, primary, heir) {
        if voting.counts_followers && heir.view.hears(primary) {
            return Next::wait("WaitingForFailover", format!("{name} has yet to find its primary silent"));
        }
        let message = format!("{doubt}. To promote {name} and give up the writes that it lacks");
        return Next::ask(world, "FailoverUnsafe", &message, node.as_str());
    }
    let consent = if has_majority && !arbiter::waits_in_vain(world, heir) { Consent::Voters } else { Consent::Nobody };
    let mut steps = arbiter::disinherit_others(world, heir);
    steps.push(heir.succeed(primary, consent));
    Next::act("FailingOver", format!("Promoting {name}"), steps)
}

/// Why promoting `heir` could lose writes, and the node that would have them.
fn doubt(world: &World, primary: NodeId, heir: Member) -> Option<(String, NodeId)> {
    let marks = world.seen.volumes.get(&heir.place).and_then(|volume| volume.marks.as_ref());
    let is_in_sync = match &heir.view.roster {
        Some(roster) => arbiter::vouches_for(world, heir, roster, primary),
        None => heir.copy() == CopyState::Disconnected && marks.is_some_and(|marks| marks.copy_of == Some(primary)),
    };
    // Any silent node of the shard may have been elected since the heir last heard.
    // A primary that stops may hand over to a follower that has just been retired.
    let retired = world.retired_volumes().filter(|(_, volume)| volume.node() == Some(primary));
    let silent = world.silent_volumes().chain(retired).filter_map(|(place, volume)| Some((place, volume.node()?)));
    let rivals = silent.filter(|&(place, node)| place.shard == heir.place.shard || node == primary);
    for (place, node) in rivals.filter(|(_, node)| !world.accepts_loss(node.as_str())) {
        if !has_stopped(world, place) {
            return Some((format!("Waiting for {}. It may still be running", world.absence(place)), node));
        }
        if !is_in_sync {
            return Some((format!("Waiting for {}. Its volume may have newer writes", world.absence(place)), node));
        }
    }
    if world.accepts_loss(primary.as_str()) {
        return None;
    }
    let is_guest = heir.view.line(primary).is_some_and(|line| !world.is_ours(line));
    let doubt = if heir.copy() == CopyState::Diverged {
        "The shard's best follower could not run a write of its primary"
    } else if !has_synced(heir) && !heir.view.has_keys {
        "The shard's only follower never finished a sync"
    } else if is_guest && has_synced(heir) {
        "The shard's primary is no pod of this cluster, and may still be running"
    } else {
        return None;
    };
    Some((doubt.into(), primary))
}

/// A pod that is missing or not ready is no proof: its process may outlive it. A new pod that has yet to start, as
/// when it waits for a network disk, says nothing of the Kubernetes Node on which the last process ran.
pub fn has_stopped(world: &World, place: Place) -> bool {
    let pod = world.seen.pods.get(&place);
    let marked_host = || world.seen.volumes.get(&place)?.marks.as_ref()?.host.as_ref();
    let host = pod.filter(|pod| pod.phase != Phase::Waiting).and_then(|pod| pod.host.as_ref()).or_else(marked_host);
    pod.is_some_and(|pod| pod.phase == Phase::Ended)
        || host.and_then(|host| world.seen.hosts.get(host)).is_some_and(|host| host.gone)
}

/// A primary that was told to drop slots still has their keys, and the others still name it as the owner.
fn reclaim(world: &World, owner: Member, unserved: &SlotSet) -> Option<Next> {
    let lines = world.members().filter_map(|member| member.view.line(owner.id()));
    let named = lines.fold(SlotSet::new(), |all, line| all.union(&line.slots)).intersection(unserved);
    let slots = owner.view.peers.iter().fold(named, |rest, line| rest.difference(&line.slots));
    if slots.is_empty() || !owner.is_primary() {
        return Next::wait("WaitingForAgreement", format!("{} slots are changing hands", unserved.len()));
    }
    let step = Step::AddSlots { node: owner.target(), slots: Box::new(slots) };
    Next::act("Repairing", "Giving unowned slots back to the node that has their keys", vec![step])
}

/// Every copy is gone. Serving the slots again would hide that, and take writes that a restored volume would lack.
fn start_empty(world: &World, owners: &BTreeSet<NodeId>, slots: SlotSet) -> Option<Next> {
    let word = format!("{}-slots-from-{}", slots.len(), slots.iter().next()?);
    if !world.accepts_loss(&word) {
        let message = format!("No volume is left that holds {} of the slots. To serve them empty", slots.len());
        return Next::ask(world, "SlotsLost", &message, &word);
    }
    let primaries = (0..world.seen.shape.shards).filter_map(|shard| world.primary(shard));
    let Some(node) = primaries.min_by_key(|primary| primary.slots().len()) else {
        return Next::wait("WaitingForPods", "No node can take the lost slots yet");
    };
    let everyone = || world.members().map(Member::target).collect();
    let forget = owners.iter().map(|&gone| Step::Forget { gone, nodes: everyone() });
    let steps = forget.chain([Step::AddSlots { node: node.target(), slots: Box::new(slots) }]).collect();
    Next::act("Repairing", "Assigning the lost slots afresh", steps)
}

/// An override that stayed would let a later loss pass unasked.
pub fn withdraw_consent(world: &World) -> Option<Next> {
    let steps = world.seen.wishes.accepted_losses.first().map(|_| Step::ClearOverride);
    Next::act("Updating", "Removing the override", steps.into_iter().collect())
}
