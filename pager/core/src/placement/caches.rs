//! HyPro's baselines, for replay: `tac`, `face` and `lc`, as its paper describes them.
//!
//! **As swap.** Each keeps the SSD as a cache of the disk, and a page enters it when it leaves
//! memory. A page that also has a copy on the disk leaves the SSD without any I/O.

use std::cmp::Reverse;

use super::interface::{Locality, Mobility, Placement, Situation};
use super::tiers::{Goal, Notes, Source, Stay, Sweep, Tiers, Victim, Visitor, demote};
use crate::Nanos;
use crate::average::MovingAverage;
use crate::device::Tier;
use crate::ids::PageId;

/// `face`, Flash as Cache Extension: every page goes to the SSD, which is first in, first out.
/// So it is written in order.
#[derive(Default)]
pub(crate) struct Face(Sweep);

impl Placement for Face {
    fn mobility(&self) -> Mobility {
        Mobility::Homes
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        situation.tiers.place(sequence, |_| Some(Tier::Ssd));
        Locality::Weak
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        if tiers.ssd_is_short() {
            moves.extend(demote(self.0.cheapest(tiers, 1, |_| Some(()))));
        }
        None
    }
}

/// `lc`, Lazy Cleaning: every page goes to the SSD, and the least recently used leave it. Once
/// half of it holds the only copies of pages, some are copied to the disk.
#[derive(Default)]
pub(crate) struct LazyCleaning {
    leaving: Sweep,
    cleaning: Sweep,
}

impl Placement for LazyCleaning {
    fn mobility(&self) -> Mobility {
        Mobility::Homes
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        situation.tiers.place(sequence, |_| Some(Tier::Ssd));
        Locality::Weak
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        let recency = |id| Some(Reverse(tiers.age(id)));
        let free_or_clean = tiers.swap.vacant(Tier::Ssd) + tiers.swap.homes().len();
        if tiers.ssd_is_short() {
            moves.extend(demote(self.leaving.cheapest(tiers, 4, recency)));
        } else if free_or_clean < tiers.ssd_capacity() / 2 {
            let if_dirty = |id| recency(id).filter(|_| !tiers.swap.homes().contains_key(&id));
            let dirty = self.cleaning.cheapest(tiers, 4, if_dirty);
            moves.extend(dirty.into_iter().map(|id| (id, Goal::Home)));
        }
        None
    }
}

/// The pages that share a temperature.
const EXTENT_PAGES: usize = 32;

/// `tac`, Temperature-Aware Caching: an extent grows warmer with each read that misses memory. A
/// page enters a full SSD only if its extent is warmer than those that leave. Writes go through.
pub(crate) struct Tac {
    temperatures: Notes<u32>,
    /// Of the pages that have lately left the SSD.
    coldest: MovingAverage,
    last_read: usize,
    /// Changed pages that went to the SSD, and have yet to go to the disk.
    written: Vec<PageId>,
    sweep: Sweep,
}

impl Default for Tac {
    fn default() -> Self {
        Self {
            temperatures: Notes::default(),
            coldest: MovingAverage::new(1.0 / 64.0),
            last_read: 0,
            written: Vec::new(),
            sweep: Sweep::default(),
        }
    }
}

fn temperature(temperatures: &Notes<u32>, id: PageId) -> u32 {
    temperatures.get(id.index() / EXTENT_PAGES)
}

impl Placement for Tac {
    fn mobility(&self) -> Mobility {
        Mobility::Homes
    }

    fn visit(&mut self, visitor: Visitor, _: &Tiers<'_>) -> Stay {
        if let Source::Device(_) = visitor.source {
            let index = visitor.id.index();
            // The SSD saves a sequential read little.
            let follows = std::mem::replace(&mut self.last_read, index) + 1 == index;
            let own = self.temperatures.at(index / EXTENT_PAGES);
            *own = own.saturating_add(if follows { 1 } else { 32 });
        }
        Stay::Ordinary
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let tiers = &situation.tiers;
        let is_full = tiers.swap.vacant(Tier::Ssd) <= 2 * tiers.reserve();
        let bar = self.coldest.get().filter(|_| is_full).unwrap_or(-1.0);
        tiers.place(sequence, |victim| {
            (f64::from(temperature(&self.temperatures, victim.id)) > bar).then_some(Tier::Ssd)
        });
        let through =
            super::interface::changed(sequence).filter(|victim| victim.target == Some(Tier::Ssd));
        let room = tiers.ssd_capacity().saturating_sub(self.written.len());
        self.written
            .extend(through.map(|victim| victim.id).take(room));
        Locality::Weak
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        if tiers.ssd_is_short() {
            let worth = |id| temperature(&self.temperatures, id);
            let coldest = self.sweep.cheapest(tiers, 16, |id| Some(worth(id)));
            coldest
                .iter()
                .for_each(|&id| self.coldest.add(worth(id).into()));
            moves.extend(demote(coldest));
        } else {
            let newest = self.written.len().saturating_sub(tiers.batch);
            moves.extend(self.written.drain(newest..).map(|id| (id, Goal::Home)));
        }
        None
    }
}
