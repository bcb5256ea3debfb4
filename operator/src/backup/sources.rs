//! Which node each shard is read from, as a pure function of an observation.
//!
//! A primary's own claim to its slots is not enough. One that is cut off from the other nodes goes on claiming them
//! after its follower has been elected. If that successor does not answer the operator, the claims of the nodes that do
//! still cover every slot once, and the backup would lack every write that the successor has acknowledged.

use anyhow::{Result, bail, ensure};

use crate::plan::Target;
use crate::plan::world::{Member, World};

#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub primary: Target,
    /// One that is a complete copy, if there is any.
    pub follower: Option<Target>,
}

/// One for each node that claims slots. Each of those had every write that its shard had acknowledged when the
/// observation began.
pub fn choose(world: &World) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    for primary in world.members().filter(|member| member.has_slots()) {
        let name = world.name(primary.place);
        ensure!(primary.copy().is_complete(), "{name} cannot be copied: {}", primary.copy().describe());
        let is_foreign =
            world.seen.volumes[&primary.place].cluster_id().is_some_and(|id| Some(id) != world.cluster_id());
        ensure!(!is_foreign, "the volume of {name} belongs to another cluster");
        if let Some(successor) = silent_successor(world, primary) {
            bail!("{name} has been replaced by a primary that does not answer ({successor})");
        }
        let follower = world.members().find(|member| member.is_copy_of(primary));
        sources.push(Source { primary: primary.target(), follower: follower.map(Member::target) });
    }
    Ok(sources)
}

/// A backup needs every primary to answer, so the voters of any election are among those that are asked here. Where the
/// operator has promoted a follower there were no voters, and it has marked the old primary's volume beforehand. The
/// only follower may also have elected itself with the casting vote, whose loan lasts until the old primary knows.
fn silent_successor(world: &World, primary: Member) -> Option<String> {
    let lines = world.members().flat_map(|member| &member.view.peers);
    let newer = lines.filter(|line| line.config_epoch > primary.view.myself.config_epoch);
    let elected = newer.filter(|line| line.slots.overlaps(primary.slots())).map(|line| line.id);
    let promoted = world.seen.volumes[&primary.place].marks.as_ref().and_then(|marks| marks.replaced_by);
    let holder = world.seen.casting_vote.as_ref().and_then(|record| Some(record.loan?.holder));
    let holder = holder.filter(|&id| world.home(id).is_some_and(|place| place.shard == primary.place.shard));
    let successor = elected.chain(promoted).chain(holder).find(|&id| world.member(id).is_none())?;
    Some(world.home(successor).map_or_else(|| successor.to_string(), |place| world.absence(place)))
}

#[cfg(test)]
mod tests {
    use slotwise_protocol::CopyState;

    use super::*;
    use crate::observation::{Observation, Phase};
    use crate::plan::tests::model::{Model, at, view_of};

    /// The pod that each shard is read from, or why there is no backup.
    fn pods(seen: &Observation) -> String {
        let name = |source: &Source| source.follower.unwrap_or(source.primary).place.pod_name("demo");
        choose(&World::new(seen))
            .map_or_else(|error| error.to_string(), |sources| Vec::from_iter(sources.iter().map(name)).join(" "))
    }

    #[test]
    fn a_shard_is_read_from_its_primary_unless_a_follower_is_complete() {
        let mut model = Model::settled(3, 1);
        model.take_down(at(0, 1), Phase::Running);
        let mut seen = model.observe();
        view_of(&mut seen, at(1, 1)).report.copy = CopyState::Diverged;
        assert_eq!(pods(&seen), "demo-0-0 demo-1-0 demo-2-1");
        view_of(&mut seen, at(0, 0)).report.copy = CopyState::Recovering;
        assert_eq!(pods(&seen), "demo-0-0 cannot be copied: it has restarted, and a follower may have newer data");
    }

    #[test]
    fn the_only_primary_is_not_read_once_the_operator_has_replaced_it_though_no_other_node_is_left_to_say_so() {
        let mut model = Model::settled(1, 1);
        model.cut_off_from_peers(at(0, 0));
        model.take_down(at(0, 0), Phase::Running);
        model.api.hosts.get_mut("host-0").unwrap().gone = true;
        model.rest();
        assert_eq!(model.primary(0), at(0, 1));

        model.take_down(at(0, 1), Phase::Running);
        model.down.remove(&at(0, 0));
        model.rest();
        let refusal = pods(&model.observe());
        assert_eq!(refusal, "demo-0-0 has been replaced by a primary that does not answer (demo-0-1: is silent)");

        model.mend();
        model.settle();
        assert!(model.api.volumes.values().flat_map(|it| &it.marks).all(|marks| marks.replaced_by.is_none()));
    }
}
