//! Slows the replication link of shard 0, by dropping the packets above a rate on its pods' Kubernetes Nodes.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use crate::Cluster;

const PODS: [&str; 2] = ["demo-0-0", "demo-0-1"];
/// How often the pods' addresses are looked up.
const PERIOD: Duration = Duration::from_secs(2);

/// The rules are removed when it is dropped.
pub struct SlowLink<'a> {
    cluster: &'a Cluster<'a>,
    bytes_per_second: usize,
    /// Each pod's Kubernetes Node, with the subnet of the pods on the other one. Their volumes keep the pods there.
    ends: [(String, String); 2],
}

impl Cluster<'_> {
    /// While `during` runs the link stays slow, whichever of the two pods is the primary and whatever their addresses.
    pub fn with_slow_link(&self, bytes_per_second: usize, during: impl FnOnce(&SlowLink)) {
        let [first, second] = PODS;
        assert_ne!(self.host(first), self.host(second));
        let ends =
            [(first, second), (second, first)].map(|(pod, other)| (self.host(pod), format!("{}/24", self.ip(other))));
        let link = &SlowLink { cluster: self, bytes_per_second, ends };
        for (host, _) in &link.ends {
            let chain = "add chain ip slow link { type filter hook forward priority 0 ; }";
            link.nft(host, &format!("add table ip slow ; add counter ip slow dropped ; {chain}")).unwrap();
        }
        let mut addresses = link.update(&[]);
        thread::scope(|scope| {
            let (_running, ended) = mpsc::channel::<()>();
            scope.spawn(move || {
                while ended.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                    addresses = link.update(&addresses);
                }
            });
            during(link);
        });
    }
}

impl SlowLink<'_> {
    /// How many packets have been dropped for going over the rate.
    pub fn dropped_packets(&self) -> u64 {
        let count = |(host, _): &(String, String)| {
            let listing = self.nft(host, "list counter ip slow dropped").unwrap();
            listing.split_whitespace().skip_while(|word| *word != "packets").nth(1).unwrap().parse::<u64>().unwrap()
        };
        self.ends.iter().map(count).sum()
    }

    /// Makes the rules name the pods' present addresses, and returns those.
    ///
    /// A rule names the follower only by its subnet, so it is in place before a follower that returns has an address.
    fn update(&self, known: &[String]) -> Vec<String> {
        let addresses = self.cluster.namespace.each("pods --selector slotwise.dev/shard=0", ".status.podIP");
        if addresses != known {
            let limit = format!("limit rate over {} kbytes/second burst 128 kbytes", self.bytes_per_second >> 10);
            for (host, subnet) in &self.ends {
                let mut script = String::from("flush chain ip slow link");
                for address in &addresses {
                    let stream = format!("ip saddr {address} ip daddr {subnet} tcp sport 6379");
                    script += &format!(" ; add rule ip slow link {stream} {limit} counter name dropped drop");
                }
                self.nft(host, &script).unwrap();
            }
        }
        addresses
    }

    fn nft(&self, host: &str, script: &str) -> Result<String, String> {
        self.cluster.engine(&format!("exec {host} nft {script}"))
    }
}

impl Drop for SlowLink<'_> {
    fn drop(&mut self) {
        for (host, _) in &self.ends {
            if let Err(error) = self.nft(host, "delete table ip slow") {
                println!("{error}");
            }
        }
    }
}
