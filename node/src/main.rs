//! `slotwise-node`: a Redis Cluster node.

use std::process::ExitCode;

use slotwise_config::{Invocation, USAGE};

fn main() -> ExitCode {
    match Invocation::parse(std::env::args_os().skip(1), std::io::stdin()) {
        Ok(Invocation::Help) => print!("{USAGE}"),
        Ok(Invocation::Version) => println!("slotwise-node {}", slotwise_node::VERSION),
        Ok(Invocation::Run(config)) => return slotwise_node::startup::run(*config),
        Err(error) => {
            eprintln!("slotwise-node: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
