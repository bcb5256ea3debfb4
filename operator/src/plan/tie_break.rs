//! The operator as the arbiter of ties. `slotwise_protocol::tie_break` has the rule, and the nodes do the rest.

use slotwise_protocol::NodeReport;
use slotwise_protocol::tie_break::{Loan, Ruling, rule};

use super::world::{Member, World};
use super::{Next, Step, recovery, restarted};
use crate::observation::Marks;

/// It is upkeep, since clients wait for it and it is safe in any state.
pub fn arbitrate(world: &World) -> Vec<Step> {
    Vec::from_iter(step(world))
}

fn step(world: &World) -> Option<Step> {
    let record = world.seen.casting_vote.as_ref()?;
    let reports: Vec<_> = world.members().map(|member| report_of(world, member)).collect();
    let version = Some(record.version.clone());
    let (loan, version) = match rule(record.loan, &Vec::from_iter(&reports))? {
        Ruling::ClearRecord => return Some(Step::ClearCastingVote { version }),
        Ruling::Lend(loan) => (loan, version),
        Ruling::Repeat(loan) => (loan, None),
    };
    let holder = world.member(loan.holder)?;
    let stopped =
        holder.follows().filter(|&primary| world.home(primary).is_some_and(|at| recovery::has_stopped(world, at)));
    Some(Step::LendCastingVote { node: holder.target(), ticket: loan.ticket, stopped, version })
}

/// Two nodes ask in vain, since the marks show what they cannot know. One was replaced by an order while it was away.
/// The other is a follower with no in-sync set to go by, which was no complete copy when its primary last answered.
fn report_of(world: &World, member: Member) -> NodeReport {
    let marks = world.seen.volumes.get(&member.place).and_then(|volume| volume.marks.as_ref());
    let is_current = |marks: &Marks| {
        let is_copy = member.is_primary() || member.view.roster.is_some() || marks.copy_of == member.follows();
        is_copy && marks.replaced_by.is_none()
    };
    let mut report = member.view.report.clone();
    report.voting.is_tied &= marks.is_some_and(is_current);
    report
}

/// Waits while the casting vote is on its way to a node.
pub fn await_loan(world: &World) -> Option<Next> {
    let Step::LendCastingVote { node, .. } = step(world)? else { return None };
    Next::wait(
        "BreakingTie",
        format!("Half of the voters are out of reach, and {} is to go on", world.name(node.place)),
    )
}

/// The only primary stops when most of its followers are silent, since they may have replaced it.
pub fn await_quorum(world: &World) -> Option<Next> {
    let primary = outvoted_primary(world)?;
    let (absent, _) = world.silent_volumes().next()?;
    let awaited = format!("the votes of its followers ({})", world.absence(absent));
    await_loan(world)
        .or_else(|| restarted::lead_if_accepted(world, primary))
        .or_else(|| restarted::ask_to_lead(world, primary, &awaited))
}

pub fn outvoted_primary<'a>(world: &World<'a>) -> Option<Member<'a>> {
    let is_outvoted =
        |member: &Member| member.view.report.voting.counts_followers && !member.view.report.voting.has_quorum;
    world.members().filter(|member| member.has_slots()).find(is_outvoted)
}

/// Makes the record, and clears one whose holder is gone for good. Until then no tie is broken, since a node that does
/// not answer may hold the vote, or know what was decided with it. This stage comes when all nodes answer and agree.
pub fn keep_record(world: &World) -> Option<Next> {
    let record = world.seen.casting_vote.as_ref();
    let holder = world.members().find(|member| member.view.report.voting.has_casting_vote);
    if let Some(holder) = holder {
        return Next::wait(
            "WaitingForAgreement",
            format!("{} has yet to hand the casting vote back", world.name(holder.place)),
        );
    }
    let is_void = |loan: Loan| world.home(loan.holder).is_none();
    let is_due =
        record.is_none_or(|record| record.loan.is_some_and(is_void)) && world.silent_volumes().next().is_none();
    let step = is_due.then(|| Step::ClearCastingVote { version: record.map(|record| record.version.clone()) });
    Next::act("Updating", "Recording that no node holds the casting vote", Vec::from_iter(step))
}
