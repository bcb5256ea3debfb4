//! Transactions. The gateway keeps the queue, and sends it in one piece at `EXEC`.

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Result};

use super::link::Link;
use super::round::{Nature, Round};
use super::way::Way;
use super::{launch, one_slot, state};
use crate::call::{Call, Scope};
use crate::table::Row;
use crate::transaction::Stored;

pub struct Watch {
    scope: Scope,
    /// The link that watches the keys, unless it has failed to.
    link: Option<Link>,
}

/// The slots of the watched keys, the queued ones and those of this request.
fn scope_with(call: &mut Call, row: &Row, args: &Args) -> Scope {
    let (mut scope, watched) = (Scope::of(row, args), state(call).watch.as_ref().map(|watch| watch.scope));
    watched.into_iter().chain(call.session.transaction.as_ref().map(|it| it.named)).for_each(|other| scope.join(other));
    scope
}

pub fn queue(call: &mut Call, row: &'static Row, args: &Args, way: Way) -> Result {
    if !matches!(way, Way::BySlot | Way::Split(_) | Way::Anywhere) {
        return Err(format!("ERR The gateway does not carry '{}' inside MULTI", row.spec.name).into());
    }
    let scope = scope_with(call, row, args);
    one_slot(call, row, scope)?;
    crate::transaction::queue(call, row, args, scope, row.spec.flags)
}

pub fn watch(call: &mut Call, row: &Row, args: &Args) -> Result {
    let (scope, mut round) = (scope_with(call, row, args), Round::default());
    let (slot, earlier) = (one_slot(call, row, scope)?, state(call).watch.take());
    match earlier {
        // The link may have served an earlier transaction that was given up.
        None => round.add(slot, Nature::Watches, [&[&b"UNWATCH"[..]][..], args]),
        Some(Watch { link: Some(link), .. }) => {
            round.add(slot, Nature::Watches, [args]);
            round.link = Some(link);
        }
        Some(Watch { link: None, .. }) => {}
    }
    launch(call, round, move |call, round| {
        // Whatever has gone wrong, EXEC will say that the keys may have changed.
        let holds = round.outcomes().next() == Some(Ok(b"+OK\r\n"));
        state(call).watch = Some(Watch { scope, link: round.link.filter(|_| holds) });
        call.reply.ok();
    });
    Ok(())
}

pub fn exec(call: &mut Call) -> Result {
    let (watch, transaction) =
        (state(call).watch.take(), call.session.transaction.take().ok_or("ERR EXEC without MULTI")?);
    if transaction.doomed {
        call.error(&"EXECABORT Transaction discarded because of previous errors.".into());
        return Ok(());
    } else if watch.as_ref().is_some_and(|watch| watch.link.is_none()) {
        call.reply.null_array();
        return Ok(());
    }
    let slot = transaction.named.slot.or(watch.as_ref().and_then(|watch| watch.scope.slot)).unwrap_or_default();
    let writes = transaction.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    let queued = transaction.queue.iter().map(Stored::args);
    let requests: Vec<_> = [vec![&b"MULTI"[..]]].into_iter().chain(queued).chain([vec![&b"EXEC"[..]]]).collect();
    let (mut round, is_watched) = (Round::default(), watch.is_some());
    round.add(slot, if writes { Nature::Writes } else { Nature::Reads }, requests.iter().map(Vec::as_slice));
    round.link = watch.and_then(|watch| watch.link);
    launch(call, round, move |call, mut round| {
        if is_watched && round.is_untouched() { call.reply.null_array() } else { round.relay(call.reply) }
    });
    Ok(())
}
