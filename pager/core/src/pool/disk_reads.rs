//! Makes each read from a disk worth its seek.
//!
//! Whatever asks for a few slots gets the stretch around them. If the stretch is wanted in another
//! order than the one it was written in, it is *rescued*: what is not used now moves to the SSD.

use super::Pool;
use crate::device::Tier;
use crate::ids::ProcessId;
use crate::pages::{Flags, PageId, State};
use crate::swap::{Meter, Slot};

/// A stream that passes over this many pages for each that it needs cuts across their order.
const SPARSE: usize = 8;
/// Fewer pages than this say nothing of a stream's order.
const TELLING: usize = 4;

/// Pages that are read from a disk although no stream has asked for them.
#[derive(Default)]
pub(super) struct Extras {
    pub ahead: Vec<PageId>,
    pub rescued: Vec<PageId>,
}

impl Pool {
    /// Reading this many pages takes a disk twice as long as the seek to them.
    pub(super) fn pages_around_seek(&self) -> usize {
        let pages = self.swap.meter(Tier::Disk).map_or(0, Meter::pages_per_seek);
        (2 * pages).min(self.budget.max_windows / 4)
    }

    /// The extras for a stream's pages, which may lie in several runs.
    pub(super) fn extras_for(&self, process: ProcessId, ids: &[PageId]) -> Extras {
        let slots = ids.iter().map(|&id| self.pages[id].slot).enumerate();
        let on_disk = slots.filter(|&(_, slot)| self.swap.tier(slot) == Some(Tier::Disk));
        let mut needed: Vec<(usize, Slot)> = on_disk.collect();
        needed.sort_unstable_by_key(|&(_, slot)| slot);
        let reach = self.pages_around_seek();
        let is_near = |low: Slot, high: Slot| {
            low.device() == high.device() && (high.index() - low.index()) as usize <= reach / 4
        };
        let mut extras = Extras::default();
        for stretch in needed.chunk_by(|a, b| is_near(a.1, b.1)) {
            let (low, high) = (stretch[0], stretch[stretch.len() - 1]);
            let between = stretch.windows(2).flat_map(|pair| {
                let gap = (pair[1].1.index() - pair[0].1.index()).saturating_sub(1);
                self.neighbours(process, pair[0].1, 1, gap as usize)
            });
            let mut pages: Vec<_> = between.collect();
            let is_sparse = stretch.len() >= TELLING && pages.len() > SPARSE * stretch.len();
            let (last, step) = match high.0 < low.0 {
                true => (low.1, -1),
                false => (high.1, 1),
            };
            let missing = reach.saturating_sub(stretch.len() + pages.len());
            pages.extend(self.neighbours(process, last, step, missing));
            match is_sparse {
                true => extras.rescued.extend(pages),
                false => extras.ahead.extend(pages),
            }
        }
        extras
    }

    /// Marks those of the pages that are being read.
    pub(super) fn rescue(&mut self, ids: &[PageId]) {
        for &id in ids {
            let page = &mut self.pages[id];
            page.flags.set(Flags::RESCUED, page.state == State::Reading);
        }
    }
}
