//! Talking to a cluster's nodes.

use std::process::Command;

use crate::namespace::output;
use crate::secrets::ClientTls;
use crate::{Cluster, until};

impl Cluster<'_> {
    /// The address of the Service.
    pub fn address(&self) -> String {
        self.namespace.kubectl("get service/demo --output jsonpath={.spec.clusterIP}")
    }

    pub fn ip(&self, pod: &str) -> String {
        self.pod_field(pod, ".status.podIP")
    }

    pub fn password(&self) -> String {
        let own = self.namespace.kubectl("get rdc/demo --output jsonpath={.spec.passwordSecret.name}");
        self.namespace.secret(if own.is_empty() { "demo-auth" } else { &own }, "password")
    }

    /// `words` are split at spaces.
    pub fn redis_cli(&self, words: &str) -> Result<String, String> {
        self.redis_cli_with_input(words, "")
    }

    fn redis_cli_with_input(&self, words: &str, input: &str) -> Result<String, String> {
        let tls = self.namespace.client_tls.lock().unwrap().as_ref().map(ClientTls::redis_cli_options);
        let mut command = Command::new("redis-cli");
        command.env("REDISCLI_AUTH", self.password()).arg("-e").args(tls.unwrap_or_default());
        output(command.args(words.split(' ')), input)
    }

    #[track_caller]
    pub fn load_library(&self, pod: &str, code: &str) {
        self.redis_cli_with_input(&format!("-h {} -x FUNCTION LOAD", self.ip(pod)), code).unwrap();
    }

    pub fn try_ask(&self, pod: &str, command: &str) -> Result<String, String> {
        self.redis_cli(&format!("-h {} {command}", self.ip(pod)))
    }

    #[track_caller]
    pub fn ask(&self, pod: &str, command: &str) -> String {
        self.try_ask(pod, command).unwrap()
    }

    pub fn node_id(&self, pod: &str) -> String {
        self.ask(pod, "CLUSTER MYID")
    }

    pub fn node_ids(&self) -> Vec<String> {
        self.pods().iter().map(|pod| self.node_id(pod)).collect()
    }

    /// Checks a setting on every node.
    #[track_caller]
    pub fn assert_setting(&self, name: &str, value: &str) {
        for pod in self.pods() {
            assert_eq!(self.ask(&pod, &format!("CONFIG GET {name}")), format!("{name}\n{value}"), "on {pod}");
        }
    }

    /// Waits until a follower has all that its primary has now.
    #[track_caller]
    pub fn await_caught_up(&self, follower: &str, primary: &str) {
        let offset = |pod, field| {
            let info = self.ask(pod, "INFO replication");
            info.lines().find_map(|line| line.strip_prefix(field)?.parse::<u64>().ok())
        };
        let written = offset(primary, "master_repl_offset:");
        until("the follower has caught up", || offset(follower, "slave_repl_offset:"), |read| *read >= written);
    }
}
