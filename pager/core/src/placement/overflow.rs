//! What `hybrid` does once the SSD has been full.
//!
//! Left alone, the SSD would keep the pages that came first, and those that are used most would
//! cost a seek each. `hypro`, `lc` and `face` avoid that by making it a cache, whose oldest pages
//! move to the disk. This does the same, but admits only a page that it would have served: one that
//! was read alone, and came back sooner than the pages that leave the SSD have lain unused. So a
//! loop or a scan, which the disk serves well, causes no moves and no wear.

use std::cmp::Reverse;

use super::tiers::{Goal, Notes, Source, Sweep, Tiers, Victim, Visitor, demote};
use crate::average::MovingAverage;
use crate::device::Tier;
use crate::ids::PageId;

/// The oldest page is sought among this many.
const LRU_SAMPLE: usize = 4;

pub(super) struct Overflow {
    has_begun: bool,
    /// A page has wanted a slot since room was last made.
    is_wanted: bool,
    came_back_soon: Notes<bool>,
    /// The age of the pages that leave the SSD.
    horizon: MovingAverage,
    sweep: Sweep,
}

impl Default for Overflow {
    fn default() -> Self {
        Self {
            has_begun: false,
            is_wanted: false,
            came_back_soon: Notes::default(),
            horizon: MovingAverage::new(1.0 / 256.0),
            sweep: Sweep::default(),
        }
    }
}

impl Overflow {
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn visit(&mut self, visitor: Visitor) {
        let horizon = self.horizon.get().unwrap_or(f64::INFINITY);
        *self.came_back_soon.at(visitor.id.index()) = match visitor.source {
            Source::Memory => return,
            Source::Nowhere => false,
            Source::Device(Tier::Ssd) => true,
            Source::Device(Tier::Disk) => f64::from(visitor.age) <= horizon,
        };
    }

    /// Places the sequence anew if the SSD is nearly full.
    pub fn place(&mut self, sequence: &mut [Victim], tiers: &Tiers<'_>) {
        self.has_begun |= tiers.swap.has_been_full(Tier::Ssd);
        if !self.has_begun || tiers.swap.vacant(Tier::Ssd) > 2 * tiers.reserve() {
            return;
        }
        tiers.place(sequence, |victim| {
            let is_admitted = !victim.ordered && self.came_back_soon.get(victim.id.index());
            self.is_wanted |= is_admitted && victim.copy != Some(Tier::Ssd);
            is_admitted.then_some(Tier::Ssd)
        });
    }

    pub fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) {
        if tiers.ssd_is_short() && std::mem::take(&mut self.is_wanted) {
            let oldest = self
                .sweep
                .cheapest(tiers, LRU_SAMPLE, |id| Some(Reverse(tiers.age(id))));
            oldest
                .iter()
                .for_each(|&id| self.horizon.add(tiers.age(id).into()));
            moves.extend(demote(oldest));
        }
    }
}
