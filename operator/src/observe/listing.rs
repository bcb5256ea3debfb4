//! Finds a cluster's pods and PVCs, also those that have lost its labels.
//!
//! A PVC that was restored by hand has no labels, and `kubectl label` takes them off any object. If the operator missed
//! such a PVC, it would take the shard's data for lost, and offer to serve its slots empty. So wherever one is missing
//! by label, the whole namespace is searched by name.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::ListParams;

use crate::objects::{CLUSTER_LABEL, NODE_ID_ANNOTATION, SHARD_LABEL, Shared};
use crate::observation::{Place, Shape};
use crate::scope::{Namespaced, Scope, plain};

/// The namespace may be large, and only the cluster's own objects are kept.
const PAGE_SIZE: u32 = 200;

pub struct Listing {
    pub pods: BTreeMap<Place, Pod>,
    /// A cache has none.
    pub claims: BTreeMap<Place, PersistentVolumeClaim>,
}

impl Listing {
    pub async fn read(scope: &Scope<'_>) -> Result<Self> {
        let labelled = Self::read_with(scope, ListParams::default().labels(&scope.objects.selector())).await?;
        if labelled.is_complete(scope) { Ok(labelled) } else { Self::read_with(scope, ListParams::default()).await }
    }

    async fn read_with(scope: &Scope<'_>, params: ListParams) -> Result<Self> {
        let objects = &scope.objects;
        let service = Some(objects.name_of(Shared::NodesService));
        let pods = list(scope, params.clone(), |pod: &Pod| {
            let is_in_service = pod.spec.as_ref().is_some_and(|spec| spec.subdomain == service);
            Place::of_pod(&objects.name, &pod.name_any()).filter(|_| is_in_service)
        });
        let pods = pods.await?;
        if !scope.cluster.spec.storage.enabled {
            return Ok(Self { pods, claims: BTreeMap::new() });
        }
        // The name alone is no proof: somebody's StatefulSet `demo-7` may have a PVC template `data` too.
        let claims = list(scope, params, |claim: &PersistentVolumeClaim| {
            let is_ours = claim.labels().get(CLUSTER_LABEL) == Some(&objects.name)
                || claim.annotations().contains_key(NODE_ID_ANNOTATION);
            objects.place_of_claim(&claim.name_any()).filter(|place| is_ours || pods.contains_key(place))
        });
        Ok(Self { claims: claims.await?, pods })
    }

    /// Whether each place that the spec, the status or another object tells of has its pod and its PVC.
    fn is_complete(&self, scope: &Scope<'_>) -> bool {
        let (spec, name) = (&scope.cluster.spec, &scope.objects.name);
        let shards = scope.cluster.status.iter().flat_map(|status| &status.shards);
        let reported = shards.flat_map(|shard| {
            shard.primary.iter().chain(&shard.followers).chain(shard.not_in_sync.iter().map(|copy| &copy.pod))
        });
        let wanted = Shape { shards: spec.replicas, followers: spec.followers_per_shard }.places();
        let found = self.pods.keys().chain(self.claims.keys()).copied();
        wanted.chain(reported.filter_map(|pod| Place::of_pod(name, pod))).chain(found).all(|place| {
            (spec.hibernated || self.pods.contains_key(&place))
                && (!spec.storage.enabled || self.claims.contains_key(&place))
        })
    }
}

/// Whether it lacks one of the labels by which StatefulSets, Services and people select it.
pub fn lacks_labels(scope: &Scope<'_>, place: Place, object: &impl ResourceExt) -> bool {
    let labels = object.labels();
    labels.get(CLUSTER_LABEL) != Some(&scope.objects.name) || labels.get(SHARD_LABEL) != Some(&place.shard.to_string())
}

async fn list<K: Namespaced>(
    scope: &Scope<'_>,
    params: ListParams,
    place_of: impl Fn(&K) -> Option<Place>,
) -> Result<BTreeMap<Place, K>> {
    let mut params = params.limit(PAGE_SIZE);
    let mut found = BTreeMap::new();
    loop {
        let page = scope.api::<K>().list(&params).await.map_err(plain);
        let page = page.with_context(|| format!("cannot list {}", K::plural(&())))?;
        found.extend(page.items.into_iter().filter_map(|object| Some((place_of(&object)?, object))));
        match page.metadata.continue_.filter(|token| !token.is_empty()) {
            Some(token) => params = params.continue_token(&token),
            None => return Ok(found),
        }
    }
}
