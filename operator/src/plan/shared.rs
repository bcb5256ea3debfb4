//! The Services, the ConfigMap, the NetworkPolicy and the operator's Secrets.

use super::world::World;
use super::{Next, Step};
use crate::objects::Shared;

pub fn write(world: &World) -> Vec<Step> {
    let written = world.seen.unwritten.iter().map(|&object| Step::Write { object });
    written.chain(world.seen.unwanted.iter().map(|&object| Step::Remove { object })).collect()
}

/// Whether a step relies on an object that has yet to be written. It is planned again once that has succeeded.
///
/// A node gets a password or the bus's secret only after that is stored: the operator could otherwise die, and be locked
/// out by a password that only it knew. A pod that started earlier would read the old settings, and never be restarted.
pub fn holds_up(world: &World, step: &Step) -> bool {
    let is_unwritten = |object| world.seen.unwritten.contains(&object);
    match step {
        Step::SetPassword { .. } => is_unwritten(Shared::PasswordHistory),
        Step::SetClusterSecret { .. } | Step::SaveUsers { .. } | Step::AdvanceCertificates => {
            is_unwritten(Shared::NodeSecrets)
        }
        Step::ApplyShard { .. } | Step::Restart { .. } => required(world).is_some(),
        _ => false,
    }
}

/// Healing goes on without these objects, but changes do not. A restore, for one, relies on its Service being closed.
pub fn await_written(world: &World) -> Option<Next> {
    let object = required(world)?;
    Next::wait("Updating", Step::Write { object }.describe(&world.seen.name).1)
}

fn required(world: &World) -> Option<Shared> {
    world.seen.unwritten.iter().copied().find(|object| !object.is_optional())
}
