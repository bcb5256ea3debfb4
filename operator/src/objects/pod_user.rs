//! The user and group that the nodes run as.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{PodSecurityContext, SeccompProfile};

/// The user and group of the node image.
const IMAGE_USER: i64 = 65532;
/// OpenShift gives each namespace ranges of ids, and refuses pods that run as any other.
const USER_RANGE_ANNOTATION: &str = "openshift.io/sa.scc.uid-range";
const GROUP_RANGES_ANNOTATION: &str = "openshift.io/sa.scc.supplemental-groups";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PodUser {
    user: i64,
    /// It owns the volumes, and may read the Secrets.
    group: i64,
}

impl Default for PodUser {
    fn default() -> Self {
        Self { user: IMAGE_USER, group: IMAGE_USER }
    }
}

impl PodUser {
    /// The first ids that the annotations of a namespace allow, or else those of the image.
    pub fn in_namespace(annotations: &BTreeMap<String, String>) -> Self {
        // A range is written as `start/length` or as `start-end`.
        let first = |name| annotations.get(name)?.split(['/', '-']).next()?.trim().parse().ok();
        let Some(user) = first(USER_RANGE_ANNOTATION) else { return Self::default() };
        Self { user, group: first(GROUP_RANGES_ANNOTATION).unwrap_or(user) }
    }

    pub(super) fn security_context(self) -> PodSecurityContext {
        PodSecurityContext {
            run_as_non_root: Some(true),
            run_as_user: Some(self.user),
            run_as_group: Some(self.group),
            fs_group: Some(self.group),
            fs_group_change_policy: Some("OnRootMismatch".into()),
            seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), ..Default::default() }),
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_of_an_openshift_namespace_give_the_ids() {
        let of = |annotations: &[(&str, &str)]| {
            PodUser::in_namespace(&annotations.iter().map(|&(name, value)| (name.into(), value.into())).collect())
        };
        assert_eq!(of(&[]), PodUser { user: 65532, group: 65532 });
        assert_eq!(of(&[(USER_RANGE_ANNOTATION, "1000710000/10000")]), PodUser { user: 1000710000, group: 1000710000 });
        let both = [(USER_RANGE_ANNOTATION, "5000-5999"), (GROUP_RANGES_ANNOTATION, "7000/10,9000/10")];
        assert_eq!(of(&both), PodUser { user: 5000, group: 7000 });
    }
}
