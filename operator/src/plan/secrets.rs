//! Bringing the bus's secret, the users and the certificates to the nodes.

use std::collections::BTreeSet;

use super::world::World;
use super::{Next, Step, deleted_volumes};
use crate::objects::Shared;
use crate::observation::Place;

/// No node lets the operator in, so it can heal nothing.
pub fn refuse_locked_out(world: &World) -> Option<Next> {
    world.seen.is_locked_out.then_some(())?;
    let secret = Shared::Password.name(&world.seen.name);
    let otherwise = match deleted_volumes::damage(world) {
        Some(deletion) => deletion.message,
        None => "Or stop all pods at once, as spec.hibernated does, and they get a new password".into(),
    };
    let message = format!(
        "The Secret {secret} is gone, and the nodes still have its password. Take that from an application, and run \
         `kubectl create secret generic {secret} --from-file=password=FILE`. {otherwise}"
    );
    Next::block("SecretLost", message)
}

pub fn hand_out(world: &World) -> Vec<Step> {
    let mut steps = Vec::new();
    for member in world.members() {
        let drift = &world.seen.pods[&member.place].drift;
        if drift.cluster_secret {
            steps.push(Step::SetClusterSecret { node: member.target() });
        }
        if !drift.users.is_empty() {
            steps.push(Step::SetUsers { node: member.target(), names: drift.users.clone() });
        }
    }
    steps
}

/// A node does not start from a file with a rule that it refuses, so a user is saved only once some node has taken it.
pub fn save_users(world: &World) -> Vec<Step> {
    let is_taken = |name: &&String| world.members().any(|it| !world.seen.pods[&it.place].drift.users.contains(*name));
    let names: BTreeSet<_> = world.seen.wishes.unsaved_users.iter().filter(is_taken).cloned().collect();
    if names.is_empty() { Vec::new() } else { vec![Step::SaveUsers { names }] }
}

/// Silent nodes are not waited for: an expired certificate silences them all, and only the next step can mend that.
pub fn advance_certificates(world: &World) -> Vec<Step> {
    let is_due = world.seen.wishes.has_new_certificates && behind(world).is_none();
    is_due.then_some(Step::AdvanceCertificates).into_iter().collect()
}

pub fn await_certificates(world: &World) -> Option<Next> {
    let message = format!("{} has yet to read its new certificates", world.name(behind(world)?));
    Next::wait("RotatingCertificates", message)
}

fn behind(world: &World) -> Option<Place> {
    world.seen.pods.iter().find(|(_, pod)| pod.view.is_ok() && pod.drift.certificates).map(|(&place, _)| place)
}
