//! Whether a process's pages come back in the order in which they left.
//!
//! A page that has been out only once has no history, so its neighbours' history has to do. Each
//! zone of the address space keeps a score: streams raise it, and lone faults on pages that were
//! expected in order lower it. A zone without a score goes by the whole process's, which starts
//! out hopeful.

use std::collections::BTreeMap;

use crate::ids::{PageNumber, ProcessId};
use crate::process_map::ProcessMap;

/// 32 MiB. Mappings that are worth a run on the disk are about this large or larger.
const ZONE_PAGES: u64 = 8192;
/// A lone fault outweighs at least this many pages that came in order, much as a seek does.
const LEAST_LOSS: i32 = 48;
/// Limits how long the past outweighs a change of habit.
const LIMIT: i32 = 2048;
const FIRST_SCORE: i32 = 8 * LEAST_LOSS;

#[derive(Default)]
pub(crate) struct OrderScores(ProcessMap<OrderScore>);

impl OrderScores {
    pub fn attach(&mut self, process: ProcessId) {
        self.0.insert(process, OrderScore::default());
    }

    pub fn inherit(&mut self, parent: ProcessId, child: ProcessId) {
        self.0.insert(child, self.0[parent].clone());
    }

    #[inline]
    pub fn of(&self, process: ProcessId) -> &OrderScore {
        &self.0[process]
    }

    #[inline]
    pub fn of_mut(&mut self, process: ProcessId) -> &mut OrderScore {
        &mut self.0[process]
    }
}

#[derive(Clone)]
pub(crate) struct OrderScore {
    overall: i32,
    zones: BTreeMap<u64, i32>,
    /// Above zero while many first touches come alone.
    lone_touches: i32,
}

impl Default for OrderScore {
    fn default() -> Self {
        Self {
            overall: FIRST_SCORE,
            zones: BTreeMap::new(),
            lone_touches: 0,
        }
    }
}

impl OrderScore {
    pub fn expects_order(&self, page: PageNumber) -> bool {
        let zone = self.zones.get(&(page.0 / ZONE_PAGES));
        *zone.unwrap_or(&self.overall) >= 0
    }

    /// Whether a page that is touched for the first time is likely to come back in its turn. Among
    /// streams, a lone one is a header or a record, and belongs to none of them.
    pub fn on_first_touch(&mut self, is_lone: bool) -> bool {
        let points = if is_lone { 4 } else { -1 };
        self.lone_touches = (self.lone_touches + points).clamp(-FIRST_SCORE, FIRST_SCORE);
        !is_lone || self.lone_touches > 0
    }

    pub fn win(&mut self, near: PageNumber, pages: usize) {
        self.add(near, i32::try_from(pages).unwrap_or(LIMIT));
    }

    pub fn lose(&mut self, page: PageNumber, ssd_pages_per_seek: u64) {
        self.add(page, -loss(ssd_pages_per_seek));
    }

    /// The page came back in a stream, but not with those that it left with.
    pub fn lose_a_little(&mut self, page: PageNumber, ssd_pages_per_seek: u64) {
        self.add(page, -loss(ssd_pages_per_seek) / 8);
    }

    fn add(&mut self, page: PageNumber, points: i32) {
        let first = self.overall.clamp(-FIRST_SCORE, FIRST_SCORE);
        let zone = self.zones.entry(page.0 / ZONE_PAGES).or_insert(first);
        for score in [zone, &mut self.overall] {
            *score = (*score + points).clamp(-LIMIT, LIMIT);
        }
    }
}

/// The faster the SSD, the more pages it takes to repay a seek. One loss never ends a first hope.
fn loss(ssd_pages_per_seek: u64) -> i32 {
    let pages = i32::try_from(ssd_pages_per_seek / 2).unwrap_or(FIRST_SCORE);
    pages.clamp(LEAST_LOSS, FIRST_SCORE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expects_order_after_runs(length: usize, ssd_pages_per_seek: u64) -> bool {
        let (mut score, page) = (OrderScore::default(), PageNumber(0));
        for _ in 0..100 {
            score.win(page, length);
            score.lose(page, ssd_pages_per_seek);
        }
        score.expects_order(page)
    }

    #[test]
    fn a_faster_ssd_leaves_only_longer_runs_to_the_disk() {
        assert!(expects_order_after_runs(64, 80));
        assert!(!expects_order_after_runs(64, 320));
        assert!(expects_order_after_runs(512, 320));
    }

    #[test]
    fn long_runs_go_to_the_disk_beside_any_ssd() {
        assert!(expects_order_after_runs(512, u64::MAX));
    }
}
