//! The operator's part in `write-ack replica`.
//!
//! Where followers do not vote, as beside pods of version 0.1.0, it is the operator that replaces a dead primary below
//! three shards, so it must know who is in sync. The marks on the
//! volumes are that record, and a primary goes on without a silent follower only once the mark is off.

use slotwise_protocol::{CopyState, NodeId};

use super::world::{Member, World, object};
use super::{Consent, Next, Step, restarted};
use crate::observation::{Marks, Place, Roster, Volume};

/// With this many voters the nodes keep the record themselves, and the marks may lag behind it.
const SELF_SUFFICIENT: usize = 3;

fn mark_of(world: &World, place: Place) -> Option<NodeId> {
    world.seen.volumes.get(&place)?.marks.as_ref()?.copy_of
}

fn unmark(world: &World, place: Place) -> Option<Step> {
    let volume = world.seen.volumes.get(&place)?;
    let marks = Marks { copy_of: None, ..volume.marks.clone()? };
    Some(Step::MarkVolume { volume: object(place, &volume.uid), marks })
}

/// The mark for a volume of this primary's shard. The primary's own names itself. Where followers vote, a primary drops
/// one with no release, so none has a mark.
pub fn copy_of(primary: Member, roster: &Roster, marks: &Marks) -> Option<NodeId> {
    let is_marked =
        |followers: &[NodeId]| !primary.view.report.voting.counts_followers && followers.contains(&marks.node);
    match &roster.followers {
        Some(followers) => (marks.node == primary.id() || is_marked(followers)).then_some(primary.id()),
        None => marks.copy_of,
    }
}

/// A primary with no mark has been replaced while it was away, and the follower that it wants to drop is its successor.
pub fn release(world: &World) -> Option<Next> {
    let mut steps = Vec::new();
    for primary in world.members() {
        for &follower in primary.view.roster.iter().flat_map(|roster| &roster.unreleased) {
            let home = world.home(follower);
            if home.is_none() || mark_of(world, primary.place).is_some() {
                // Even if it seems to be off: what was observed may be older than the last change.
                steps.extend(home.and_then(|place| unmark(world, place)));
                steps.push(Step::Release { primary: primary.target(), follower });
            }
        }
    }
    Next::act("ReleasingFollower", "Letting writes go on without a silent follower", steps)
}

/// Whether the heir has every write that its silent primary has acknowledged.
///
/// The in-sync set knows better than the report whether a follower that has restarted or fallen behind has those
/// writes. It does not know of a write that the follower has skipped, or of a disk that has failed since.
pub fn vouches_for(world: &World, heir: Member, roster: &Roster, primary: NodeId) -> bool {
    let voters = heir.view.lines().filter(|line| !line.slots.is_empty()).count();
    let is_sound = matches!(heir.copy(), CopyState::Disconnected | CopyState::NotSynced | CopyState::Behind);
    let is_ours_to_say = voters < SELF_SUFFICIENT && !heir.view.report.voting.counts_followers;
    is_ours_to_say && is_sound && roster.in_sync && mark_of(world, heir.place) == Some(primary)
}

/// What goes before a takeover. From then on no other copy of the shard is in sync, and a silent one that returns is
/// known to have been replaced, even if the heir is silent by then and no other node can say so.
pub fn disinherit_others(world: &World, heir: Member) -> Vec<Step> {
    let keeps_roster = heir.view.roster.is_some();
    let others = world.live_volumes().filter(|(place, _)| place.shard == heir.place.shard && *place != heir.place);
    let step = |(place, volume): (Place, &Volume)| {
        let mut marks = volume.marks.clone()?;
        let is_silent = world.at(place).is_none();
        if keeps_roster {
            marks.copy_of = None;
        }
        if is_silent {
            marks.replaced_by = Some(heir.id());
        }
        (keeps_roster || is_silent).then(|| Step::MarkVolume { volume: object(place, &volume.uid), marks })
    };
    others.filter_map(step).collect()
}

/// Whether a node is entitled to lead, and so many of its witnesses are gone for good that neither it nor a rival can
/// get their majority.
pub fn waits_in_vain(world: &World, member: Member) -> bool {
    let is_left = |id: &&NodeId| world.home(**id).is_some() || world.is_heard(**id);
    let mut groups = member.view.roster.iter().flat_map(|roster| &roster.awaited);
    groups.any(|group| group.iter().filter(is_left).count() <= group.len() / 2)
}

/// While every copy of its shard answers, the one that is entitled has all that there is to keep.
pub fn replace_witnesses(world: &World) -> Option<Next> {
    let step = |member: Member| {
        let primary = world.primary(member.place.shard)?;
        let is_heard = !world.silent_volumes().any(|(place, _)| place.shard == member.place.shard);
        match member.follows() {
            _ if !is_heard || !waits_in_vain(world, member) => None,
            None => Some(Step::Lead { node: member.target() }),
            Some(id) => (id == primary.id() && is_waiting(&primary)).then(|| member.succeed(id, Consent::Nobody)),
        }
    };
    let steps = world.members().find_map(step).into_iter().collect();
    Next::act("FailingOver", "Going on without witnesses that are gone", steps)
}

fn is_waiting(member: &Member) -> bool {
    member.view.roster.as_ref().is_some_and(|roster| roster.is_waiting)
}

/// A primary that waits for nodes which do not answer goes on only by a person's word.
pub fn end_waits(world: &World) -> Option<Next> {
    let primary = world.members().find(|member| member.is_primary() && is_waiting(member))?;
    let (absent, _) = world.silent_volumes().max_by_key(|(place, _)| place.shard == primary.place.shard)?;
    restarted::lead_if_accepted(world, primary)
        .or_else(|| restarted::ask_to_lead(world, primary, &world.absence(absent)))
}
