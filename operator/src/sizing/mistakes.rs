//! Sizes in a spec that cannot work, each with what was probably meant.
//!
//! These are not rules of the CRD. An API server would apply those to stored resources too, and could then refuse every
//! edit of one that an earlier version accepted.

use super::{MIB, default_maxmemory, limit_for, most_data, size};
use crate::api::{InForce, Quantity, Resources, Storage, bytes_of};

/// A node needs 25Mi beside its data.
const LEAST_MEMORY: u64 = 32 * MIB;
const LEAST_VOLUME: u64 = 32 * MIB;
/// A size below this was written without its unit.
const MEGABYTE: u64 = 1_000_000;

/// `new_storage` is left out for a cluster that has formed, whose volumes evidently work.
pub fn find_mistake(wanted: &InForce, new_storage: Option<&Storage>) -> Option<String> {
    let resources = wanted.resources.as_ref();
    resources
        .and_then(wrong_unit)
        .or_else(|| limit_too_small(wanted))
        .or_else(|| request_above_limit(resources?))
        .or_else(|| wrong_maxmemory(wanted))
        .or_else(|| volume_too_small(new_storage?))
}

fn wrong_unit(resources: &Resources) -> Option<String> {
    for (kind, amounts) in [("limits", &resources.limits), ("requests", &resources.requests)] {
        for name in ["memory", "ephemeral-storage"] {
            if let Some(problem) = amounts.get(name).and_then(explain_unit) {
                return Some(format!("spec.resources.{kind}.{name}: {problem}"));
            }
        }
    }
    None
}

fn explain_unit(quantity: &Quantity) -> Option<String> {
    if quantity.millis() == 0 || quantity.bytes()? >= MEGABYTE {
        return None;
    }
    let text = quantity.to_string();
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let meaning = match &text[number.len()..] {
        "m" => format!("in {text}, Kubernetes reads m as thousandths of a byte"),
        "" => format!("{text} has no unit, so it is in bytes"),
        _ => format!("{text} is less than a megabyte"),
    };
    let unit = if number.parse().is_ok_and(|number: f64| number < 32.0) { "Gi" } else { "Mi" };
    Some(format!("{meaning}. You probably meant {number}{unit}"))
}

fn limit_too_small(wanted: &InForce) -> Option<String> {
    let limit = wanted.memory_limit().filter(|&limit| limit < LEAST_MEMORY)?;
    Some(format!(
        "spec.resources.limits.memory: a node cannot run in {}. It needs at least {}, and 128Mi leaves 96Mi for data",
        size(limit),
        size(LEAST_MEMORY)
    ))
}

fn request_above_limit(resources: &Resources) -> Option<String> {
    resources.requests.iter().find_map(|(name, request)| {
        let limit = resources.limits.get(name).filter(|limit| limit.millis() < request.millis())?;
        Some(format!(
            "spec.resources.requests.{name}: {request} is above the limit of {limit}, so Kubernetes would make no pod. \
             Swap the two, or raise the limit to {request}"
        ))
    })
}

fn wrong_maxmemory(wanted: &InForce) -> Option<String> {
    let maxmemory = wanted.maxmemory.map(i64::unsigned_abs).filter(|&bytes| bytes > 0)?;
    if maxmemory < MEGABYTE {
        let meant = if maxmemory.is_multiple_of(1024) { maxmemory / 1024 } else { maxmemory };
        return Some(format!("spec.config.maxmemory: {} holds no data. You probably meant {meant}mb", size(maxmemory)));
    }
    let limit = wanted.memory_limit().filter(|&limit| maxmemory > most_data(limit))?;
    Some(format!(
        "spec.config.maxmemory: {} does not fit in the memory limit of {}, which leaves {} for data. Raise \
         spec.resources.limits.memory to {}, or leave maxmemory out, which makes it {}",
        size(maxmemory),
        size(limit),
        size(most_data(limit)),
        size(limit_for(maxmemory)),
        size(default_maxmemory(limit).min(most_data(limit))),
    ))
}

fn volume_too_small(storage: &Storage) -> Option<String> {
    bytes_of(&storage.size).filter(|&bytes| storage.enabled && bytes < LEAST_VOLUME)?;
    let (written, least) = (&storage.size, size(LEAST_VOLUME));
    Some(format!("spec.storage.size: {written} is less than {least}. You probably meant {}", written.replace('M', "G")))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::api::RedisCluster;
    use crate::settings::Settings;

    fn mistake(spec: Value) -> Option<String> {
        Settings::of(&RedisCluster::new("demo", serde_json::from_value(spec).unwrap())).sizes.mistake
    }

    fn limited(memory: &str, maxmemory: &str) -> Value {
        json!({"resources": {"limits": {"memory": memory}}, "config": {"maxmemory": maxmemory}})
    }

    #[test]
    fn a_size_that_cannot_work_is_refused_with_what_was_meant() {
        let both = |name: &str, request: &str, limit: &str| {
            let resources = json!({"requests": {name: request}, "limits": {name: limit}});
            json!({"resources": resources})
        };
        for (spec, words) in [
            (limited("512m", "0"), "limits.memory: in 512m, Kubernetes reads m as thousandths of a byte"),
            (limited("512m", "0"), "meant 512Mi"),
            (json!({"resources": {"limits": {"memory": 100}}}), "in bytes. You probably meant 100Mi"),
            (json!({"resources": {"requests": {"memory": "2"}}}), "meant 2Gi"),
            (json!({"resources": {"limits": {"ephemeral-storage": "500Ki"}}}), "meant 500Mi"),
            (limited("16Mi", "0"), "cannot run in 16Mi"),
            (limited("128Mi", "1gb"), "1Gi does not fit in the memory limit of 128Mi, which leaves 100Mi"),
            (limited("128Mi", "1gb"), "Raise spec.resources.limits.memory to 1366Mi"),
            (limited("256Mi", "250mb"), "leaves 224Mi"),
            (limited("256Mi", "100"), "meant 100mb"),
            (both("memory", "1Gi", "1G"), "requests.memory: 1Gi is above the limit of 1G"),
            (both("cpu", "600m", "0.5"), "requests.cpu"),
            (json!({"storage": {"size": "10Mi"}}), "meant 10Gi"),
        ] {
            let found = mistake(spec.clone()).unwrap_or_default();
            assert!(found.contains(words), "{spec}: {found}");
        }
    }

    #[test]
    fn sizes_that_work_are_accepted() {
        let equal = json!({"requests": {"cpu": "700m", "memory": "1024Mi"}, "limits": {"cpu": "0.7", "memory": "1Gi"}});
        for spec in [
            json!({}),
            json!({"resources": equal}),
            json!({"resources": {"limits": {"memory": "64Mi"}, "requests": {"memory": 0}}}),
            json!({"config": {"maxmemory": "900gb"}, "storage": {"size": "1Mi", "enabled": false}}),
            limited("1G", "700m"),
            limited("256Mi", "224mb"),
            limited("0", "1gb"),
        ] {
            assert_eq!(mistake(spec.clone()), None, "{spec}");
        }
    }
}
