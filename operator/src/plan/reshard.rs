//! The next move of a reshard. No slot moves unless all the moves that are left fit in their targets.
//!
//! A move never evicts, so a cache (`allkeys-*`) that rests at `maxmemory` could never be resharded. Its policy says
//! that any key may go to make room for another. So where no choice of slots fits, such a target evicts just enough
//! before each move. Under any other policy nothing is evicted, and the reshard is refused.

use std::cmp::Reverse;

use super::transfers::{Destination, Load, Source, Transfers};
use super::world::{Member, World};
use super::{Next, Step, growth, room, slots};
use crate::sizing::percent_of;
use crate::usage::Eviction;

/// How full a reshard may leave a target, in hundredths of its capacity. The rest is for writes during the moves.
const FULLEST_PERCENT: u64 = 90;
/// A cache evicts for at most this share of its capacity at a time, so that it keeps its hottest keys.
const EVICTED_PERCENT: u64 = 25;

/// The primaries that are above and below their shares, each with the difference in slots.
pub struct Reshard<'a> {
    world: &'a World<'a>,
    givers: Vec<(Member<'a>, usize)>,
    takers: Vec<(Member<'a>, usize)>,
}

/// One move, and the steps that make it.
pub struct Move<'a> {
    pub from: Member<'a>,
    pub to: Member<'a>,
    pub steps: Vec<Step>,
}

impl<'a> Reshard<'a> {
    /// Nothing if the shards are balanced. Nodes that are to leave have a share of none.
    pub fn of(world: &'a World<'a>) -> Option<Self> {
        let shares = slots::shares(world)?;
        let share = |node: Member| shares.iter().find(|(m, _)| m.place == node.place).map_or(0, |&(_, share)| share);
        let givers = world.members().map(|node| (node, node.slots().len().saturating_sub(share(node))));
        let takers = shares.iter().map(|&(node, share)| (node, share.saturating_sub(node.slots().len())));
        let givers: Vec<_> = givers.filter(|&(_, count)| count > 0).collect();
        let takers: Vec<_> = takers.filter(|&(_, count)| count > 0).collect();
        (!givers.is_empty() && !takers.is_empty()).then_some(Self { world, givers, takers })
    }

    pub fn slots_left(&self) -> usize {
        self.givers.iter().map(|(_, surplus)| surplus).sum()
    }

    /// The next move, or what must happen before it.
    pub fn next_move(&self) -> Result<Move<'a>, Option<Next>> {
        let percent = self.fullest_percent();
        let in_ranges = Transfers::in_ranges(&self.sources()?, &self.destinations(percent));
        let transfers = self.fit(in_ranges, percent)?;
        match self.grow_volumes(&transfers, percent) {
            Some(growing) => Err(Some(growing)),
            None => self.first_move(&transfers).ok_or(None),
        }
    }

    fn fit(&self, in_ranges: Transfers, percent: u64) -> Result<Transfers, Option<Next>> {
        if in_ranges.overflowing().next().is_none() {
            return Ok(in_ranges);
        }
        let relieved = in_ranges.clone().relieved();
        let Some(unfit) = relieved.overflowing().next() else { return Ok(relieved) };
        if in_ranges.overflowing().all(|taker| self.can_evict_for(taker, &in_ranges)) {
            return Ok(in_ranges);
        }
        Err(self.refuse(unfit, relieved.bytes_for(unfit), percent))
    }

    /// The primary that is to get slots, and its followers.
    fn copies(&self, taker: usize) -> impl Iterator<Item = Member<'a>> {
        let world = self.world;
        world.shard(self.takers[taker].0.place.shard).filter(|member| world.seen.shape.wants(member.place))
    }

    fn removes_shards(&self) -> bool {
        self.givers.iter().any(|(giver, _)| giver.place.shard >= self.world.seen.shape.shards)
    }

    /// Adding shards is the cure for a full cluster, so it may leave a new shard as full as the fullest is now.
    fn fullest_percent(&self) -> u64 {
        let fullness = |&(giver, _): &(Member, usize)| {
            let capacity = room::capacity(self.world, giver)?.max(1);
            Some(giver.view.usage.data.saturating_mul(100).div_ceil(capacity))
        };
        let fullest = self.givers.iter().filter_map(fullness).max().filter(|_| !self.removes_shards());
        fullest.unwrap_or(0).clamp(FULLEST_PERCENT, 100)
    }

    fn sources(&self) -> Result<Vec<Source>, Option<Next>> {
        let mut sources = Vec::new();
        for (index, &(giver, surplus)) in self.givers.iter().enumerate() {
            let Some(bytes) = &giver.view.usage.slots else {
                let name = self.world.name(giver.place);
                return Err(Next::wait("WaitingForPods", format!("{name} has not told the size of its slots")));
            };
            let load = |slot| Load::new(slot, bytes.get(&slot).copied().unwrap_or(0), index);
            sources.push(Source { slots: giver.slots().iter().map(load).collect(), surplus });
        }
        Ok(sources)
    }

    fn destinations(&self, percent: u64) -> Vec<Destination> {
        let free = |member: Member| {
            let most = percent_of(room::greatest_capacity(self.world, member)?, percent);
            Some(most.saturating_sub(member.view.usage.data))
        };
        let destination = |(taker, &(_, count))| Destination {
            count,
            free: self.copies(taker).filter_map(free).min().unwrap_or(u64::MAX),
        };
        self.takers.iter().enumerate().map(destination).collect()
    }

    /// The most that a cache's shard is to hold just after a move.
    fn ceiling(&self, taker: usize) -> Option<u64> {
        let capacity = self.copies(taker).filter_map(|member| room::greatest_capacity(self.world, member)).min()?;
        Some(percent_of(capacity, FULLEST_PERCENT))
    }

    fn can_evict_for(&self, taker: usize, transfers: &Transfers) -> bool {
        let heaviest = transfers.incoming(taker).next_back().map_or(0, |load| load.bytes);
        self.takers[taker].0.view.usage.eviction == Eviction::Any
            && self.ceiling(taker).is_none_or(|ceiling| heaviest < ceiling)
    }

    fn refuse(&self, taker: usize, bytes: u64, percent: u64) -> Option<Next> {
        let shortage =
            |member: Member| room::shortage(self.world, member, member.view.usage.data.saturating_add(bytes), percent);
        // A refusal must hold the later stages back even if it cannot be explained.
        let Some(cause) = self.copies(taker).find_map(shortage) else {
            return Next::block("NotEnoughMemory", "The slots do not fit in the shards that are to get them");
        };
        let shards = self.world.seen.shape.shards;
        let other_cure = if self.removes_shards() { ", or raise spec.replicas again" } else { "" };
        Next::block(cause.reason, format!("With spec.replicas at {shards}, {}{other_cure}", cause.message))
    }

    fn grow_volumes(&self, transfers: &Transfers, percent: u64) -> Option<Next> {
        let receiving = (0..self.takers.len()).filter(|&taker| transfers.bytes_for(taker) > 0);
        receiving.flat_map(|taker| self.copies(taker).map(move |member| (taker, member))).find_map(|(taker, member)| {
            let usage = &member.view.usage;
            let needed = room::capacity_for(usage.data.saturating_add(transfers.bytes_for(taker)), percent);
            growth::provide(self.world, member, needed.min(usage.maxmemory.unwrap_or(u64::MAX)))
        })
    }

    fn first_move(&self, transfers: &Transfers) -> Option<Move<'a>> {
        let taker = (0..self.takers.len()).find(|&taker| transfers.incoming(taker).any(|load| load.source == 0))?;
        let (from, to) = (self.givers[0].0, self.takers[taker].0);
        let mut loads: Vec<_> = transfers.incoming(taker).filter(|load| load.source == 0).collect();
        loads.sort_by_key(|load| Reverse(load.slot()));
        loads.truncate(slots::SLOTS_PER_MOVE);
        let mut steps = Vec::new();
        if let Some(ceiling) = self.ceiling(taker).filter(|_| transfers.overflowing().any(|other| other == taker)) {
            let bytes = truncate_to_bytes(&mut loads, percent_of(ceiling, EVICTED_PERCENT));
            let down_to = ceiling.saturating_sub(bytes);
            if bytes > 0 && to.view.usage.data > down_to {
                steps.push(Step::Evict { node: to.target(), down_to });
            }
        }
        steps.push(slots::move_slots(from, to, loads.into_iter().map(Load::slot).collect()));
        Some(Move { from, to, steps })
    }
}

/// Keeps the first slots that together have at most `most` bytes, and at least one. Returns their bytes.
fn truncate_to_bytes(loads: &mut Vec<Load>, most: u64) -> u64 {
    let mut bytes = 0u64;
    for (index, load) in loads.iter().enumerate() {
        if index > 0 && bytes.saturating_add(load.bytes) > most {
            loads.truncate(index);
            break;
        }
        bytes = bytes.saturating_add(load.bytes);
    }
    bytes
}
