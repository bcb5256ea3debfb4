//! An admission policy that rewrites images, as the webhooks of Kyverno and sigstore do.

use serde_json::json;

use crate::{Namespace, until};

/// It is removed when this is dropped.
pub struct Webhook<'a>(&'a Namespace);

impl Namespace {
    /// Every StatefulSet of this namespace gets this image, whatever it asks for.
    pub fn pin_images(&self, image: &str) -> Webhook<'_> {
        let object = |kind: &str, spec| {
            let metadata = json!({"name": self.name});
            json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": metadata, "spec": spec})
        };
        let rule = json!({
            "apiGroups": ["apps"], "apiVersions": ["v1"], "resources": ["statefulsets"], "operations": ["CREATE", "UPDATE"],
        });
        let here = json!({"matchLabels": {"kubernetes.io/metadata.name": self.name}});
        let patch =
            format!("[JSONPatch{{op: 'add', path: '/spec/template/spec/containers/0/image', value: '{image}'}}]");
        let policy = json!({
            "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
            "reinvocationPolicy": "Never",
            "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
        });
        self.apply(&object("MutatingAdmissionPolicy", policy)).unwrap();
        self.apply(&object("MutatingAdmissionPolicyBinding", json!({"policyName": self.name}))).unwrap();

        let labels = json!({"app": "probe"});
        let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [{"name": "a", "image": "a"}]}});
        let spec = json!({"selector": {"matchLabels": labels}, "template": template});
        let probe =
            json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "probe"}, "spec": spec});
        let answer =
            || self.try_kubectl("create --dry-run=server --output json --filename -", &probe.to_string()).unwrap();
        until("the policy is in force", answer, |answer| answer.contains(image));
        Webhook(self)
    }
}

impl Drop for Webhook<'_> {
    fn drop(&mut self) {
        _ = self
            .0
            .try_kubectl(&format!("delete mutatingadmissionpolicy,mutatingadmissionpolicybinding {}", self.0.name), "");
    }
}
