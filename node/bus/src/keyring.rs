//! Which values of `cluster-secret` are accepted. Nodes get a new one at different moments, so the old one goes on
//! being accepted for a while.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

/// The time in which a change must reach every node.
const GRACE: Duration = Duration::from_secs(300);

/// `None` stands for a link with no authentication.
pub type Key = Option<Vec<u8>>;

#[derive(Clone)]
pub struct Keyring {
    current: Key,
    previous: Option<(Key, Instant)>,
    /// Links with no authentication are accepted. That ends with no grace.
    pub is_open: bool,
}

impl Keyring {
    pub fn new(current: Key) -> Self {
        Self { current, previous: None, is_open: false }
    }

    /// Says whether that is a change.
    pub fn set(&mut self, key: &Key) -> bool {
        let differs = self.current != *key;
        if differs {
            self.previous = Some((std::mem::replace(&mut self.current, key.clone()), Instant::now() + GRACE));
        }
        differs
    }

    /// The newest comes first.
    fn keys(&self) -> impl Iterator<Item = &Key> {
        let previous = self.previous.iter().filter(|(_, until)| Instant::now() < *until);
        std::iter::once(&self.current).chain(previous.map(|(key, _)| key))
    }

    pub fn secrets(&self) -> impl Iterator<Item = &[u8]> {
        self.keys().filter_map(Option::as_deref)
    }

    pub fn accepts(&self, key: &Key) -> bool {
        (self.is_open && key.is_none()) || self.keys().any(|accepted| accepted == key)
    }
}

/// Ends when a link that was opened with this key must close.
pub async fn revoked(mut keyring: watch::Receiver<Keyring>, key: Key) {
    loop {
        let ring = keyring.borrow_and_update().clone();
        if !ring.accepts(&key) {
            return;
        }
        let expiry =
            ring.previous.map(|(_, until)| until).filter(|until| ring.current != key && Instant::now() < *until);
        tokio::select! {
            changed = keyring.changed() => if changed.is_err() { return },
            () = sleep_until(expiry.unwrap_or_else(Instant::now)), if expiry.is_some() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_replaced_key_is_good_for_the_grace_period_only() {
        let new = Some(b"new".to_vec());
        let (sender, receiver) = watch::channel(Keyring::new(None));
        let start = Instant::now();
        sender.send_if_modified(|ring| ring.set(&new));
        revoked(receiver.clone(), None).await;
        assert_eq!(start.elapsed(), GRACE);
        assert!(timeout(GRACE * 10, revoked(receiver, new)).await.is_err());
    }
}
