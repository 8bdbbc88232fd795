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

/// One page of a probe.
#[derive(Clone, Copy)]
struct Probe {
    id: PageId,
    accessed: Tick,
    taken_at: u32,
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
    /// The longest refault distance of a page that left early, in the last period and in this.
    distances: [usize; 2],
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
        self.distances[1] = self.distances[1].max(distance);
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
        self.distances = [self.distances[1], 0];
        if !self.early {
            self.probes.clear();
            self.dead_probes = 0;
        }
    }

    fn judge_probes(&mut self, pages: &Pages, mapped: usize) {
        let distance = self.distances[0].max(self.distances[1]);
        if distance == 0 {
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
