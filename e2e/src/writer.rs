//! A stock cluster client that keeps writing, and remembers which writes were acknowledged.

use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use redis::cluster::{ClusterClient, ClusterConnection, cluster_pipe};
use redis::{ClientTlsConfig, Commands, RedisResult, TlsCertificates};

use crate::{Cluster, eventually, until};

const PACE: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(2);
const AFTER_ERROR: Duration = Duration::from_millis(100);
/// Written before the scenario goes on, so that most moves of slots carry keys.
const FIRST_KEYS: u64 = 3000;
const BATCH: usize = 500;

/// It writes until it is dropped.
pub struct Writer {
    ledger: Arc<Mutex<Ledger>>,
}

struct Ledger {
    client: ClusterClient,
    connection: Option<ClusterConnection>,
    next: u64,
    acknowledged: Vec<u64>,
    last_write: Instant,
    longest_gap: Duration,
}

impl Cluster<'_> {
    pub fn writer(&self) -> Writer {
        self.writer_at(&self.address())
    }

    /// It finds the cluster through this node.
    pub fn writer_at(&self, address: &str) -> Writer {
        let client = self.client(address, TIMEOUT);
        let mut fill = cluster_pipe();
        for number in 0..FIRST_KEYS {
            fill.set(key(number), number).ignore();
        }
        eventually("the first keys are written", || fill.exec(&mut client.get_connection()?));
        let ledger = Arc::new(Mutex::new(Ledger {
            client,
            connection: None,
            next: FIRST_KEYS,
            acknowledged: (0..FIRST_KEYS).collect(),
            last_write: Instant::now(),
            longest_gap: Duration::ZERO,
        }));
        let shared = Arc::downgrade(&ledger);
        thread::spawn(move || keep_writing(&shared));
        Writer { ledger }
    }

    pub(crate) fn client(&self, address: &str, response_timeout: Duration) -> ClusterClient {
        let tls = self.namespace.client_tls.lock().unwrap().as_ref().map(|tls| tls.issued.clone());
        let scheme = if tls.is_some() { "rediss" } else { "redis" };
        let mut builder = ClusterClient::builder([format!("{scheme}://:{}@{address}", self.password())]);
        if let Some(issued) = tls {
            let shown = ClientTlsConfig { client_cert: issued.certificate.into(), client_key: issued.key.into() };
            let certificates = TlsCertificates { client_tls: Some(shown), root_cert: Some(issued.authority.into()) };
            // The chain is checked. No certificate names the pods' addresses.
            builder = builder.certs(certificates).danger_accept_invalid_hostnames(true);
        }
        let builder = builder.connection_timeout(TIMEOUT).response_timeout(response_timeout);
        builder.retries(3).min_retry_wait(10).max_retry_wait(100).build().unwrap()
    }
}

impl Writer {
    /// Holds writes back. Replication is asynchronous, so only what a follower has been sent can outlive a crash.
    pub fn paused(&self, during: impl FnOnce()) {
        let _ledger = self.ledger.lock().unwrap();
        during();
    }

    /// Between two acknowledged writes.
    pub fn longest_gap(&self) -> Duration {
        self.ledger.lock().unwrap().longest_gap
    }

    /// Uses the cluster's present address, password and certificates for any new connection.
    pub fn redirect(&self, cluster: &Cluster) {
        self.ledger.lock().unwrap().client = cluster.client(&cluster.address(), TIMEOUT);
    }

    /// Waits for some writes, enough to reach every shard, to succeed one after another.
    #[track_caller]
    pub fn assert_writing(&self) {
        let start = self.ledger.lock().unwrap().next;
        let run = || {
            let ledger = self.ledger.lock().unwrap();
            let unbroken = ledger.acknowledged.iter().rev().zip((start..ledger.next).rev());
            unbroken.take_while(|(acknowledged, tried)| *acknowledged == tried).count()
        };
        until("writes succeed", run, |&run| run >= 50);
    }

    #[track_caller]
    pub fn assert_no_write_failed(&self) {
        let ledger = self.ledger.lock().unwrap();
        assert_eq!(ledger.acknowledged.len() as u64, ledger.next);
    }

    /// Checks that writes go on, and that every one that was acknowledged can be read.
    #[track_caller]
    pub fn assert_nothing_lost(&self) {
        self.assert_writing();
        let mut ledger = self.ledger.lock().unwrap();
        let lost = eventually("the keys are read", || ledger.missing());
        let (count, gap) = (ledger.acknowledged.len(), ledger.longest_gap);
        println!(
            "{count} writes acknowledged, {} not, {} lost; longest gap {gap:.0?}",
            ledger.next - count as u64,
            lost.len()
        );
        assert!(lost.is_empty(), "acknowledged writes are lost: {:?}", &lost[..lost.len().min(20)]);
        ledger.last_write = Instant::now();
    }
}

impl Ledger {
    fn write(&mut self) -> RedisResult<()> {
        let mut connection = self.connection.take().map_or_else(|| self.client.get_connection(), Ok)?;
        let number = self.next;
        self.next += 1;
        connection.set::<_, _, ()>(key(number), number)?;
        self.connection = Some(connection);
        self.acknowledged.push(number);
        self.longest_gap = self.longest_gap.max(self.last_write.elapsed());
        self.last_write = Instant::now();
        Ok(())
    }

    fn missing(&self) -> RedisResult<Vec<u64>> {
        let (mut connection, mut missing) = (self.client.get_connection()?, Vec::new());
        for batch in self.acknowledged.chunks(BATCH) {
            let mut reads = cluster_pipe();
            for &number in batch {
                reads.get(key(number));
            }
            let values: Vec<Option<u64>> = reads.query(&mut connection)?;
            assert_eq!(values.len(), batch.len());
            missing.extend(batch.iter().zip(values).filter(|(number, value)| *value != Some(**number)).map(|(n, _)| n));
        }
        Ok(missing)
    }
}

fn keep_writing(ledger: &Weak<Mutex<Ledger>>) {
    while let Some(written) = ledger.upgrade().and_then(|ledger| Some(ledger.lock().ok()?.write())) {
        thread::sleep(if written.is_ok() { PACE } else { AFTER_ERROR });
    }
}

fn key(number: u64) -> String {
    format!("key:{number}")
}
