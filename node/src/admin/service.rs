//! Life under an init system: `daemonize`, `pidfile` and `supervised`.

#![allow(unsafe_code)]

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, fs, io, process};

use anyhow::Context;
use rustix::process::{Signal, getpid, kill_process};
use slotwise_config::{Config, Supervised};
use tracing::warn;

/// The manager that the settings name, if it is really there.
pub fn manager(config: &Config) -> Supervised {
    let present = [(Supervised::Upstart, "UPSTART_JOB"), (Supervised::Systemd, "NOTIFY_SOCKET")];
    let is_ours = |&(kind, variable): &(Supervised, &str)| {
        [kind, Supervised::Auto].contains(&config.supervised) && env::var_os(variable).is_some()
    };
    present.into_iter().find(is_ours).map_or(Supervised::No, |(kind, _)| kind)
}

/// Goes to the background if the settings say so. It must be called before any thread is started.
pub fn detach(config: &Config) -> anyhow::Result<()> {
    let manager = manager(config);
    if manager == Supervised::No && matches!(config.supervised, Supervised::Upstart | Supervised::Systemd) {
        warn!("Supervision by {} was requested, but it did not start this process", config.supervised.name());
    }
    // SAFETY: the process has one thread, so the child inherits no lock that is held and no state that is half changed.
    if config.daemonize && manager == Supervised::No && unsafe { libc::daemon(1, 0) } != 0 {
        return Err(io::Error::last_os_error()).context("cannot detach from the terminal");
    }
    Ok(())
}

/// The ports are ours. A second node that is started by mistake fails before this, and so leaves the first one's file.
pub fn listening(config: &Config) {
    if let Some(path) = config.pidfile.as_ref().map(|name| config.path(name))
        && let Err(cause) = fs::write(&path, format!("{}\n", process::id()))
    {
        warn!("Failed to write PID file {}: {cause}", path.display());
    }
}

/// The data is loaded.
pub fn ready(config: &Config) {
    match manager(config) {
        Supervised::Upstart => _ = kill_process(getpid(), Signal::STOP),
        Supervised::Systemd => tell_systemd("STATUS=Ready to accept connections\nREADY=1\n"),
        Supervised::Auto | Supervised::No => {}
    }
}

pub fn exiting(config: &Config) {
    if manager(config) == Supervised::Systemd {
        tell_systemd("STOPPING=1\n");
    }
    let is_ours = |path: &_| fs::read_to_string(path).is_ok_and(|text| text.trim() == process::id().to_string());
    if let Some(path) = config.pidfile.as_ref().map(|name| config.path(name)).filter(is_ours) {
        _ = fs::remove_file(path);
    }
}

fn tell_systemd(state: &str) {
    let name = env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&name),
    };
    if let Err(cause) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)) {
        warn!("Cannot notify systemd: {cause}");
    }
}
