//! A script that runs past `busy-reply-threshold`: other clients get `BUSY`, and may kill it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use slotwise_commands::{Args, Error, Result};
use tokio::runtime::{Handle, RuntimeFlavor};
use tracing::warn;

use crate::call::{Call, Scope};
use crate::client::Origin;
use crate::conditions::Conditions;
use crate::server::Server;

/// How long the script pauses at a time, until another thread has taken its worker's connections.
const HANDOVER_STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Script,
    Function,
}

impl Family {
    fn command(self) -> &'static str {
        match self {
            Self::Script => "SCRIPT",
            Self::Function => "FUNCTION",
        }
    }
}

/// What others see of the script. Killing and the first write both go through its lock, so a script that has written is
/// never killed, and a killed one never writes.
#[derive(Clone, Debug)]
pub struct Overrun {
    pub family: Family,
    pub name: String,
    pub request: Arc<[Vec<u8>]>,
    pub start: Instant,
    origin: Origin,
    has_written: bool,
    killed: bool,
}

/// The running script's own view. Until it overruns, it shares nothing.
pub struct Watch<'a> {
    server: &'static Server,
    family: Family,
    name: &'a str,
    request: &'a Args<'a>,
    origin: Origin,
    start: Instant,
    threshold: Duration,
    has_written: bool,
    /// Once it has overrun: whether its worker's other connections are being served.
    handed_over: Option<Arc<AtomicBool>>,
}

impl<'a> Watch<'a> {
    pub fn start(call: &mut Call, family: Family, name: &'a str, request: &'a Args<'a>) -> Self {
        let threshold = match call.live.config.busy_reply_threshold {
            0 => Duration::MAX,
            millis => Duration::from_millis(millis),
        };
        call.start_lap();
        let (server, origin, start) = (call.server, call.session.origin, Instant::now());
        Self { server, family, name, request, origin, start, threshold, has_written: false, handed_over: None }
    }

    pub fn has_written(&self) -> bool {
        self.has_written
    }

    /// Whether the script has been killed. If it has not and `writes`, it no longer can be.
    #[inline]
    pub fn is_killed(&mut self, now: Instant, writes: bool) -> bool {
        let killed = now - self.start >= self.threshold && self.overrun(writes);
        self.has_written |= writes && !killed;
        killed
    }

    #[cold]
    fn overrun(&mut self, writes: bool) -> bool {
        let handed_over = self.handed_over.clone().unwrap_or_else(|| self.announce());
        if !handed_over.load(Relaxed) {
            // While this blocks, tokio gives the worker's event loop to a fresh thread, which then keeps it.
            tokio::task::block_in_place(|| std::thread::sleep(HANDOVER_STEP));
        }
        self.server.scripting.overrun.lock().as_mut().is_some_and(|overrun| {
            overrun.has_written |= writes && !overrun.killed;
            overrun.killed
        })
    }

    fn announce(&mut self) -> Arc<AtomicBool> {
        let Self { family, name, origin, start, has_written, .. } = *self;
        warn!(
            "Slow script detected: still in execution after {} milliseconds. \
             You can try killing the script using the {} KILL command. Script name is: {name}.",
            start.elapsed().as_millis(),
            family.command()
        );
        let request = self.request.iter().map(|word| word.to_vec()).collect();
        let overrun = Overrun { family, name: name.into(), request, start, origin, has_written, killed: false };
        *self.server.scripting.overrun.lock() = Some(overrun);
        self.server.conditions.set(Conditions::BUSY, true);

        let worker = Handle::try_current().ok().filter(|handle| handle.runtime_flavor() == RuntimeFlavor::MultiThread);
        let handed_over = self.handed_over.insert(Arc::new(worker.is_none().into())).clone();
        if let Some(worker) = worker {
            let proof = handed_over.clone();
            worker.spawn(async move { proof.store(true, Relaxed) });
        }
        handed_over
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.handed_over.is_some() {
            self.server.conditions.set(Conditions::BUSY, false);
            *self.server.scripting.overrun.lock() = None;
        }
    }
}

/// The error for a command that must wait for the script.
#[cold]
pub fn refusal(server: &Server) -> Error {
    let family = server.scripting.overrun.lock().as_ref().map_or(Family::Script, |overrun| overrun.family);
    refusal_for(family)
}

fn refusal_for(family: Family) -> Error {
    format!("BUSY Redis is busy running a script. You can only call {} KILL or SHUTDOWN NOSAVE.", family.command())
        .into()
}

/// Waits until the running script, if there is one, has ended or overrun, as a command in Redis would.
pub fn with_overrun<R>(call: &mut Call, look: impl FnOnce(Option<&mut Overrun>) -> R) -> R {
    if !call.nested && !call.conditions.contains(Conditions::BUSY) {
        call.lock(Scope { spans: true, ..Scope::default() });
    }
    look(call.server.scripting.overrun.lock().as_mut())
}

pub fn kill(call: &mut Call, family: Family) -> Result {
    with_overrun(call, |overrun| -> Result {
        let overrun = overrun.ok_or("NOTBUSY No scripts in execution right now.")?;
        if overrun.origin == Origin::Replay {
            Err(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be \
                 killed.",
            )?;
        } else if overrun.has_written {
            Err(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )?;
        } else if overrun.family != family {
            Err(refusal_for(overrun.family))?;
        }
        overrun.killed = true;
        Ok(())
    })?;
    call.reply.ok();
    Ok(())
}
