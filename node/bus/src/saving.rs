//! Waiting for nodes.conf to be saved. Until it is, nothing that depends on it may leave this node.
//!
//! A slow disk is no death: peers get keepalives, and clients are served. But the node is deaf meanwhile, so if the
//! wait goes on it falls silent and stops serving, and a follower takes over.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::Host;
use crate::driver::{Driver, Due};
use crate::file::NodesFile;
use crate::handle::Request;

/// The time between two keepalives, and between two attempts to save.
const PERIOD: Duration = Duration::from_millis(100);
/// After this long, queries are answered though they may show what is not saved.
const SLOW: Duration = Duration::from_millis(500);
/// The least time for which a node serves without being able to save. Otherwise it is the node timeout.
const MIN_GRACE: Duration = Duration::from_secs(10);

impl<H: Host> Driver<H> {
    /// Returns once the text is on disk, and says whether the node has stopped serving meanwhile.
    pub async fn save(&mut self, text: &str) -> bool {
        let began = Instant::now();
        let grace = MIN_GRACE.max(Duration::from_millis(self.cluster.settings().node_timeout));
        let (mut trouble, mut withdrawn) = (None, false);
        let mut attempt = Box::pin(write(self.file.take().expect("one save at a time"), text.into(), Duration::ZERO));
        loop {
            tokio::select! {
                (file, written) = &mut attempt => {
                    let Err(error) = written else {
                        self.file = Some(file);
                        trouble.inspect(|_| info!("The cluster's state is saved again"));
                        return withdrawn;
                    };
                    if trouble.replace(error.to_string()).is_none() {
                        warn!("Cannot save the cluster's state, and will keep trying: {error}");
                    }
                    attempt = Box::pin(write(file, text.into(), PERIOD));
                }
                () = sleep(PERIOD) => {}
            }
            if began.elapsed() < grace {
                self.send(self.links.all(), &self.keepalive.clone());
            } else if !std::mem::replace(&mut withdrawn, true) {
                warn!(
                    "The cluster's state has gone unsaved for {grace:?}, so this node stops serving until it is saved"
                );
                trouble.get_or_insert_with(|| "the disk does not answer".into());
                self.host.route(Arc::new(self.view.down()));
            }
            self.renew_view(Instant::now());
            if trouble.is_some() {
                self.cluster.note_failed_save();
            }
            if trouble.is_some() || began.elapsed() > SLOW {
                self.attend_to_clients(trouble.as_deref(), withdrawn);
            }
        }
    }

    fn attend_to_clients(&mut self, trouble: Option<&str>, withdrawn: bool) {
        let refusal =
            |fate: &str| trouble.map(|cause| format!("ERR error saving the cluster node config: {cause}. {fate}"));
        for due in std::mem::take(&mut self.due) {
            match (due, refusal("The change takes effect once it can be saved")) {
                (Due::Outcome(Ok(_), answer), Some(error)) => _ = answer.send(Err(error)),
                (due @ Due::Outcome(Ok(_), _), None) | (due @ Due::Progress(..), _) => self.due.push(due),
                (due, _) => due.answer(),
            }
        }
        let mut waiting = std::mem::take(&mut self.deferred);
        waiting.extend(std::iter::from_fn(|| self.requests.try_recv().ok()));
        for request in waiting {
            match (request, refusal("Nothing was changed")) {
                (Request::Query(question, answer), _) => _ = answer.send(self.report(&question)),
                (Request::Change(_, _, answer), Some(error)) => _ = answer.send(Err(error)),
                (Request::Leave(departed), Some(_)) => _ = departed.send(()),
                (Request::Publish(..), _) if withdrawn => {}
                (request, _) => self.deferred.push_back(request),
            }
        }
    }
}

async fn write(mut file: NodesFile, text: String, delay: Duration) -> (NodesFile, io::Result<()>) {
    let work = move || {
        std::thread::sleep(delay);
        let written = file.replace(&text);
        (file, written)
    };
    tokio::task::spawn_blocking(work).await.expect("saving does not panic")
}
