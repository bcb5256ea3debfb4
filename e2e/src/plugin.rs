//! `kubectl slotwise`, found by `kubectl` as a user's would be.

use std::env;
use std::process::Command;

use crate::{Cluster, Namespace, output};

impl Cluster<'_> {
    /// Runs the command of the plugin that a condition's message names.
    #[track_caller]
    pub fn follow_advice_by_plugin(&self, message: &str) {
        self.namespace.plugin(message.split_once(": kubectl slotwise ").unwrap().1).unwrap();
    }
}

impl Namespace {
    /// `words` are split at spaces.
    pub fn plugin_command(&self, words: &str) -> Command {
        let binaries = env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
        let mut command = Command::new("kubectl");
        command.env("PATH", format!("{}:{}", binaries.display(), env::var("PATH").unwrap()));
        command.args(["slotwise", "--namespace", &self.name]).args(words.split(' '));
        command
    }

    pub fn plugin(&self, words: &str) -> Result<String, String> {
        output(&mut self.plugin_command(words), "")
    }
}
