//! Taking and writing the node's data as of one instant: for an RDB file, the base of the AOF or a full sync.

use std::io::{self, ErrorKind};
use std::time::Duration;

use slotwise_config::{Config, MaxmemoryPolicy};
use slotwise_persistence::rdb::{Dialect, Image, ReadOptions, WriteOptions};
use slotwise_store::{Access, TooManySnapshots};

use crate::server::Server;
use crate::{VERSION, clock, memory};

/// Starts a snapshot, with the functions and the position of the same instant. It leaves `access` holding every part.
pub fn capture(server: &Server, access: &mut Access) -> Result<Image, TooManySnapshots> {
    let mut image = Image::start(&server.store, access)?;
    image.position = crate::replication::snapshot_position(server);
    image.functions = server.scripting.library_sources();
    image.aux = vec![
        ("slotwise-ver", VERSION.into()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", (clock::now() / 1000).to_string()),
        ("used-mem", memory::used().to_string()),
    ];
    Ok(image)
}

pub fn write_options(server: &Server) -> WriteOptions {
    use MaxmemoryPolicy::{AllkeysLfu, AllkeysLru, VolatileLfu, VolatileLru};
    let live = server.live();
    let evicts_by_use = matches!(live.config.maxmemory_policy, AllkeysLru | AllkeysLfu | VolatileLru | VolatileLfu);
    WriteOptions {
        compress: live.config.rdbcompression,
        checksum: live.config.rdbchecksum,
        dialect: Dialect::default(),
        usage: evicts_by_use.then(|| (live.settings.usage, clock::now())),
    }
}

pub fn read_options(server: &Server) -> ReadOptions {
    let live = server.live();
    ReadOptions {
        thresholds: live.settings.thresholds,
        databases: if live.config.cluster_enabled { 1 } else { live.config.databases },
        checksum: live.config.rdbchecksum,
        usage: live.settings.usage,
        now: clock::now(),
        may_grow: memory::budget::await_room,
    }
}

/// What `Image::write` calls after each key: it keeps `rdb-key-save-delay`, and gives up once the work is not wanted.
pub fn pacer<F: FnMut() -> bool>(config: &Config, mut is_wanted: F) -> impl FnMut() -> io::Result<()> + use<F> {
    let delay = config.rdb_key_save_delay;
    move || {
        pause(delay, &mut is_wanted);
        if is_wanted() { Ok(()) } else { Err(cancelled()) }
    }
}

/// Sleeps for one of the delays that tests set: microseconds or, if negative, one microsecond once in so many calls.
#[inline]
pub fn pause(delay: i64, mut goes_on: impl FnMut() -> bool) {
    const STEP: u64 = 10_000;
    let mut left = u64::try_from(delay).unwrap_or_else(|_| (fastrand::u64(..delay.unsigned_abs()) == 0).into());
    while left > 0 && goes_on() {
        std::thread::sleep(Duration::from_micros(left.min(STEP)));
        left = left.saturating_sub(STEP);
    }
}

pub(super) fn cancelled() -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, "it was given up")
}

pub(super) fn is_cancellation(error: &io::Error) -> bool {
    error.kind() == ErrorKind::ConnectionAborted && error.raw_os_error().is_none()
}
