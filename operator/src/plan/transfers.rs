//! Which slots go to which shard, by their bytes. How many go is given, since shards are balanced by their slot counts.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use slotwise_protocol::Slot;

/// A slot with its bytes, and the index of its source. Lighter ones come first, and among those the higher slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Load {
    pub bytes: u64,
    order: Reverse<Slot>,
    pub source: usize,
}

impl Load {
    pub fn new(slot: Slot, bytes: u64, source: usize) -> Self {
        Self { bytes, order: Reverse(slot), source }
    }

    pub fn slot(self) -> Slot {
        self.order.0
    }
}

#[derive(Clone, Debug)]
pub struct Source {
    /// In ascending order of slots.
    pub slots: Vec<Load>,
    /// How many of them must go.
    pub surplus: usize,
}

#[derive(Clone, Debug)]
pub struct Destination {
    /// How many slots it must get.
    pub count: usize,
    /// How many bytes it has room for.
    pub free: u64,
}

/// Every move that is left to make.
#[derive(Clone, Debug)]
pub struct Transfers {
    kept: Vec<BTreeSet<Load>>,
    incoming: Vec<BTreeSet<Load>>,
    bytes: Vec<u64>,
    free: Vec<u64>,
}

impl Transfers {
    /// Each source gives up its highest slots, and the destinations are filled in turn. That keeps ranges whole.
    pub fn in_ranges(sources: &[Source], destinations: &[Destination]) -> Self {
        let kept = |source: &Source| source.slots.iter().rev().skip(source.surplus).copied().collect();
        let mut leaving = sources.iter().flat_map(|source| source.slots.iter().rev().take(source.surplus)).copied();
        let incoming: Vec<BTreeSet<_>> =
            destinations.iter().map(|it| leaving.by_ref().take(it.count).collect()).collect();
        Self {
            kept: sources.iter().map(kept).collect(),
            bytes: incoming
                .iter()
                .map(|loads| loads.iter().map(|load| load.bytes).fold(0, u64::saturating_add))
                .collect(),
            incoming,
            free: destinations.iter().map(|destination| destination.free).collect(),
        }
    }

    pub fn incoming(&self, destination: usize) -> impl DoubleEndedIterator<Item = Load> {
        self.incoming[destination].iter().copied()
    }

    pub fn bytes_for(&self, destination: usize) -> u64 {
        self.bytes[destination]
    }

    pub fn overflowing(&self) -> impl Iterator<Item = usize> {
        (0..self.bytes.len()).filter(|&destination| self.overflows(destination))
    }

    fn overflows(&self, destination: usize) -> bool {
        self.bytes[destination] > self.free[destination]
    }

    /// Exchanges the heaviest slots of each destination that overflows for light ones, until the rest fit. A heavy slot
    /// goes to another destination that has room for it, or else stays with a source that is keeping slots anyway.
    ///
    /// It is a greedy search, so it can miss an arrangement that only just fits.
    pub fn relieved(mut self) -> Self {
        for destination in 0..self.incoming.len() {
            let heaviest_first: Vec<_> = self.incoming(destination).rev().collect();
            for heavy in heaviest_first {
                if !self.overflows(destination) {
                    break;
                }
                if let Some((other, light)) = self.taker_of(heavy, destination) {
                    self.exchange(other, light, heavy);
                    self.exchange(destination, heavy, light);
                } else if let Some(&light) = self.kept[heavy.source].first().filter(|light| light.bytes < heavy.bytes) {
                    self.kept[heavy.source].remove(&light);
                    self.kept[heavy.source].insert(heavy);
                    self.exchange(destination, heavy, light);
                }
            }
        }
        self
    }

    /// The other destination with the most room left that can take this slot, and the lightest that it can give for it.
    fn taker_of(&self, heavy: Load, holder: usize) -> Option<(usize, Load)> {
        let offer = |other: usize| {
            let left = self.free[other].checked_sub(self.bytes[other]).filter(|_| other != holder)?;
            let lightest = Load::new(Slot::all().next_back()?, heavy.bytes.saturating_sub(left), 0);
            let light = *self.incoming[other].range(lightest..).next().filter(|light| light.bytes < heavy.bytes)?;
            Some((left, other, light))
        };
        (0..self.incoming.len()).filter_map(offer).max().map(|(_, other, light)| (other, light))
    }

    fn exchange(&mut self, destination: usize, old: Load, new: Load) {
        self.incoming[destination].remove(&old);
        self.incoming[destination].insert(new);
        self.bytes[destination] = self.bytes[destination].saturating_sub(old.bytes).saturating_add(new.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The slots that each destination gets from one source, or nothing if they do not fit.
    fn deal(bytes: &[u64], surplus: usize, destinations: &[(usize, u64)]) -> Option<Vec<Vec<u16>>> {
        let slots = Slot::all().zip(bytes).map(|(slot, &bytes)| Load::new(slot, bytes, 0)).collect();
        let destinations: Vec<_> = destinations.iter().map(|&(count, free)| Destination { count, free }).collect();
        let transfers = Transfers::in_ranges(&[Source { slots, surplus }], &destinations).relieved();
        let slots = |at| BTreeSet::from_iter(transfers.incoming(at).map(|load| load.slot().number()));
        let fits = transfers.overflowing().next().is_none();
        fits.then(|| (0..destinations.len()).map(|at| Vec::from_iter(slots(at))).collect())
    }

    #[test]
    fn ranges_stay_whole_where_they_fit() {
        assert_eq!(deal(&[9, 1, 1, 5], 4, &[(2, 6), (2, 10)]), Some(vec![vec![2, 3], vec![0, 1]]));
    }

    #[test]
    fn a_heavy_slot_goes_to_the_destination_that_has_room_for_it() {
        assert_eq!(deal(&[1, 1, 1, 9], 4, &[(2, 5), (2, 10)]), Some(vec![vec![1, 2], vec![0, 3]]));
    }

    #[test]
    fn a_heavy_slot_stays_with_a_source_that_keeps_slots() {
        assert_eq!(deal(&[1, 2, 1, 9], 2, &[(2, 5)]), Some(vec![vec![0, 2]]));
    }

    #[test]
    fn a_slot_that_fits_nowhere_is_noticed_though_the_sum_would_fit() {
        assert_eq!(deal(&[0, 0, 0, 9], 4, &[(2, 8), (2, 8)]), None);
    }
}
