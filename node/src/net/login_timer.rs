//! The time that a connection has to log in, so that those who lack the password cannot keep `maxclients` filled.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
/// A password that was sent in good time may have waited in the socket while the node stood still, or ran another
/// client's slow command. This much longer, counted from when the thread runs again, lets it be read.
const GRACE: Duration = Duration::from_millis(250);

pub struct LoginTimer {
    expiry: Pin<Box<Sleep>>,
    is_in_grace: bool,
}

impl LoginTimer {
    pub fn start() -> Self {
        Self { expiry: Box::pin(sleep(LOGIN_TIMEOUT)), is_in_grace: false }
    }

    pub fn has_expired(&mut self, context: &mut Context) -> bool {
        if !self.is_in_grace && self.expiry.as_mut().poll(context).is_ready() {
            self.is_in_grace = true;
            self.expiry.as_mut().reset(Instant::now() + GRACE);
        }
        self.is_in_grace && self.expiry.as_mut().poll(context).is_ready()
    }
}
