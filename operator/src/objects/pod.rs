//! The pod of one node.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, ConfigMapVolumeSource, Container, ContainerPort, EmptyDirVolumeSource, EnvVar,
    EnvVarSource, HTTPGetAction, KeyToPath, ObjectFieldSelector, PodAffinityTerm, PodAntiAffinity, PodSpec, Probe,
    ResourceRequirements, SecretVolumeSource, SecurityContext, Volume, VolumeMount, WeightedPodAffinityTerm,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{CONTAINER, DATA_VOLUME, Objects, Shared, ZONE_LABEL, announced_hostname, matching};
use crate::api;
use crate::ports::{BUS_PORT, CLIENT_PORT, GATEWAY_PORT, HTTP_PORT, SENTINEL_PORT};
use crate::secrets::{AUTHORITIES_KEY, CERTIFICATE_KEY, CLUSTER_SECRET_KEY, PRIVATE_KEY, USERS_KEY};

const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";
const SECRETS_VOLUME: &str = "node-secrets";
const SECRETS_FOLDER: &str = "/etc/slotwise/secrets";
/// Loading data never gets a pod killed: it may take a day.
const STARTUP_SECONDS: i32 = 24 * 60 * 60;

impl Objects<'_> {
    /// `shard` selects the pods of its shard.
    pub(super) fn pod(&self, shard: &LabelSelector) -> PodSpec {
        PodSpec {
            automount_service_account_token: Some(false),
            enable_service_links: Some(false),
            security_context: Some(self.pod_user.security_context()),
            affinity: Some(self.affinity(shard)),
            containers: vec![self.container()],
            volumes: Some(self.volumes()),
            ..PodSpec::default()
        }
    }

    /// A shard's copies must be apart above all. The rest evens out the voters.
    fn affinity(&self, shard: &LabelSelector) -> Affinity {
        let apart = |pods: &LabelSelector, key: &str, weight| WeightedPodAffinityTerm {
            weight,
            pod_affinity_term: PodAffinityTerm {
                topology_key: key.into(),
                label_selector: Some(pods.clone()),
                ..PodAffinityTerm::default()
            },
        };
        let cluster = &matching(self.cluster_labels());
        let terms = vec![
            apart(shard, HOSTNAME_LABEL, 100),
            apart(shard, ZONE_LABEL, 100),
            apart(cluster, HOSTNAME_LABEL, 10),
            apart(cluster, ZONE_LABEL, 20),
        ];
        let preferred =
            PodAntiAffinity { preferred_during_scheduling_ignored_during_execution: Some(terms), ..Default::default() };
        Affinity { pod_anti_affinity: Some(preferred), ..Affinity::default() }
    }

    fn volumes(&self) -> Vec<Volume> {
        let named = |name: &str| Volume { name: name.into(), ..Volume::default() };
        let secret = |object, items| SecretVolumeSource {
            secret_name: Some(self.name_of(object)),
            items,
            default_mode: Some(0o440),
            optional: None,
        };
        let config = ConfigMapVolumeSource { name: self.name_of(Shared::Config), ..ConfigMapVolumeSource::default() };
        let newest_password = KeyToPath { key: "0".into(), path: "password".into(), mode: None };
        let mut volumes = vec![
            Volume { config_map: Some(config), ..named("config") },
            // Not the user's Secret, whose deletion would keep pods from starting.
            Volume { secret: Some(secret(Shared::PasswordHistory, Some(vec![newest_password]))), ..named("auth") },
            Volume { secret: Some(secret(Shared::NodeSecrets, None)), ..named(SECRETS_VOLUME) },
        ];
        // It holds nodes.conf, so a container that restarts is still the same node.
        if !self.cluster.spec.storage.enabled {
            volumes.push(Volume { empty_dir: Some(EmptyDirVolumeSource::default()), ..named(DATA_VOLUME) });
        }
        volumes
    }

    /// They are not in the shared file, which pods from before a change of the mounts read too.
    fn secret_options(&self) -> Vec<(&'static str, String)> {
        let file = |key| format!("{SECRETS_FOLDER}/{key}");
        let mut options = vec![("cluster-secret-file", file(CLUSTER_SECRET_KEY)), ("aclfile", file(USERS_KEY))];
        if self.cluster.spec.tls.is_some() {
            options.extend([
                ("port", "0".into()),
                ("tls-port", CLIENT_PORT.to_string()),
                ("tls-cluster", "yes".into()),
                ("tls-replication", "yes".into()),
                ("tls-cert-file", file(CERTIFICATE_KEY)),
                ("tls-key-file", file(PRIVATE_KEY)),
                ("tls-ca-cert-file", file(AUTHORITIES_KEY)),
            ]);
        }
        options
    }

    fn arguments(&self) -> Vec<String> {
        let hostname = announced_hostname("$(POD_NAME)", &self.name, &self.namespace);
        let own = [
            ("cluster-announce-ip", "$(POD_IP)"),
            ("replica-announce-ip", "$(POD_IP)"),
            ("cluster-announce-hostname", hostname.as_str()),
        ];
        let chosen = self.settings.at_start.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let options = own.into_iter().chain(chosen).map(|(name, value)| (name, value.to_owned()));
        let options = options.chain(self.secret_options()).flat_map(|(name, value)| [format!("--{name}"), value]);
        ["/etc/slotwise/config/redis.conf".into()].into_iter().chain(options).collect()
    }

    fn container(&self) -> Container {
        let spec = &self.cluster.spec;
        let mut ports = vec![port("redis", CLIENT_PORT), port("bus", BUS_PORT), port("http", HTTP_PORT)];
        ports.extend(spec.gateway.iter().map(|_| port("gateway", GATEWAY_PORT)));
        ports.extend(spec.sentinel.iter().map(|_| port("sentinel", SENTINEL_PORT)));
        let mount = |name: &str, path: &str| VolumeMount {
            name: name.into(),
            mount_path: path.into(),
            read_only: (name != DATA_VOLUME).then_some(true),
            ..VolumeMount::default()
        };
        Container {
            name: CONTAINER.into(),
            image: Some(spec.image.as_deref().unwrap_or(self.default_image).into()),
            image_pull_policy: Some("IfNotPresent".into()),
            args: Some(self.arguments()),
            env: Some(vec![pod_field("POD_IP", "status.podIP"), pod_field("POD_NAME", "metadata.name")]),
            ports: Some(ports),
            startup_probe: Some(probe("/started", 1, STARTUP_SECONDS)),
            liveness_probe: Some(probe("/alive", 10, 6)),
            readiness_probe: Some(probe("/ready", 2, 2)),
            resources: self.settings.sizes.in_force.resources.as_ref().map(requirements),
            termination_message_policy: Some("FallbackToLogsOnError".into()),
            security_context: Some(SecurityContext {
                allow_privilege_escalation: Some(false),
                read_only_root_filesystem: Some(true),
                capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
                ..SecurityContext::default()
            }),
            volume_mounts: Some(vec![
                mount(DATA_VOLUME, "/data"),
                mount("config", "/etc/slotwise/config"),
                mount("auth", "/etc/slotwise/auth"),
                mount(SECRETS_VOLUME, SECRETS_FOLDER),
            ]),
            ..Container::default()
        }
    }
}

fn port(name: &str, number: u16) -> ContainerPort {
    ContainerPort {
        name: Some(name.into()),
        container_port: number.into(),
        protocol: Some("TCP".into()),
        ..ContainerPort::default()
    }
}

fn pod_field(variable: &str, path: &str) -> EnvVar {
    let field = ObjectFieldSelector { field_path: path.into(), api_version: None };
    let source = EnvVarSource { field_ref: Some(field), ..EnvVarSource::default() };
    EnvVar { name: variable.into(), value_from: Some(source), value: None }
}

fn probe(path: &str, period_seconds: i32, failures: i32) -> Probe {
    let port = IntOrString::String("http".into());
    Probe {
        http_get: Some(HTTPGetAction { path: Some(path.into()), port, ..HTTPGetAction::default() }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        failure_threshold: Some(failures),
        ..Probe::default()
    }
}

fn requirements(resources: &api::Resources) -> ResourceRequirements {
    let amounts = |amounts: &BTreeMap<String, api::Quantity>| {
        let converted = amounts.iter().map(|(name, amount)| (name.clone(), Quantity(amount.to_string())));
        (!amounts.is_empty()).then(|| converted.collect())
    };
    ResourceRequirements { requests: amounts(&resources.requests), limits: amounts(&resources.limits), claims: None }
}
