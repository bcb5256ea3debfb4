//! Steps that take long, such as a move of slots or a restore. One reconcile starts them, and later ones watch them, so
//! that healing and `spec.paused` never wait.
//!
//! Ending the work at any point is as safe as the operator's death: the next plan starts from what it finds.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use crate::act::{Failure, RESTORE_FAILED};
use crate::api::Cause;

const AFTER_FAILURE: Duration = Duration::from_secs(3);
/// Trying again reads the whole backup again.
const AFTER_FAILED_RESTORE: Duration = Duration::from_secs(30);

/// The long work of one cluster. Dropping this ends it.
#[derive(Default)]
pub(crate) struct Background {
    task: Option<Task>,
    /// What the work is, for the status.
    purpose: Option<Cause>,
    /// The generation of the spec that it was planned for.
    generation: Option<i64>,
    /// After a failure, when the next attempt may begin.
    retry_at: Option<Instant>,
    last_failure: Option<Cause>,
    failures_in_a_row: u32,
}

struct Task(JoinHandle<Result<(), Failure>>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Background {
    pub fn start(
        &mut self,
        purpose: Cause,
        generation: Option<i64>,
        work: impl Future<Output = Result<(), Failure>> + Send + 'static,
    ) {
        self.task = Some(Task(tokio::spawn(work)));
        self.purpose = Some(purpose);
        self.generation = generation;
    }

    /// Returns when the work has ended, or after this long.
    pub async fn watch(&mut self, most: Duration) {
        let Some(Task(handle)) = &mut self.task else { return };
        let Ok(joined) = timeout(most, handle).await else { return };
        self.task = None;
        match joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())) {
            Ok(()) => *self = Self::default(),
            Err(Failure { cause, .. }) => {
                let pause = if cause.reason == RESTORE_FAILED { AFTER_FAILED_RESTORE } else { AFTER_FAILURE };
                self.retry_at = Some(Instant::now() + pause);
                self.last_failure = Some(cause);
                self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
            }
        }
    }

    pub fn is_running(&self) -> bool {
        self.task.is_some()
    }

    /// The work that runs, or that waits to be tried again. A new spec may be the cure, so it ends that wait.
    pub fn under_way(&self, generation: Option<i64>) -> Option<Cause> {
        let is_waiting = self.generation == generation && self.retry_at.is_some_and(|at| Instant::now() < at);
        self.purpose.clone().filter(|_| self.is_running() || is_waiting)
    }

    /// What the status should say of the work. A pod that is evicted during a move fails that move, and nothing is
    /// broken then, so a single failure is not told. A restore has no such excuse, and its next attempt is far off.
    pub fn failure(&self) -> Option<&Cause> {
        self.last_failure.as_ref().filter(|cause| self.failures_in_a_row > 1 || cause.reason == RESTORE_FAILED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(600);

    fn moving() -> Cause {
        Cause::new("MovingSlots", "")
    }

    #[tokio::test]
    async fn watching_does_not_wait_for_the_work_and_dropping_ends_it() {
        let (mut background, (alive, ended)) = (Background::default(), tokio::sync::oneshot::channel::<()>());
        background.start(moving(), Some(1), async move {
            let _alive = alive;
            std::future::pending().await
        });
        background.watch(Duration::from_millis(1)).await;
        assert_eq!(background.under_way(Some(2)), Some(moving()));
        drop(background);
        assert!(ended.await.is_err());
    }

    #[tokio::test]
    async fn a_move_that_fails_twice_is_told_until_one_succeeds() {
        let (mut background, cause) = (Background::default(), Cause::new("MoveFailed", "OOM"));
        for told in [None, Some(&cause)] {
            let failure = Failure { step: String::new(), cause: cause.clone() };
            background.start(moving(), Some(1), async { Err(failure) });
            background.watch(LONG).await;
            assert_eq!(background.failure(), told);
            assert_eq!(background.under_way(Some(2)), None);
        }
        background.start(moving(), Some(1), async { Ok(()) });
        assert_eq!(background.failure(), Some(&cause));
        background.watch(LONG).await;
        assert_eq!((background.failure(), background.under_way(Some(1))), (None, None));
    }
}
