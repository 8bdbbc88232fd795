//! Keeps part of a loop in memory.
//!
//! Under first-in, first-out a loop that is larger than memory misses every page. So while most
//! of what a process loses comes back in streams, its pages leave *early*, from the young list,
//! and the old list stays where it is. Whether the old pages are still used cannot be seen, so now
//! and then a few are evicted as a probe. If they do not come back as soon as the others do, the
//! process returns to first-in, first-out until its memory has turned over.

use std::collections::VecDeque;

use crate::ids::{PageId, Tick};
use crate::memory::Pages;

pub(super) const PROBE_PAGES: usize = 16;
/// Fewer returns than this fraction of the mapped pages are strays, which do not show the loop's length.
const STRAY_FRACTION: usize = 256;

/// One page of a probe.
#[derive(Clone, Copy)]
struct Probe {
    id: PageId,
    accessed: Tick,
    taken_at: u32,
}

/// The pages that left early and came back within one period.
#[derive(Clone, Copy, Default)]
struct Returns {
    count: usize,
    longest_distance: usize,
}

#[derive(Default)]
pub(super) struct LoopWatch {
    /// Its process's, as of the last review.
    evictions: u32,
    early: bool,
    period_start: u32,
    /// Pages that streams brought back in this period.
    streamed: usize,
    /// Periods to sit out, so that stale old pages are flushed.
    resting: u32,
    /// In the last period and in this.
    returns: [Returns; 2],
    probes: VecDeque<Probe>,
    last_probe: u32,
    dead_probes: u32,
}

impl LoopWatch {
    pub fn evicts_early(&self) -> bool {
        self.early
    }

    pub fn streamed(&mut self, pages: usize) {
        self.streamed += pages;
    }

    pub fn early_page_returned(&mut self, distance: usize) {
        let returns = &mut self.returns[1];
        returns.count += 1;
        returns.longest_distance = returns.longest_distance.max(distance);
    }

    pub fn wants_probe(&self, mapped: usize) -> bool {
        self.early && self.since(self.last_probe) >= (mapped / 4).max(64 * PROBE_PAGES)
    }

    pub fn probe(&mut self, id: PageId, accessed: Tick) {
        self.last_probe = self.evictions;
        if self.probes.len() < 256 {
            self.probes.push_back(Probe {
                id,
                accessed,
                taken_at: self.evictions,
            });
        }
    }

    /// Decides anew, given how many pages the process has mapped.
    pub fn review(&mut self, pages: &Pages, evictions: u32, mapped: usize) {
        self.evictions = evictions;
        self.judge_probes(pages, mapped);
        let evicted = self.since(self.period_start);
        if evicted < (mapped / if self.early { 1 } else { 4 }).max(256) {
            return;
        }
        let needed = if self.early { evicted / 8 } else { evicted / 2 };
        self.resting = self.resting.saturating_sub(1);
        self.early = self.streamed >= needed && self.resting == 0;
        self.period_start = self.evictions;
        self.streamed = 0;
        self.returns = [self.returns[1], Returns::default()];
        if !self.early {
            self.probes.clear();
            self.dead_probes = 0;
        }
    }

    fn judge_probes(&mut self, pages: &Pages, mapped: usize) {
        let [last, this] = self.returns;
        let distance = last.longest_distance.max(this.longest_distance);
        if distance == 0 || last.count + this.count < mapped / STRAY_FRACTION {
            return;
        }
        let patience = distance + distance / 4 + mapped / 2;
        while let Some(&probe) = self.probes.front()
            && self.since(probe.taken_at) > patience
        {
            self.probes.pop_front();
            let dead = pages[probe.id].accessed() == probe.accessed;
            self.dead_probes = if dead { self.dead_probes + 1 } else { 0 };
        }
        if self.dead_probes >= 2 {
            self.early = false;
            self.dead_probes = 0;
            self.resting = 4;
            self.period_start = self.evictions;
            self.streamed = 0;
        }
    }

    /// The evictions since the clock showed `earlier`.
    fn since(&self, earlier: u32) -> usize {
        self.evictions.wrapping_sub(earlier) as usize
    }
}
