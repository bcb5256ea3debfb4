//! A test network: hosts that are network namespaces, on a bridge in a namespace of its own. It has no route out, and
//! the machine's own network is never changed.

use std::fs;
use std::io;
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::namespace::Namespace;
use crate::{Client, report_skip};

const IP: [&str; 2] = ["ip", "-batch"];
const NFT: [&str; 2] = ["nft", "-f"];
const MAX_HOSTS: u8 = 250;
/// Adding a table that exists is no error, so this removes it whether it does or not.
const NO_RULES: &str = "add table ip cuts\ndelete table ip cuts\n";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// What becomes of a packet that meets a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// It is dropped, as when a cable is pulled.
    Silent,
    /// It is answered with a reset, so that connections end and new ones are refused, as by some firewalls.
    Rejecting,
}

/// It lasts for as long as any clone or host of it does.
#[derive(Clone, Debug)]
pub struct Network(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    bridge: Namespace,
    hosts: AtomicU8,
    /// What its processes see as /etc/hosts.
    names: NamedTempFile,
}

#[derive(Clone, Debug)]
pub struct Host {
    ip: Ipv4Addr,
    namespace: Arc<Namespace>,
    network: Network,
}

impl Network {
    /// Without root's rights it says that the caller is skipped, and gives none.
    pub fn create() -> Option<Self> {
        let bridge = match Namespace::new() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                report_skip("network namespaces need root");
                return None;
            }
            made => made.expect("a network namespace"),
        };
        bridge.configure(IP, "link add name switch type bridge\nlink set dev switch up\n");
        Some(Self(Arc::new(Shared { bridge, hosts: AtomicU8::new(0), names: NamedTempFile::new().unwrap() })))
    }

    pub fn add_host(&self) -> Host {
        let number = self.0.hosts.fetch_add(1, Relaxed) + 1;
        assert!(number <= MAX_HOSTS, "a test network has at most {MAX_HOSTS} hosts");
        // The range is reserved for test networks.
        let (ip, namespace) = (Ipv4Addr::new(198, 18, 0, number), Namespace::new().unwrap());
        let plug = format!(
            "link add name port{number} type veth peer name eth0 netns {}\n\
             link set dev port{number} master switch up\n",
            namespace.path()
        );
        self.0.bridge.configure(IP, &plug);
        let setup = format!(
            "link set dev lo up\naddress add {ip}/24 dev eth0\nlink set dev eth0 addrgenmode none\nlink set dev eth0 up\n"
        );
        namespace.configure(IP, &setup);
        Host { ip, namespace: Arc::new(namespace), network: self.clone() }
    }

    /// Replaces all the names that its processes can resolve.
    pub fn set_names<'a>(&self, names: impl IntoIterator<Item = (String, &'a Host)>) {
        let lines: String = names.into_iter().map(|(name, host)| format!("{} {name}\n", host.ip)).collect();
        fs::write(self.0.names.path(), lines).unwrap();
    }

    /// Cuts each host of one side off from each of the other, both ways. A lone host is silenced in one instant.
    pub fn partition(one: &[&Host], other: &[&Host], cut: Cut) {
        for host in one {
            let mut script = input_rules(other, cut);
            if cut == Cut::Silent {
                script += "add chain ip cuts output { type filter hook output priority 0; }\n";
                script.extend(other.iter().map(|far| format!("add rule ip cuts output ip daddr {} drop\n", far.ip)));
            }
            host.namespace.configure(NFT, &script);
        }
        if cut == Cut::Rejecting {
            other.iter().for_each(|host| host.shut_out(one, cut));
        }
    }
}

impl Host {
    /// Where a node on a host listens.
    pub const PORT: u16 = 6379;

    pub fn ip(&self) -> Ipv4Addr {
        self.ip
    }

    /// Connects from this host to the node on another, or on itself.
    pub fn connect(&self, server: &Self) -> io::Result<Client> {
        Client::over(self.enter(|| TcpStream::connect_timeout(&(server.ip, Self::PORT).into(), CONNECT_TIMEOUT))?)
    }

    /// From now on no packet from those hosts gets in. Cuts add up until [`reconnect`](Self::reconnect).
    pub fn shut_out(&self, senders: &[&Self], cut: Cut) {
        self.namespace.configure(NFT, &input_rules(senders, cut));
    }

    pub fn reconnect(&self) {
        self.namespace.configure(NFT, NO_RULES);
    }

    /// All that it has sent to other hosts, with the headers of Ethernet, IP and TCP.
    pub fn sent_bytes(&self) -> u64 {
        let devices = self.enter(|| fs::read_to_string("/proc/thread-self/net/dev")).unwrap();
        let counters = devices.lines().find_map(|line| line.trim_start().strip_prefix("eth0:")).unwrap();
        counters.split_whitespace().nth(8).unwrap().parse().unwrap()
    }

    /// The program with the network's names as its /etc/hosts. It keeps the process id that the command starts with.
    pub(crate) fn command(&self, program: &Path) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation", "private", "sh", "-c"]);
        command.arg(r#"mount --no-mtab --bind "$0" /etc/hosts && exec "$@""#);
        command.arg(self.network.0.names.path()).arg(program);
        command
    }

    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        self.namespace.enter(work)
    }
}

fn input_rules(senders: &[&Host], cut: Cut) -> String {
    let mut script =
        String::from("add table ip cuts\nadd chain ip cuts input { type filter hook input priority 0; }\n");
    for sender in senders {
        let rule = format!("add rule ip cuts input ip saddr {}", sender.ip);
        script += &match cut {
            Cut::Silent => format!("{rule} drop\n"),
            // The other side's resets must get in, or its rejection would look like silence.
            Cut::Rejecting => format!("{rule} tcp flags & rst == 0 reject with tcp reset\n"),
        };
    }
    script
}
