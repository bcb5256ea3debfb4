//! An object in the form in which it is applied.

use std::hash::Hasher;

use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject};
use serde_json::{Value, json};

use crate::scope::Namespaced;

/// A digest of what was last applied. It shows that the spec has changed, with no request to the API server.
const APPLIED_ANNOTATION: &str = "slotwise.dev/applied";

/// It is built with the types of Kubernetes, and then held as JSON. The parts that a user adds may be of a newer
/// Kubernetes than those types, which would drop their unknown fields in silence.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub kind: ApiResource,
    pub name: String,
    pub body: Value,
}

impl Manifest {
    pub(super) fn of<K: Namespaced>(object: &K) -> Self {
        Self::with_additions(object, |_| {})
    }

    pub(super) fn with_additions<K: Namespaced>(object: &K, add: impl FnOnce(&mut Value)) -> Self {
        let mut body = json!(object);
        add(&mut body);
        body["metadata"]["annotations"][APPLIED_ANNOTATION] = json!(digest(&body));
        Self { kind: ApiResource::erase::<K>(&()), name: object.name_any(), body }
    }

    /// Whether this is what the operator last applied to the live object. Others may have edited that since.
    pub fn was_applied_to(&self, live: &DynamicObject) -> bool {
        live.annotations().get(APPLIED_ANNOTATION).is_some_and(|applied| self.applied_digest() == applied)
    }

    pub fn applied_digest(&self) -> &str {
        self.body["metadata"]["annotations"][APPLIED_ANNOTATION].as_str().unwrap_or_default()
    }

    /// What to send, given the live object. A StatefulSet's template of PVCs cannot be changed, so it stays. The PVCs
    /// that it makes too small are grown like any other.
    pub fn patch_for(&self, live: Option<&DynamicObject>) -> Value {
        let mut patch = self.body.clone();
        if let Some(templates) = live.and_then(|live| live.data.pointer("/spec/volumeClaimTemplates")) {
            patch["spec"]["volumeClaimTemplates"] = templates.clone();
        }
        patch
    }
}

/// Whether the operator has ever applied it.
pub fn was_applied(live: &DynamicObject) -> bool {
    live.annotations().contains_key(APPLIED_ANNOTATION)
}

/// A digest that is the same in every build, as the standard library's need not be.
pub fn digest(value: &Value) -> String {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(value.to_string().as_bytes());
    format!("{:016x}", hasher.finish())
}
