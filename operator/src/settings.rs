//! The nodes' settings: safe defaults under `spec.config`, checked by the node's own parser.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_config::{Config, Flags, Invocation, Setting};
use slotwise_protocol::words::quote;

use crate::api::{AdoptionStage, ClientCertificates, InForce, RedisCluster, Scalar, WriteAck};
use crate::observation::Sizes;
use crate::ports::{GATEWAY_PORT, SENTINEL_PORT};
use crate::sizing::find_mistake;

/// What every pod has, whatever the spec says.
const FIXED: &str = "\
# Written by slotwise-operator, which undoes changes.
protected-mode no
http-port 9121
requirepass-file /etc/slotwise/auth/password
masterauth-file /etc/slotwise/auth/password
dir /data
cluster-enabled yes
cluster-allow-replica-migration no
write-ack-arbiter yes
";

/// Where the defaults under the operator differ from the node's.
const DEFAULTS: [(&str, &str); 8] = [
    ("activedefrag", "yes"),
    ("active-defrag-ignore-bytes", "8mb"),
    ("appendfsync", "everysec"),
    ("save", ""),
    ("repl-diskless-sync-delay", "0"),
    ("repl-backlog-size", "16mb"),
    ("cluster-node-timeout", "5000"),
    (NO_FAILOVER, "no"),
];

/// The operator relies on these, as on all that are secret or choose a file. Each also stands for the names it leads.
const OWNED: [&str; 28] = [
    "aclfile",
    "appenddirname",
    "appendfilename",
    "appendonly",
    "bind",
    "cluster-adopting",
    "cluster-allow-replica-migration",
    "cluster-announce",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-port",
    "cluster-replica-voting",
    "daemonize",
    "gateway-port",
    "http-port",
    "logfile",
    MEMORY_LIMIT,
    "pidfile",
    "port",
    "protected-mode",
    "replica-announce",
    "replicaof",
    "sentinel",
    "shutdown-on-sigterm",
    "supervised",
    "tls",
    "unixsocket",
    "write-ack-arbiter",
];

const WRITE_ACK: &str = "write-ack";
const NO_FAILOVER: &str = "cluster-replica-no-failover";
pub const MAXMEMORY: &str = "maxmemory";
pub const MAXMEMORY_POLICY: &str = "maxmemory-policy";
pub const MEMORY_LIMIT: &str = "memory-limit";
pub const VOLUME_SIZE: &str = "volume-size";

type Values = BTreeMap<String, String>;

#[derive(Debug, Default)]
pub struct Settings {
    /// The config in force: the spec's or, while that is refused, the last one that was not.
    pub accepted: BTreeMap<String, Scalar>,
    /// Why the spec's is refused.
    pub refusal: Option<String>,
    /// Values as CONFIG GET spells them.
    live: Values,
    pub at_start: Values,
    /// Those that other fields of the spec decide.
    implied: Values,
    pub sizes: Sizes,
}

impl Settings {
    /// A mistake in the spec leaves the nodes as they are, so that healing goes on.
    pub fn of(cluster: &RedisCluster) -> Self {
        let status = cluster.status.clone().unwrap_or_default();
        let mut chosen = Self::resolve(&cluster.spec.config, &status.managed_settings).unwrap_or_else(|refusal| Self {
            refusal: Some(refusal),
            ..Self::resolve(&status.config, &status.managed_settings)
                .or_else(|_| Self::resolve(&BTreeMap::new(), &BTreeSet::new()))
                .unwrap_or_default()
        });
        if cluster.spec.gateway.is_some() {
            chosen.at_start.insert("gateway-port".into(), GATEWAY_PORT.to_string());
        }
        if let Some(sentinel) = &cluster.spec.sentinel {
            chosen.at_start.insert("sentinel-port".into(), SENTINEL_PORT.to_string());
            chosen.at_start.insert("sentinel-master-name".into(), sentinel.master_name.clone());
        }
        let bytes = |name| chosen.live.get(name).and_then(|value| value.parse::<u64>().ok());
        let maxmemory = bytes(MAXMEMORY).map(|bytes| bytes.try_into().unwrap_or(i64::MAX));
        let wanted = InForce { resources: cluster.spec.resources.clone(), maxmemory };
        let sizes = Sizes {
            mistake: find_mistake(&wanted, Some(&cluster.spec.storage).filter(|_| !cluster.has_formed())),
            is_recorded: status.in_force.is_some(),
            // Version 0.1.0 recorded nothing, and gave the pods whatever the spec had.
            in_force: status.in_force.unwrap_or_else(|| wanted.clone()),
            wanted,
            volume_size: bytes(VOLUME_SIZE),
        };
        // The planner sends it to the nodes that know it.
        chosen.live.remove(VOLUME_SIZE);
        Self { implied: implied(cluster), sizes, ..chosen }
    }

    /// `former` are settings that were once set, and so must be set back to their defaults.
    fn resolve(config: &BTreeMap<String, Scalar>, former: &BTreeSet<String>) -> Result<Self, String> {
        let former = former.iter().filter_map(|name| settable(name).ok());
        let former = former.filter(|setting| !setting.flags.contains(Flags::START_ONLY) && setting.name != MAXMEMORY);
        let mut written: Values = former.map(|setting| (setting.name.clone(), setting.default.into())).collect();
        written.extend(DEFAULTS.map(|(name, value)| (name.into(), value.into())));
        let mut named = BTreeSet::new();
        for (name, value) in config {
            let setting = settable(name).map_err(|cause| format!("spec.config.{name}: {cause}"))?;
            if !named.insert(&setting.name) {
                return Err(format!("spec.config.{name}: it is also set under another name"));
            }
            written.insert(setting.name.clone(), value.to_string());
        }
        let mut settings = Self { accepted: config.clone(), ..Self::default() };
        for (name, value) in written {
            settings.add(&name, &value).map_err(|cause| format!("spec.config.{name}: {cause}"))?;
        }
        Ok(settings)
    }

    fn add(&mut self, name: &str, value: &str) -> Result<(), String> {
        let setting = settable(name)?;
        let value = String::from_utf8_lossy(&setting.value(&parse(&line(name, value))?)).into_owned();
        if !setting.flags.contains(Flags::START_ONLY) {
            self.live.insert(name.into(), value);
        } else if value == "-" || value.starts_with("--") || value.contains('$') {
            // It goes on the command line, where it could pass for an option or a variable.
            return Err("the value may not start with `--`, be `-` or hold `$`".into());
        } else {
            self.at_start.insert(name.into(), value);
        }
        Ok(())
    }

    pub fn managed(&self) -> BTreeSet<String> {
        self.live.keys().cloned().collect()
    }

    /// What CONFIG GET should say in a container with this memory limit.
    pub fn live(&self, memory_limit: Option<u64>) -> Values {
        let mut live = self.live.clone();
        live.extend(self.implied.clone());
        live.insert(MAXMEMORY.into(), self.sizes.in_force.maxmemory_under(memory_limit).to_string());
        live
    }

    /// The file that all pods share. What takes a restart is on the command line, so that it changes pod by pod.
    pub fn file(&self, memory_limit: Option<u64>) -> String {
        self.live(memory_limit).iter().fold(FIXED.to_owned(), |file, (name, value)| file + &line(name, value))
    }
}

fn implied(cluster: &RedisCluster) -> Values {
    let (spec, adoption) = (&cluster.spec, cluster.adoption());
    // The old nodes know nothing of in-sync sets.
    let write_ack = if cluster.write_ack() == WriteAck::Replica && adoption.is_none() { "replica" } else { "primary" };
    let mut implied = vec![(WRITE_ACK, write_ack), ("appendonly", if spec.storage.enabled { "yes" } else { "no" })];
    implied.push(("cluster-adopting", adoption.map_or("no", |it| if it.field_deadlines { "valkey-9" } else { "yes" })));
    // Our nodes lead only on the user's word.
    if adoption.is_some_and(|it| matches!(it.stage, AdoptionStage::Follow | AdoptionStage::RollBack)) {
        implied.push((NO_FAILOVER, "yes"));
    }
    implied.extend(spec.tls.as_ref().map(|tls| match tls.client_certificates {
        ClientCertificates::None => ("tls-auth-clients", "no"),
        ClientCertificates::Optional => ("tls-auth-clients", "optional"),
        ClientCertificates::Required => ("tls-auth-clients", "yes"),
    }));
    implied.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

fn settable(name: &str) -> Result<&'static Setting, String> {
    if name.eq_ignore_ascii_case("rename-command") {
        let cure = "give applications a user of spec.users whose commands end in a rule such as -flushall";
        return Err(format!("the operator needs the commands under their own names: {cure}"));
    }
    let setting = Setting::find(name.as_bytes()).ok_or("there is no such setting")?;
    let leads =
        |owned: &&str| setting.name.strip_prefix(owned).is_some_and(|rest| matches!(rest.get(..1), None | Some("-")));
    if setting.name == WRITE_ACK {
        return Err("the operator owns this setting: use spec.writeAck".into());
    } else if setting.flags.intersects(Flags::SECRET | Flags::PROTECTED) || OWNED.iter().any(leads) {
        return Err("the operator owns this setting".into());
    }
    Ok(setting)
}

fn line(name: &str, value: &str) -> String {
    format!("{name} {}\n", quote(value.as_bytes()))
}

fn parse(file: &str) -> Result<Config, String> {
    match Invocation::parse(["-".into()], file.as_bytes()).map_err(|error| error.cause)? {
        Invocation::Run(config) => Ok(*config),
        _ => Err("it is not a setting".into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn settings(config: Value, status: Value) -> Settings {
        let mut cluster = RedisCluster::new("demo", serde_json::from_value(json!({"config": config})).unwrap());
        cluster.status = serde_json::from_value(status).unwrap();
        Settings::of(&cluster)
    }

    #[test]
    fn values_are_spelled_as_the_node_reports_them() {
        let settings =
            settings(json!({"MaxMemory": "1mb", "lua-time-limit": 7, "save": "60 1", "threads": 2}), json!({}));
        let live = settings.live(Some(1 << 30));
        assert_eq!([&live["maxmemory"], &live["busy-reply-threshold"], &live["save"]], ["1048576", "7", "60 1"]);
        assert_eq!(settings.at_start, [("threads".into(), "2".into())].into());
    }

    #[test]
    fn fields_of_the_spec_decide_their_settings_even_while_the_config_is_refused() {
        let live = |spec| Settings::of(&RedisCluster::new("demo", serde_json::from_value(spec).unwrap())).live(None);
        let usual = live(json!({}));
        assert_eq!([&usual["write-ack"], &usual["appendonly"]], ["replica", "yes"]);
        assert_eq!(live(json!({"storage": {"enabled": false}}))["write-ack"], "primary");
        let tls = json!({"secretName": "a", "clientCertificates": "Required"});
        let other = live(json!({"writeAck": "Replica", "storage": {"enabled": false}, "tls": tls, "config": {"x": 1}}));
        assert_eq!([&other["write-ack"], &other["appendonly"], &other["tls-auth-clients"]], ["replica", "no", "yes"]);
    }

    #[test]
    fn an_existing_cluster_keeps_its_write_ack() {
        let write_ack = |status| settings(json!({}), status).live(None).remove("write-ack").unwrap();
        assert_eq!(write_ack(json!({"clusterId": "a"})), "primary");
        assert_eq!(write_ack(json!({"clusterId": "a", "writeAck": "Replica"})), "replica");
    }

    #[test]
    fn what_is_dropped_from_the_spec_goes_back_to_its_default() {
        let settings =
            settings(json!({}), json!({"managedSettings": ["timeout", "maxmemory", "cluster-node-timeout"]}));
        let live = settings.live(Some(400));
        assert_eq!([&live["timeout"], &live["maxmemory"], &live["cluster-node-timeout"]], ["0", "300", "5000"]);
    }

    #[test]
    fn settings_that_version_0_1_0_does_not_know_stay_out_of_the_shared_file() {
        let settings = settings(json!({"volume-size": "1mb"}), json!({}));
        assert_eq!(settings.sizes.volume_size, Some(1 << 20));
        assert!(!settings.file(Some(1 << 30)).contains(VOLUME_SIZE));
        assert!(!settings.file(Some(1 << 30)).contains(MEMORY_LIMIT));
    }

    #[test]
    fn a_refused_config_is_named_and_the_last_good_one_stays() {
        for (name, value, cause) in [
            ("maxmemroy", "1", "no such setting"),
            ("include", "/etc/passwd", "no such setting"),
            ("rename-command", "FLUSHALL \"\"", "a user of spec.users"),
            ("requirepass", "x", "owns"),
            ("memory-limit", "1gb", "owns"),
            ("write-ack", "replica", "use spec.writeAck"),
            ("cluster-secret-file", "/x", "owns"),
            ("tls-auth-clients", "no", "owns"),
            ("slaveof", "a 1", "owns"),
            ("cluster-announce-ip", "1.1.1.1", "owns"),
            ("timeout", "1\nport 1", "integer"),
            ("server-cpulist", "--port", "may not start"),
        ] {
            let settings = settings(json!({name: value}), json!({"config": {"timeout": 9}}));
            let refusal = settings.refusal.as_deref().unwrap();
            assert!(refusal.starts_with(&format!("spec.config.{name}: ")) && refusal.contains(cause), "{refusal}");
            assert_eq!(settings.live(None)["timeout"], "9");
        }
    }

    #[test]
    fn any_setting_can_be_written_to_the_file_at_its_default() {
        for setting in Setting::all().iter().filter(|setting| settable(&setting.name).is_ok()) {
            let settings = settings(json!({&setting.name: setting.default}), json!({}));
            assert_eq!(settings.refusal, None);
            parse(&settings.file(None)[FIXED.len()..]).unwrap();
        }
    }
}
