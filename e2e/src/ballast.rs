//! Enough data, in values large enough, that copying it takes time.

use std::collections::BTreeMap;
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{Commands, RedisResult};

use crate::{Cluster, eventually};

/// One value may have tens of megabytes.
const TIMEOUT: Duration = Duration::from_secs(60);
/// How long a write may make no progress.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// With its key, a value of this size nearly fills a block of the allocator.
const FILLER_BYTES: usize = 65_000;

pub struct Ballast {
    client: ClusterClient,
    connection: Option<ClusterConnection>,
    /// The number and the size of the last write to each key.
    written: BTreeMap<String, (usize, usize)>,
    writes: usize,
}

impl Cluster<'_> {
    pub fn ballast(&self) -> Ballast {
        Ballast { client: self.client(&self.address(), TIMEOUT), connection: None, written: BTreeMap::new(), writes: 0 }
    }

    /// Writes the keys `PREFIX0`, `PREFIX1` and so on, and returns their number.
    pub fn fill(&self, prefix: &str, mebibytes: usize) -> usize {
        let (mut ballast, keys) = (self.ballast(), (mebibytes << 20) / FILLER_BYTES);
        (0..keys).for_each(|number| ballast.write(&format!("{prefix}{number}"), FILLER_BYTES));
        keys
    }

    /// The same until a node answers OOM.
    pub fn fill_up(&self, prefix: &str) -> usize {
        let (mut ballast, value) = (self.ballast(), value(0, FILLER_BYTES));
        let is_refused = |number: &usize| {
            ballast.retry(|connection| match connection.set::<_, _, ()>(format!("{prefix}{number}"), &value[..]) {
                Err(error) if error.code() == Some("OOM") => Ok(true),
                outcome => outcome.map(|()| false),
            })
        };
        (0..(1 << 30) / FILLER_BYTES).find(is_refused).expect("a gigabyte was written, and nothing refused")
    }

    /// The keys of all primaries.
    pub fn count_keys(&self) -> usize {
        let shards = self.status()["shards"].as_array().unwrap().len();
        (0..shards).map(|shard| self.ask(&self.primary(shard), "DBSIZE").parse::<usize>().unwrap()).sum()
    }
}

impl Ballast {
    /// Gives the key a value that no key has had, and returns once that is acknowledged.
    pub fn write(&mut self, key: &str, bytes: usize) {
        self.writes += 1;
        let value = value(self.writes, bytes);
        self.retry(|connection| connection.set::<_, _, ()>(key, &value[..]));
        self.written.insert(key.into(), (self.writes, bytes));
    }

    /// Checks every byte of every value.
    #[track_caller]
    pub fn assert_intact(&mut self) {
        for (key, (number, bytes)) in self.written.clone() {
            let found: Option<Vec<u8>> = self.retry(|connection| connection.get(&key));
            assert!(found.is_some(), "{key} is lost");
            assert!(found == Some(value(number, bytes)), "{key} does not have the value that was last acknowledged");
        }
    }

    fn retry<T>(&mut self, command: impl Fn(&mut ClusterConnection) -> RedisResult<T>) -> T {
        eventually("a large value is written or read", || -> RedisResult<T> {
            let mut connection = self.connection.take().map_or_else(|| self.client.get_connection(), Ok)?;
            // A write to the address of a pod that is gone gets no answer, and would block for a quarter of an hour.
            connection.set_write_timeout(Some(WRITE_TIMEOUT))?;
            let reply = command(&mut connection)?;
            self.connection = Some(connection);
            Ok(reply)
        })
    }
}

fn value(number: usize, bytes: usize) -> Vec<u8> {
    let pattern = format!("{number};");
    let mut value = pattern.repeat(bytes.div_ceil(pattern.len())).into_bytes();
    value.truncate(bytes);
    value
}
