//! The status, as a pure function of what was seen, planned and done.

use crate::api::{
    Cause, Condition, DEGRADED, FAULT_TOLERANT, InForce, NEARLY_FULL, PROGRESSING, PodTrouble, READY, RedisCluster,
    RedisClusterStatus, ShardStatus,
};
use crate::objects::{CLUSTER_LABEL, ROLE_LABEL, Shared, role_label};
use crate::observation::{Observation, Origin, Place, Role};
use crate::plan::world::World;
use crate::plan::{Plan, Progress, RESTORING, Step, survival};

/// `failure` is that of a step of the plan.
pub fn of_plan(
    cluster: &RedisCluster,
    seen: &Observation,
    plan: &Plan,
    failure: Option<&Cause>,
    now: &str,
) -> RedisClusterStatus {
    let world = World::new(seen);
    let shards: Vec<_> = seen.workloads.keys().map(|&shard| shard_status(&world, shard)).collect();
    let (progress, trouble) = match (&plan.progress, failure) {
        // Nothing is left to do but to write an object that the API server refuses.
        (Progress::Working(work), Some(failure)) if work.reason == "Updating" && is_of_shared_object(failure) => {
            (Progress::Blocked(failure.clone()), Some(failure))
        }
        (Progress::Blocked(_), _) | (_, None) => (plan.progress.clone(), plan.trouble()),
        (_, failure) => (plan.progress.clone(), failure),
    };
    let mut conditions = conditions(cluster, &progress, trouble, now);
    let roomy = Cause::new("EnoughRoom", "No node is about to refuse writes for lack of memory or disk");
    let (holds, cause) = (plan.warning.is_some(), plan.warning.as_ref().unwrap_or(&roomy));
    conditions.push(Condition::new(NEARLY_FULL, holds, cause, cluster.metadata.generation, previous(cluster), now));
    let incomplete =
        || (false, Cause::new("PodsMissing", "Not every pod serves, so a further loss may not be survived"));
    let (holds, cause) = survival::verdict(&world).unwrap_or_else(incomplete);
    conditions.push(Condition::new(FAULT_TOLERANT, holds, &cause, cluster.metadata.generation, previous(cluster), now));
    RedisClusterStatus {
        observed_generation: cluster.metadata.generation,
        cluster_id: world.cluster_id().map(str::to_owned),
        restoring: world.cluster_id().is_none()
            && (seen.wishes.origin == Origin::Restore { has_begun: true }
                || matches!(&plan.progress, Progress::Working(cause) if cause.reason == RESTORING)),
        replicas: count(shards.iter().filter(|shard| shard.slot_count > 0).count()),
        // A VerticalPodAutoscaler evicts the pods that this selects, and resizes a new pod only if this selects it too.
        // `kubectl scale` cannot read `!=`.
        selector: format!("{CLUSTER_LABEL}={},{ROLE_LABEL} notin ({})", seen.name, role_label(Role::Follower)),
        conditions,
        shards,
        volume_bytes: seen
            .volumes
            .values()
            .filter_map(|volume| volume.claimed.min(volume.granted.unwrap_or(u64::MAX)).try_into().ok())
            .min()
            .filter(|&n| n > 0),
        in_force: in_force(seen, plan),
        ..RedisClusterStatus::default()
    }
}

fn is_of_shared_object(failure: &Cause) -> bool {
    Shared::APPLIED.iter().any(|object| object.failure_reason() == failure.reason)
}

fn in_force(seen: &Observation, plan: &Plan) -> Option<InForce> {
    let new =
        plan.upkeep.iter().find_map(|step| if let Step::PutInForce { sizes } = step { Some(sizes) } else { None });
    (!seen.has_no_usable_sizes()).then(|| new.unwrap_or(&seen.wishes.sizes.in_force).clone())
}

fn previous(cluster: &RedisCluster) -> &[Condition] {
    cluster.status.as_ref().map_or(&[], |status| &status.conditions)
}

/// The status of a cluster that could not be observed: what was last seen, and why nothing newer is known.
pub fn after_failure(cluster: &RedisCluster, failure: Cause, now: &str) -> RedisClusterStatus {
    let mut conditions = conditions(cluster, &Progress::Blocked(failure.clone()), Some(&failure), now);
    conditions.extend(
        previous(cluster)
            .iter()
            .filter(|condition| [NEARLY_FULL, FAULT_TOLERANT].contains(&condition.kind.as_str()))
            .cloned(),
    );
    RedisClusterStatus {
        observed_generation: cluster.metadata.generation,
        conditions,
        ..cluster.status.clone().unwrap_or_default()
    }
}

fn conditions(cluster: &RedisCluster, progress: &Progress, trouble: Option<&Cause>, now: &str) -> Vec<Condition> {
    let settled = Cause::new("Settled", "The cluster matches its spec and serves all slots");
    let healthy = Cause::new("Healthy", "Nothing is broken");
    let state = match progress {
        Progress::Settled => &settled,
        Progress::Working(cause) | Progress::Idle(cause) | Progress::Paused(cause) | Progress::Blocked(cause) => cause,
    };
    let before = previous(cluster);
    let condition = |kind, holds, cause| Condition::new(kind, holds, cause, cluster.metadata.generation, before, now);
    vec![
        condition(READY, matches!(progress, Progress::Settled | Progress::Idle(_)), state),
        condition(PROGRESSING, matches!(progress, Progress::Working(_)), state),
        condition(DEGRADED, trouble.is_some(), trouble.unwrap_or(&healthy)),
    ]
}

fn shard_status(world: &World, index: u16) -> ShardStatus {
    let primary = world.primary(index);
    let followers = world.shard(index).filter(|member| primary.is_some_and(|primary| member.is_copy_of(primary)));
    ShardStatus {
        index,
        primary: primary.map(|primary| world.name(primary.place)),
        followers: followers.map(|follower| world.name(follower.place)).collect(),
        not_in_sync: world
            .seen
            .pods
            .keys()
            .filter(|at| at.shard == index)
            .filter_map(|&at| trouble(world, at))
            .collect(),
        slots: primary.map(|primary| primary.slots().to_string()).unwrap_or_default(),
        slot_count: primary.map_or(0, |primary| count(primary.slots().len())),
    }
}

fn trouble(world: &World, place: Place) -> Option<PodTrouble> {
    let reason = match world.at(place).map(|member| world.copy_state(member)) {
        Some(state) if state.is_complete() => return None,
        Some(state) => state.describe().into(),
        None => world.why_absent(place),
    };
    let has_data = world.at(place).is_some_and(|member| member.view.has_keys && member.copy().was_complete());
    Some(PodTrouble { pod: world.name(place), answers: world.seen.pods[&place].view.is_ok(), has_data, reason })
}

fn count(number: usize) -> u16 {
    number.try_into().unwrap_or(u16::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::plan;
    use crate::plan::tests::model::{Model, at};

    fn report(cluster: &mut RedisCluster, model: &Model, now: &str) -> RedisClusterStatus {
        let seen = model.observe();
        let status = of_plan(cluster, &seen, &plan(&seen), None, now);
        cluster.status = Some(status.clone());
        status
    }

    fn summary(status: &RedisClusterStatus) -> Vec<String> {
        let line = |c: &Condition| format!("{} {} {} {}", c.kind, c.status, c.reason, c.last_transition_time);
        status.conditions.iter().map(line).collect()
    }

    #[test]
    fn the_status_changes_only_when_the_cluster_does() {
        let mut cluster = RedisCluster::new("demo", serde_json::from_str("{}").unwrap());
        let mut model = Model::settled(3, 1);
        let first = report(&mut cluster, &model, "noon");
        assert_eq!(
            summary(&first),
            [
                "Ready True Settled noon",
                "Progressing False Settled noon",
                "Degraded False Healthy noon",
                "NearlyFull False EnoughRoom noon",
                "FaultTolerant True HealsByItself noon"
            ]
        );
        assert_eq!((first.replicas, first.shards[0].slots.as_str()), (3, "0-5461"));
        assert_eq!(
            (first.shards[2].primary.as_deref(), &first.shards[2].followers[..]),
            (Some("demo-2-0"), &["demo-2-1".to_owned()][..])
        );
        assert_eq!(report(&mut cluster, &model, "later"), first);

        model.crash(at(1, 1));
        let degraded = report(&mut cluster, &model, "dusk");
        assert_eq!(summary(&degraded)[2], "Degraded True PodDown dusk");
        assert!(degraded.shards[1].followers.is_empty());
        assert!(degraded.shards[1].trouble_of("demo-1-1").is_some_and(|trouble| !trouble.answers));
    }
}
