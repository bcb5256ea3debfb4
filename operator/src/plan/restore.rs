//! Loading a new cluster's first data. Its volumes say that it has formed only afterwards, so a restore that is cut
//! short starts over, and one that has finished never does.

use super::world::{Member, World};
use super::{Next, RESTORING, Step, volumes};
use crate::observation::Origin;

pub fn load(world: &World) -> Option<Next> {
    let Origin::Restore { has_begun } = world.seen.wishes.origin else { return None };
    if has_begun {
        let with_followers = |primary: Member| {
            let followers = world.members().filter(|member| member.is_copy_of(primary));
            std::iter::once(primary).chain(followers).map(Member::target).collect()
        };
        let shards = world.members().filter(|member| member.has_slots()).map(with_followers).collect();
        return Next::act(
            RESTORING,
            "Loading the data",
            [vec![Step::Restore { shards }], volumes::seal(world)].concat(),
        );
    }
    match world.members().find(|member| member.view.has_keys) {
        Some(used) => {
            let message = format!("{} has keys, and a restore needs empty volumes", world.name(used.place));
            Next::block("UnknownData", message)
        }
        None => Next::wait(RESTORING, "Loading the data"),
    }
}
