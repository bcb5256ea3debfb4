//! Programs that run beside Kubernetes, where pods can reach them.

use std::net::{IpAddr, UdpSocket};
use std::process::Command;

use crate::{operator, output};

/// A program that `scripts/install-servers` has installed.
pub fn program(server: &str, name: &str) -> Command {
    Command::new(std::env::home_dir().unwrap().join(format!(".cache/slotwise/{server}/bin/{name}")))
}

/// The address at which pods reach this process.
pub fn own_ip() -> IpAddr {
    let (socket, pod) =
        (UdpSocket::bind("0.0.0.0:0").unwrap(), operator("get pods --output jsonpath={.items[0].status.podIP}"));
    // This only chooses a route, and sends nothing.
    socket.connect((pod.as_str(), 1)).unwrap();
    socket.local_addr().unwrap().ip()
}

pub fn curl(arguments: &[&str]) -> Result<String, String> {
    output(
        Command::new("curl").args(["--silent", "--show-error", "--fail-with-body", "--noproxy", "*"]).args(arguments),
        "",
    )
}
