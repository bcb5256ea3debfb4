//! The order in which users and certificates reach the nodes.

use super::model::{Model, at};
use crate::api::Cause;
use crate::plan::{Progress, Step, plan};

#[test]
fn a_user_is_saved_only_once_a_node_has_taken_it() {
    let mut seen = Model::settled(1, 1).observe();
    seen.wishes.unsaved_users = ["good".into(), "refused".into()].into();
    seen.pods.values_mut().for_each(|pod| pod.drift.users = seen.wishes.unsaved_users.clone());
    assert!(matches!(plan(&seen).upkeep[..], [Step::SetUsers { .. }, Step::SetUsers { .. }]));
    seen.pods.get_mut(&at(0, 1)).unwrap().drift.users.remove("good");
    assert_eq!(plan(&seen).upkeep.pop(), Some(Step::SaveUsers { names: ["good".into()].into() }));
}

#[test]
fn certificates_go_on_once_every_node_that_answers_has_the_last() {
    let mut seen = Model::settled(1, 1).observe();
    seen.wishes.has_new_certificates = true;
    assert_eq!(plan(&seen).upkeep, [Step::AdvanceCertificates]);

    seen.pods.get_mut(&at(0, 1)).unwrap().drift.certificates = true;
    let waiting = plan(&seen);
    assert!(waiting.upkeep.is_empty());
    assert!(matches!(waiting.progress, Progress::Working(Cause { reason: "RotatingCertificates", .. })));

    seen.pods.values_mut().for_each(|pod| pod.view = Err("has an expired certificate".into()));
    assert!(plan(&seen).upkeep.contains(&Step::AdvanceCertificates));
}
