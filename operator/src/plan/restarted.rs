//! A primary that has restarted, and waits to hear from its followers.
//!
//! Its files may be stale, and in a cache it has none. If it served at once, a follower that was only unreachable would
//! return, copy it, and so lose the shard's only complete copy. The node therefore waits for each follower that it
//! knows, with no time limit. Making it forget a follower ends that wait, so the operator does so only with proof that
//! the follower's data is gone. Without proof it takes a person.

use slotwise_protocol::{CopyState, NodeId};

use super::world::{Member, World};
use super::{Next, Step, membership};

/// Ends the waits that may be ended. It relies on no other stage, since one that cannot go on while these slots are
/// not served would otherwise wait for this one for ever.
pub fn end_waits(world: &World) -> Option<Next> {
    let mut steps = Vec::new();
    for primary in waiting(world) {
        let awaited = primary.view.awaited_followers.iter().filter_map(|&id| primary.view.line(id));
        let gone = awaited.filter(|line| membership::is_gone_for_good(world, line));
        steps.extend(gone.map(|line| Step::Forget { gone: line.id, nodes: vec![primary.target()] }));
    }
    Next::act("Forgetting", "Ending a restarted primary's wait for followers that are gone", steps)
        .or_else(|| waiting(world).find_map(|primary| lead_if_accepted(world, primary)))
}

/// Says who is waited for, and names the override.
pub fn await_followers(world: &World) -> Option<Next> {
    let primary = waiting(world).next()?;
    let awaited = &primary.view.awaited_followers;
    let is_loading = |id: NodeId| world.member(id).is_some_and(|member| member.copy() == CopyState::Loading);
    let Some(&follower) = awaited.iter().find(|&&id| !is_loading(id)) else {
        let name = world.name(primary.place);
        return Next::wait(
            "WaitingForSync",
            format!("{name} has restarted, and waits for a follower to load its data"),
        );
    };
    let follower = match (world.member(follower), world.home(follower)) {
        (Some(member), _) => format!("{}: answers the operator, and not its primary", world.name(member.place)),
        (None, Some(place)) => world.absence(place),
        (None, None) => format!("{follower}: does not answer"),
    };
    ask_to_lead(world, primary, &format!("a follower that may have newer data than its restart left it ({follower})"))
}

fn waiting<'a>(world: &World<'a>) -> impl Iterator<Item = Member<'a>> {
    world.members().filter(|member| member.is_primary() && !member.view.awaited_followers.is_empty())
}

/// The value of the override annotation that lets this primary serve with what it has.
fn lead_token(primary: Member) -> String {
    format!("lead-{}", primary.id())
}

pub fn lead_if_accepted(world: &World, primary: Member) -> Option<Next> {
    let step = world.accepts_loss(&lead_token(primary)).then(|| Step::Lead { node: primary.target() })?;
    Next::act("FailingOver", format!("Ending the wait of {}", world.name(primary.place)), vec![step])
}

pub fn ask_to_lead(world: &World, primary: Member, awaited: &str) -> Option<Next> {
    let name = world.name(primary.place);
    let message = format!("{name} waits for {awaited}. To go on and give up any writes that {name} lacks");
    Next::ask(world, "FailoverUnsafe", &message, &lead_token(primary))
}
