//! The gateway: a port at which the cluster looks like one standalone server.
//!
//! A client's requests go out in rounds, over links that its worker thread shares among all clients of the same user.
//! The next round starts when the last is answered, which is what keeps a client's commands in order through retries.

mod answers;
mod dial;
mod link;
mod new_shards;
mod refusals;
mod round;
mod spread;
mod transaction;
mod way;

use std::os::fd::RawFd;
use std::sync::Arc;

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result, slot_of_cursor};
use slotwise_protocol::Slot;
use slotwise_protocol::resp::{Limits, growth_step};

pub use self::link::buffer_bytes;
use self::link::{Caller, Pool};
pub use self::refusals::{mark_as_not_run, mark_as_run};
use self::round::{Nature, Round};
use self::way::Way;
use crate::call::{Call, Request, Scope};
use crate::client::{Continuation, Door, Suspension};
use crate::memory::budget;
use crate::net::{self, Input, MAX_BATCH};
use crate::server::Server;
use crate::table::{Row, Table};

/// The most pipelined requests in one round. It also ends with the first that takes it past `ROUND_BYTES`.
const ROUND_REQUESTS: usize = 256;
const ROUND_BYTES: usize = 1 << 20;
/// The most in a connection's first round. Later ones are sized by the replies to the last.
const FIRST_ROUND_REQUESTS: usize = 32;

pub struct Gateway {
    /// By the id of the command's row.
    ways: Box<[Way]>,
    /// For each worker thread.
    pools: Vec<Arc<Pool>>,
}

/// What a connection to the gateway has beside its session.
pub struct State {
    shared: Arc<Pool>,
    /// Links of its own, for commands that block, watch or interrupt.
    private: Arc<Pool>,
    watch: Option<transaction::Watch>,
    /// The most requests in its next round.
    window: usize,
    /// The round that it waits for asks again for replies that were dropped.
    has_deferred: bool,
}

/// What a round needs to know of the client that it runs for.
struct Requester {
    server: &'static Server,
    pool: Arc<Pool>,
    caller: Caller,
    /// The client's socket. It stays open for as long as the round runs, since the session owns the round.
    descriptor: RawFd,
}

impl Requester {
    fn new(call: &mut Call, round: &Round) -> Self {
        let caller = Caller { user: call.session.user_name().into(), protocol: call.reply.protocol() };
        let state = state(call);
        let pool = if round.shares() { &state.shared } else { &state.private }.clone();
        Self { server: call.server, pool, caller, descriptor: call.session.client.descriptor }
    }
}

impl Gateway {
    pub fn new(table: &Table, workers: usize) -> Self {
        Self { ways: table.rows().iter().map(Way::of).collect(), pools: (0..workers).map(|_| Pool::shared()).collect() }
    }

    pub fn admit(&self, worker: usize) -> Box<State> {
        let (shared, private) = (self.pools[worker].clone(), Arc::default());
        Box::new(State { shared, private, watch: None, window: FIRST_ROUND_REQUESTS, has_deferred: false })
    }
}

impl State {
    #[inline]
    pub fn has_deferred(&self) -> bool {
        self.has_deferred
    }

    pub fn unwatch(&mut self) {
        self.watch = None;
    }
}

/// `CLUSTER RELAYFOR`, at the other end of a link.
pub fn relay_for(call: &mut Call, args: &Args) -> Result {
    call.server.cluster.get().ok_or("ERR This instance has cluster support disabled")?;
    call.session.act_as(args[2])?;
    call.session.door = Door::Relay;
    call.reply.ok();
    Ok(())
}

/// Sends off the waiting requests that have one slot each and may share a link. Says whether the first was such a one.
pub fn forward(call: &mut Call, input: &mut Input) -> bool {
    if call.session.transaction.is_some() {
        return false;
    }
    let (mut round, mut goes_on) = (Round::default(), true);
    let window = state(call).window;
    while goes_on && input.parse(Limits::Bulk(call.live.config.proto_max_bulk_len), MAX_BATCH) == Ok(true) {
        let large_arguments = input.large_arguments().to_vec();
        input.consume(|waiting| {
            let before = round.len();
            for (args, sent) in waiting {
                let found = plain_slot(call, args).filter(|_| round.len() < window && round.size() < ROUND_BYTES);
                let Some((row, slot)) = found else {
                    goes_on = false;
                    break;
                };
                call.session.last_command = Some(row);
                if large_arguments.is_empty() {
                    round.add(slot, Nature::of(row, args), [args]);
                } else {
                    round.add_large(slot, Nature::of(row, args), sent, &large_arguments);
                }
            }
            round.len() - before
        });
    }
    let has_any = round.len() > 0;
    if has_any {
        round.allow_deferring();
        launch(call, round, relay_pipeline);
    }
    has_any
}

/// Passes on the replies that have come, and goes on with the round if some were dropped.
fn relay_pipeline(call: &mut Call, mut round: Round) {
    round.relay(call.reply);
    let (server, deferred, state) = (call.server, round.reopen(), state(call));
    state.has_deferred = deferred.is_some();
    let Some(length) = deferred else {
        let fitting = round.len().saturating_mul(answers::MAX_BYTES / 2) / round.relayed_bytes.max(1);
        state.window = fitting.clamp(1, ROUND_REQUESTS.min(4 * state.window));
        return;
    };
    let requester = Requester::new(call, &round);
    let work = async move {
        let (mut wait, needed) = (budget::Wait::default(), length + growth_step(length) + answers::LEAST_APART);
        while !budget::has_room(needed) {
            if !wait.goes_on(server, needed) {
                round.refuse_first(budget::refusal(server, "the reply", needed).into());
                break;
            }
            tokio::time::sleep(budget::RETRY).await;
        }
        round.run(&requester).await;
        round
    };
    call.later(work, |call, round| {
        relay_pipeline(call, round);
        Ok(())
    });
}

#[inline]
fn plain_slot(call: &mut Call, args: &Args) -> Option<(&'static Row, Slot)> {
    let row = admissible(call, call.server.table.resolve(args), args)?;
    let scope =
        matches!(call.server.gateway.ways[row.id], Way::BySlot | Way::Split(_)).then(|| Scope::of(row, args))?;
    (!scope.crosses && Nature::of(row, args).shares()).then(|| (row, scope.slot.unwrap_or_default()))
}

/// The row of a request that only the state of a node could still refuse.
#[inline]
fn admissible(call: &mut Call, row: Option<&'static Row>, args: &Args) -> Option<&'static Row> {
    row.filter(|row| row.spec.takes(args.len()) && call.would_admit_user(row, args))
        .filter(|row| row.spec.flags.contains(Flags::SUBSCRIBED) || !call.only_listens())
}

/// Takes a request that [`forward`] has left.
pub fn execute(call: &mut Call, request: Request) {
    let Some(row) = admissible(call, request.row, request.args) else { return call.execute(request) };
    call.session.last_command = Some(row);
    if let Err(error) = carry(call, row, request) {
        call.reject(Some(row), error);
    }
}

fn carry(call: &mut Call, row: &'static Row, request: Request) -> Result {
    let (args, way, in_transaction) =
        (request.args, call.server.gateway.ways[row.id], call.session.transaction.is_some());
    let scope = Scope::of(row, args);
    match way {
        Way::NoCluster => return Err("ERR This instance has cluster support disabled".into()),
        Way::Refused(advice) => {
            return Err(format!("ERR The gateway does not carry '{}': {advice}", row.spec.name).into());
        }
        _ if in_transaction && !row.spec.flags.contains(Flags::UNQUEUED) => {
            if call.admit_by_memory(row, args, Flags::DENYOOM)? {
                transaction::queue(call, row, args, way)?;
            }
        }
        Way::Exec if in_transaction => transaction::exec(call)?,
        Way::Watch if in_transaction => call.error(&"ERR WATCH inside MULTI is not allowed".into()),
        Way::Watch => transaction::watch(call, row, args)?,
        Way::Here | Way::Anywhere | Way::Exec => call.execute(request),
        Way::Role => call.reply.raw(b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"),
        Way::Split(merge) => spread::split(call, row, args, merge)?,
        Way::Everywhere(merge) => spread::to_every_shard(call, row, args, merge)?,
        Way::Scan => send(call, slot_of_cursor(args[1]), Nature::Scans, args),
        Way::BySlot => send(call, one_slot(call, row, scope)?, Nature::of(row, args), args),
    }
    Ok(())
}

/// The slot to send a command to, unless its keys are in several.
fn one_slot(call: &Call, row: &Row, scope: Scope) -> Result<Slot> {
    if scope.crosses && !call.server.stands_alone(&call.live.config) {
        return Err(Error::from(format!(
            "CROSSSLOT The gateway cannot run '{}' atomically across slots: give the keys one {{hash tag}}",
            row.spec.name
        )));
    }
    Ok(scope.slot.unwrap_or_default())
}

fn send(call: &mut Call, slot: Slot, nature: Nature, args: &Args) {
    let mut round = Round::default();
    round.add(slot, nature, [args]);
    launch(call, round, |call, mut round| round.relay(call.reply));
}

fn state<'c>(call: &'c mut Call) -> &'c mut State {
    call.session.gateway.as_mut().expect("a connection to the gateway has its state")
}

/// Suspends the session until the round is over.
fn launch(call: &mut Call, mut round: Round, finish: impl FnOnce(&mut Call, Round) + Send + 'static) {
    let blocks = round.has(Nature::Blocks);
    // The client may have gone while an earlier round of its pipeline waited.
    if blocks && net::has_hung_up(call.session.client.descriptor) {
        call.session.closing = true;
        return;
    }
    let requester = Requester::new(call, &round);
    let work = Box::pin(async move {
        round.run(&requester).await;
        Box::new(move |call: &mut Call| {
            finish(call, round);
            Ok(())
        }) as Continuation
    });
    call.session.suspension = Some(if blocks { Suspension::Blocked(work) } else { Suspension::Working(work) });
}
