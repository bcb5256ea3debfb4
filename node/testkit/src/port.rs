//! Loopback ports that no other test, in this process or another, is using.

use std::fs::{self, File};
use std::net::TcpListener;

/// A port, and with it the bus port 10,000 higher. Both lie below the range that the kernel hands out.
#[derive(Debug)]
pub struct Port {
    pub number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Self {
        let locks = std::env::temp_dir().join("slotwise-test-ports");
        fs::create_dir_all(&locks).unwrap();
        let is_free = |number: u16| TcpListener::bind(("127.0.0.1", number)).is_ok();
        // A generator of its own, so that seeded tests stay repeatable.
        let mut random = fastrand::Rng::with_seed(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0));
        let attempt = |_| {
            let number = random.u16(12_000..14_000);
            let lock = File::create(locks.join(number.to_string())).unwrap();
            (lock.try_lock().is_ok() && is_free(number) && is_free(number + 10_000))
                .then_some(Self { number, _lock: lock })
        };
        (0..10_000).find_map(attempt).expect("no port is free")
    }
}
