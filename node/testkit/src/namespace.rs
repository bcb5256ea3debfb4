//! Network namespaces without names. The kernel removes one, and its devices and rules, when nothing holds it.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

#[derive(Debug)]
pub struct Namespace(File);

impl Namespace {
    #[allow(unsafe_code)]
    pub fn new() -> io::Result<Self> {
        let create = || {
            // SAFETY: only unsharing the table of descriptors is unsound, and this unshares the network alone.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            Self::current()
        };
        std::thread::spawn(create).join().unwrap()
    }

    fn current() -> io::Result<Self> {
        File::open("/proc/thread-self/ns/net").map(Self)
    }

    /// By which another process can open it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Does the work with this thread inside. The sockets and processes that it makes stay there.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Return(Namespace);
        impl Drop for Return {
            fn drop(&mut self) {
                self.0.join();
            }
        }
        let _return = Return(Self::current().unwrap());
        self.join();
        work()
    }

    fn join(&self) {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Runs a tool inside on a script, which must succeed.
    #[track_caller]
    pub fn configure(&self, [tool, option]: [&str; 2], script: &str) {
        let mut command = Command::new(tool);
        command.args([option, "-"]).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self
            .enter(|| command.spawn())
            .unwrap_or_else(|error| panic!("cannot run {tool}, which `make peers` installs: {error}"));
        child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{tool} refused\n{script}\n{}", String::from_utf8_lossy(&output.stderr));
    }
}
