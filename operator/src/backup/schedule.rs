//! Whether a backup is due, as a pure function of its resource and the time.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use chrono::{DateTime, Utc};
use croner::Cron;

use crate::api::{Cause, RedisClusterBackup, RedisClusterBackupStatus};

pub const FAILED: &str = "Failed";
/// How long after a failure the next attempt comes.
pub const RETRY: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Due,
    /// The status tells of a failure, and stays as it is for this long.
    Retry(Duration),
    /// Whether it is ready, why, and when to look again.
    Rest(bool, Cause, Option<Duration>),
}

/// However many times were missed, one backup makes up for them.
pub fn judge(backup: &RedisClusterBackup, now: DateTime<Utc>) -> Verdict {
    let (status, time) =
        (backup.status.clone().unwrap_or_default(), |text: &String| text.parse::<DateTime<Utc>>().ok());
    let newest = status.backups.first().and_then(|newest| time(&newest.started_at));
    let next =
        match backup.spec.schedule.as_ref().map(|schedule| next_time(schedule, newest.unwrap_or(now))).transpose() {
            Ok(next) => next,
            Err(error) => {
                return Verdict::Rest(false, Cause::new("InvalidSchedule", format!("spec.schedule: {error}")), None);
            }
        };
    let has_failed =
        status.conditions.iter().any(|it| it.reason == FAILED && it.observed_generation == backup.metadata.generation);
    let retry = status.failed_at.as_ref().and_then(time).filter(|_| has_failed).map(|failed_at| failed_at + RETRY);
    let until = |moment: DateTime<Utc>| (moment - now).to_std().ok().filter(|wait| !wait.is_zero());
    match next.map(until) {
        _ if backup.spec.suspended => Verdict::Rest(true, Cause::new("Suspended", "spec.suspended is set"), None),
        None if newest.is_some() => Verdict::Rest(true, completed(&status), None),
        Some(Some(wait)) if newest.is_some() => Verdict::Rest(true, completed(&status), Some(wait.min(LONGEST_WAIT))),
        _ => retry.and_then(until).map_or(Verdict::Due, Verdict::Retry),
    }
}

pub fn completed(status: &RedisClusterBackupStatus) -> Cause {
    Cause::new("Completed", format!("The newest backup is {}", status.backups.first().map_or("", |it| &it.path)))
}

fn next_time(schedule: &str, after: DateTime<Utc>) -> Result<DateTime<Utc>> {
    ensure!(schedule.starts_with('@') || schedule.split_whitespace().count() == 5, "it must have five fields");
    schedule
        .parse::<Cron>()
        .and_then(|cron| cron.find_next_occurrence(&after, false))
        .map_err(|error| anyhow!("{error}"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn at_noon(schedule: Option<&str>, status: Value) -> Verdict {
        let spec = json!({"clusterName": "demo", "s3": {"bucket": "b", "secretName": "s"}, "schedule": schedule});
        let mut backup = RedisClusterBackup::new("nightly", serde_json::from_value(spec).unwrap());
        backup.status = serde_json::from_value(status).unwrap();
        judge(&backup, "2030-05-10T12:00:00Z".parse().unwrap())
    }

    fn taken(time: &str) -> Value {
        json!({"backups": [{"path": "p", "startedAt": time, "bytes": 1}]})
    }

    #[test]
    fn the_first_is_due_at_once_and_the_others_by_the_schedule() {
        assert_eq!(
            [None, Some("0 3 * * *")].map(|schedule| at_noon(schedule, json!({}))),
            [Verdict::Due, Verdict::Due]
        );
        assert!(matches!(at_noon(None, taken("2001-01-01T00:00:00Z")), Verdict::Rest(true, _, None)));
        assert_eq!(at_noon(Some("@daily"), taken("2030-05-01T00:00:00Z")), Verdict::Due);
        let Verdict::Rest(true, _, wait) = at_noon(Some("10 * * * *"), taken("2030-05-10T11:10:00Z")) else { panic!() };
        assert_eq!(wait, Some(Duration::from_secs(600)));
    }

    #[test]
    fn a_failure_is_tried_again_after_a_while() {
        let failure =
            json!({"type": "Ready", "status": "False", "reason": "Failed", "message": "", "lastTransitionTime": ""});
        let failed = |time: &str| at_noon(None, json!({"failedAt": time, "conditions": [failure]}));
        assert_eq!(failed("2030-05-10T11:59:50Z"), Verdict::Retry(Duration::from_secs(20)));
        assert_eq!(failed("2030-05-10T11:59:30Z"), Verdict::Due);
    }

    #[test]
    fn a_bad_schedule_is_named() {
        for schedule in ["* * * * * *", "61 * * * *", "often", "@sometimes", "0 0 30 2 *"] {
            assert!(
                matches!(at_noon(Some(schedule), json!({})), Verdict::Rest(false, cause, _) if cause.reason == "InvalidSchedule")
            );
        }
    }
}
