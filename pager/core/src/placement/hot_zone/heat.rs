//! The heat of zones, in a radix tree.
//!
//! An access warms its zone and all that zone's ancestors by one. A node holds its children's
//! heats, and halves them all when one would overflow. The whole tree halves after each *period*
//! of accesses. A node does that only when it is next used, so no access takes long.

use crate::placement::tiers::Notes;

const RADIX: usize = 16;
/// Enough for one root over 16 TiB.
const LEVELS: usize = 7;

#[derive(Clone, Copy, Default)]
struct Node {
    heats: [u16; RADIX],
    /// The period in which it was last halved.
    period: u32,
}

impl Node {
    fn heat(&self, child: usize, period: u32) -> u16 {
        let missed = period.wrapping_sub(self.period);
        self.heats[child].checked_shr(missed).unwrap_or(0)
    }
}

#[derive(Default)]
pub(super) struct HeatTree {
    /// From the leaves up. Node `i` of a level is child `i % RADIX` of node `i / RADIX` above.
    levels: [Notes<Node>; LEVELS],
    period: u32,
    accesses: usize,
}

impl HeatTree {
    pub fn warm(&mut self, zone: usize, period_accesses: usize) {
        self.accesses += 1;
        if self.accesses > period_accesses {
            (self.period, self.accesses) = (self.period.wrapping_add(1), 1);
        }
        let mut index = zone;
        for level in &mut self.levels {
            let (node, child) = (level.at(index / RADIX), index % RADIX);
            if node.period != self.period {
                node.heats = std::array::from_fn(|child| node.heat(child, self.period));
                node.period = self.period;
            }
            if node.heats[child] == u16::MAX {
                node.heats = node.heats.map(|heat| heat / 2);
            }
            node.heats[child] += 1;
            index /= RADIX;
        }
    }

    pub fn heat(&self, zone: usize) -> u16 {
        self.levels[0]
            .get(zone / RADIX)
            .heat(zone % RADIX, self.period)
    }

    /// The zone's heat and then its ancestors', so that of two equal zones the one in the colder
    /// region is the colder.
    pub fn path(&self, zone: usize) -> [u16; LEVELS] {
        let mut index = zone * RADIX;
        self.levels.each_ref().map(|level| {
            index /= RADIX;
            level.get(index / RADIX).heat(index % RADIX, self.period)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warm(tree: &mut HeatTree, zone: usize, times: usize, period: usize) {
        (0..times).for_each(|_| tree.warm(zone, period));
    }

    #[test]
    fn an_ancestor_has_the_heat_of_all_its_zones() {
        let mut tree = HeatTree::default();
        for (zone, times) in [(0, 3), (1, 4), (16, 5), (256, 6)] {
            warm(&mut tree, zone, times, usize::MAX);
        }
        assert_eq!(tree.path(1), [4, 7, 12, 18, 18, 18, 18]);
        assert_eq!(tree.path(17), [0, 5, 12, 18, 18, 18, 18]);
    }

    #[test]
    fn an_idle_zone_halves_in_each_period_until_it_is_cold() {
        let mut tree = HeatTree::default();
        warm(&mut tree, 0, 8, 8);
        let mut heats = Vec::new();
        for _ in 0..5 {
            heats.push(tree.heat(0));
            warm(&mut tree, 1000, 8, 8);
        }
        assert_eq!(heats, [8, 4, 2, 1, 0]);
    }

    #[test]
    fn an_overflow_halves_its_node_and_keeps_the_order() {
        let mut tree = HeatTree::default();
        warm(&mut tree, 1, 10, usize::MAX);
        warm(&mut tree, 0, 1 << 16, usize::MAX);
        assert_eq!([tree.heat(0), tree.heat(1)], [1 << 15, 5]);
    }
}
