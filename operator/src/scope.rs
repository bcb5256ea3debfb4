//! The cluster that a reconcile is about, and its way to the Kubernetes API.

use std::fmt::Debug;

use anyhow::{Result, anyhow, ensure};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::api::{ApiResource, DynamicObject};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::RedisCluster;
use crate::applied::Answers;
use crate::objects::{CLUSTER_LABEL, MANAGER, Objects};

/// The API server's own words, without the dump of its reply that the library adds.
pub(crate) fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!(status.message),
        error => error.into(),
    }
}

/// A kind of object that lives in a namespace.
pub(crate) trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize
{
}

impl<K> Namespaced for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize
{
}

pub(crate) struct Scope<'a> {
    pub client: &'a Client,
    pub cluster: &'a RedisCluster,
    pub objects: Objects<'a>,
    pub lease: &'a str,
    pub answers: &'a Answers,
    pub is_backing_up: bool,
}

impl Scope<'_> {
    pub fn api<K: Namespaced>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.objects.namespace)
    }

    pub fn any_api(&self, kind: &ApiResource) -> Api<DynamicObject> {
        Api::namespaced_with(self.client.clone(), &self.objects.namespace, kind)
    }

    /// Whether the object is deleted with the resource.
    pub fn owns(&self, object: &ObjectMeta) -> bool {
        object.owner_references.iter().flatten().any(|owner| Some(&owner.uid) == self.cluster.metadata.uid.as_ref())
    }

    /// Whether the object has the cluster's label.
    pub fn labels(&self, object: &ObjectMeta) -> bool {
        cluster_label(object) == Some(&self.objects.name)
    }

    /// Whether the object is owned by an earlier resource of this name, so the garbage collector is about to delete it.
    pub fn is_left_over(&self, object: &ObjectMeta) -> bool {
        object.owner_references.iter().flatten().any(|owner| is_predecessor(owner, self.cluster))
    }

    /// Refuses an object that only shares a name with one of ours. One that has lost its label is known by its owner,
    /// and one that has lost both by who wrote it.
    pub fn check_ours(&self, kind: &str, object: &ObjectMeta) -> Result<()> {
        let is_bare = cluster_label(object).is_none() && object.owner_references.as_ref().is_none_or(Vec::is_empty);
        let is_ours = self.labels(object) || self.owns(object) || (is_bare && is_our_work(object));
        ensure!(is_ours, "{kind} {} exists and is not this cluster's", object.name.as_deref().unwrap_or_default());
        self.check_not_left_over(kind, object)
    }

    pub fn check_not_left_over(&self, kind: &str, object: &ObjectMeta) -> Result<()> {
        let name = object.name.as_deref().unwrap_or_default();
        ensure!(!self.is_left_over(object), "{kind} {name} still belongs to another RedisCluster");
        Ok(())
    }
}

/// Whether the operator has written any of its fields.
pub(crate) fn is_our_work(object: &ObjectMeta) -> bool {
    object.managed_fields.iter().flatten().any(|fields| fields.manager.as_deref() == Some(MANAGER))
}

fn cluster_label(object: &ObjectMeta) -> Option<&String> {
    object.labels.as_ref()?.get(CLUSTER_LABEL)
}

fn is_predecessor(owner: &OwnerReference, cluster: &RedisCluster) -> bool {
    owner.kind == RedisCluster::kind(&())
        && owner.name == cluster.name_any()
        && Some(&owner.uid) != cluster.metadata.uid.as_ref()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_earlier_resource_of_the_same_name_leaves_objects_over() {
        let cluster = |name: &str, uid: &str| {
            let mut cluster = RedisCluster::new(name, serde_json::from_str("{}").unwrap());
            cluster.metadata.uid = Some(uid.into());
            cluster
        };
        let owners = [cluster("copy", "old"), cluster("copy", "new"), cluster("demo", "other")];
        let verdicts = owners.map(|owner| is_predecessor(&owner.owner_ref(&()).unwrap(), &cluster("copy", "new")));
        assert_eq!(verdicts, [true, false, false]);
    }
}
