//! Life under an init system.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use slotwise_testkit::{Client, Node, PATIENCE, Process, Program, wait_for, wait_until};

/// Shuts down a node that is not the test's child, even if the test fails.
struct Detached(Client);

impl Drop for Detached {
    fn drop(&mut self) {
        _ = self.0.call(&["SHUTDOWN", "NOSAVE"]);
    }
}

fn connect(node: &Node) -> Detached {
    let mut node = Detached(wait_for("it listens", || Client::connect(node.port()).ok()));
    wait_until("it has loaded", || node.0.run("PING") == "PONG");
    node
}

#[test]
fn a_daemon_outlives_its_starter_and_keeps_a_pid_file() {
    let mut starter = Node::prepare(Program::Slotwise, "--daemonize yes --pidfile node.pid");
    starter.spawn();
    assert!(starter.wait().success());
    let (mut daemon, file) = (connect(&starter), starter.dir().join("node.pid"));
    assert_eq!(fs::read_to_string(&file).unwrap().trim(), daemon.0.info("process_id").unwrap());
    drop(daemon);
    wait_until("the file is removed", || !file.exists());
}

#[test]
fn systemd_hears_of_start_and_stop() {
    let place = Node::prepare(Program::Slotwise, "");
    let path = place.dir().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let options = format!("--bind 127.0.0.1 --port {} --supervised auto --daemonize yes --logfile log", place.port());
    let mut command = Command::new(Program::Slotwise.path());
    command.args(options.split(' ')).env("NOTIFY_SOCKET", &path).current_dir(place.dir());
    let mut child = Process(command.spawn().unwrap());
    let mut node = connect(&place);
    assert!(hear().contains("READY=1"));
    assert_eq!(node.0.info("process_id").unwrap(), child.0.id().to_string());
    drop(node);
    assert!(hear().contains("STOPPING=1"));
    assert!(wait_for("it has ended", || child.0.try_wait().unwrap()).success());
}
