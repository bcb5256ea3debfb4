//! Leader election by a Lease in the operator's namespace.
//!
//! No clocks are compared: a candidate takes a lease that it has itself seen unchanged for the whole term, and the
//! leader stops well before that, counting from before it asked for its last renewal.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

/// A tie whose lost half held the leader waits this long, so it is short.
const TERM: Duration = Duration::from_secs(15);
/// How long the leader goes on without a renewal.
const GRACE: Duration = Duration::from_secs(11);
const RENEWAL: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);
/// How long one attempt may take. Winning late by this much still leaves `GRACE` within `TERM`.
const ATTEMPT: Duration = Duration::from_secs(4);

pub struct Election {
    leases: Api<Lease>,
    name: String,
    identity: String,
}

/// A version of the lease, and since when a candidate has seen it.
type Sighting = Option<(Option<String>, Instant)>;

impl Election {
    /// `name` is that of the Lease.
    pub fn new(client: Client, name: String, identity: String) -> Self {
        Self { leases: Api::default_namespaced(client), name, identity }
    }

    /// Returns once this process leads.
    pub async fn win(&self) {
        info!("waiting for the lease");
        let mut sighting = None;
        loop {
            match timeout(ATTEMPT, self.try_to_win(&mut sighting)).await {
                Ok(Ok(true)) => return info!("leading as {}", self.identity),
                Ok(Ok(false)) => {}
                Ok(Err(error)) => warn!("cannot take the lease: {error}"),
                Err(_) => warn!("cannot take the lease: the API server does not answer"),
            }
            sleep(POLL).await;
        }
    }

    /// Keeps the lease, and returns once this process must stop acting.
    pub async fn hold(&self) -> anyhow::Error {
        let mut deadline = Instant::now() + GRACE;
        loop {
            sleep(RENEWAL.min(deadline.saturating_duration_since(Instant::now()))).await;
            let asked = Instant::now();
            match timeout_at(deadline.min(asked + ATTEMPT), self.amend(|spec| spec.renew_time = Some(now()))).await {
                Ok(Ok(true)) => deadline = asked + GRACE,
                Ok(Ok(false)) => return anyhow!("another process has the lease"),
                _ if Instant::now() >= deadline => return anyhow!("the lease could not be renewed in time"),
                Ok(Err(error)) => warn!("cannot renew the lease: {error}"),
                Err(_) => warn!("cannot renew the lease: the API server does not answer"),
            }
        }
    }

    /// Gives up the lease, if this process has it, so that the next need not wait out the term.
    pub async fn resign(&self) -> Result<()> {
        let resigned = timeout(ATTEMPT, self.amend(|spec| spec.holder_identity = None)).await;
        resigned.context("cannot give up the lease")?.map(drop).context("cannot give up the lease")
    }

    async fn try_to_win(&self, sighting: &mut Sighting) -> kube::Result<bool> {
        let found = self.leases.get_opt(&self.name).await?;
        let mut lease = found.clone().unwrap_or_default();
        let spec = lease.spec.take().unwrap_or_default();
        // The holder may be of a version with a longer term.
        let term =
            spec.lease_duration_seconds.map_or(TERM, |seconds| Duration::from_secs(seconds.unsigned_abs().into()));
        if spec.holder_identity.is_some_and(|holder| !holder.is_empty() && holder != self.identity)
            && !has_lapsed(sighting, &lease.metadata.resource_version, term, Instant::now())
        {
            return Ok(false);
        }
        lease.metadata.name = Some(self.name.clone());
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: TERM.as_secs().try_into().ok(),
            acquire_time: Some(now()),
            renew_time: Some(now()),
            lease_transitions: Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1))),
            ..LeaseSpec::default()
        });
        // The resource version makes the write fail if another candidate was first.
        let written = match found {
            Some(_) => self.leases.replace(&self.name, &PostParams::default(), &lease).await,
            None => self.leases.create(&PostParams::default(), &lease).await,
        };
        match written {
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_already_exists() => Ok(false),
            written => written.map(|_| true),
        }
    }

    /// Changes the lease if it is ours, and says whether it was.
    async fn amend(&self, change: impl FnOnce(&mut LeaseSpec)) -> kube::Result<bool> {
        let mut lease = self.leases.get_opt(&self.name).await?.unwrap_or_default();
        let Some(spec) = lease.spec.as_mut().filter(|spec| spec.holder_identity.as_ref() == Some(&self.identity))
        else {
            return Ok(false);
        };
        change(spec);
        self.leases.replace(&self.name, &PostParams::default(), &lease).await.map(|_| true)
    }
}

fn has_lapsed(sighting: &mut Sighting, version: &Option<String>, term: Duration, now: Instant) -> bool {
    sighting.take_if(|(seen, _)| seen != version);
    let (_, since) = sighting.get_or_insert_with(|| (version.clone(), now));
    now.duration_since(*since) >= term
}

fn now() -> MicroTime {
    MicroTime(Timestamp::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lapses_a_term_after_it_was_last_seen_to_change() {
        let (start, mut sighting) = (Instant::now(), None);
        let mut lapsed = |version: &str, after| has_lapsed(&mut sighting, &Some(version.into()), TERM, start + after);
        assert!(!lapsed("1", Duration::ZERO));
        assert!(!lapsed("2", TERM));
        assert!(!lapsed("2", TERM * 2 - POLL));
        assert!(lapsed("2", TERM * 2));
    }
}
