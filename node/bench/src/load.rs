//! Filling a server, and loading it with `redis-benchmark`.

use std::process::{Command, Stdio};

use slotwise_testkit::{Node, Process};

/// A key of 16 bytes, as `redis-benchmark` fills it in at random.
pub const RANDOM_KEY: &str = "key:__rand_int__";
/// A value of 32 bytes.
pub const VALUE: &str = "0123456789abcdefghijklmnopqrstuv";

pub fn key(number: usize) -> String {
    format!("key:{number:012}")
}

/// Runs the command that `line` makes for each number below `count`.
pub fn fill(node: &Node, count: usize, line: impl Fn(usize) -> String) {
    let mut client = node.client();
    for first in (0..count).step_by(200) {
        let replies = client.pipeline((first..count.min(first + 200)).map(&line));
        assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
    }
}

/// `redis-benchmark` with 50 connections. It is ended when dropped.
pub struct Load(Process);

impl Load {
    pub fn start(node: &Node, keys: usize, pipeline: usize, requests: usize, words: &[&str]) -> Self {
        Self::at(node.port(), keys, pipeline, requests, words)
    }

    pub fn at(port: u16, keys: usize, pipeline: usize, requests: usize, words: &[&str]) -> Self {
        let mut command = Command::new("redis-benchmark");
        for (option, value) in [("-p", port.into()), ("-c", 50), ("-r", keys), ("-P", pipeline), ("-n", requests)] {
            command.args([option, &value.to_string()]);
        }
        command.arg("-q").args(words).stdout(Stdio::null()).stderr(Stdio::null());
        Self(Process(command.spawn().expect("redis-benchmark is installed")))
    }

    pub fn is_running(&mut self) -> bool {
        self.0.0.try_wait().unwrap().is_none()
    }

    /// `redis-benchmark` fails at the first error that it is sent.
    pub fn finish(mut self) {
        assert!(self.0.0.wait().unwrap().success(), "redis-benchmark failed");
    }
}
