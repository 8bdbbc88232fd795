//! `leap`: reads along the stride that most of a process's latest faults had. After Al Maruf and
//! Chowdhury, "Effectively Prefetching Remote Memory with Leap" (USENIX ATC 2020).
//!
//! The *trend* is the majority among the latest differences between faulting pages. It is sought in
//! a short stretch of the history, then in one twice as long, and so on, so a few stray faults do
//! not hide it. The window is the next power of two above the hits since the last read, and shrinks
//! by at most half at a time. Without hits, one page is tried if the fault follows the trend. While
//! there is no majority, the last trend serves.
//!
//! **As swap.** Strides are between virtual addresses, and `--readahead` is the widest window.
//! Leap's eager eviction of used pages is how any frame here is freed.

use std::collections::VecDeque;

use super::prefetcher::{Advice, Delivery, Miss, Prefetcher, View};
use crate::ids::{PageId, PageNumber, ProcessId};
use crate::process_map::ProcessMap;

const HISTORY: usize = 32;
const SHORTEST_STRETCH: usize = 8;

#[derive(Default)]
struct Faults {
    last: Option<PageNumber>,
    /// The newest first.
    strides: VecDeque<i64>,
    trend: Option<i64>,
    window: usize,
    hits: usize,
}

impl Faults {
    fn note(&mut self, page: PageNumber) {
        if let Some(last) = self.last.replace(page) {
            self.strides.truncate(HISTORY - 1);
            self.strides.push_front(page.distance_from(last));
        }
    }

    /// The stride of more than half of the latest `count` faults, by Boyer and Moore's vote.
    fn majority(&self, count: usize) -> Option<i64> {
        let strides = || self.strides.iter().copied().take(count);
        let (candidate, _) = strides().fold((0, 0), |(candidate, lead), stride| match lead {
            0 => (stride, 1),
            _ if stride == candidate => (candidate, lead + 1),
            _ => (candidate, lead - 1),
        });
        let votes = strides().filter(|&stride| stride == candidate).count();
        (votes > count / 2 && candidate != 0).then_some(candidate)
    }

    /// Notes a miss, and returns the pages to read.
    fn miss(&mut self, page: PageNumber, widest: usize) -> impl Iterator<Item = PageNumber> {
        self.note(page);
        let stretches = std::iter::successors(Some(SHORTEST_STRETCH), |count| Some(2 * count));
        let mut stretches = stretches.take_while(|&count| count <= HISTORY);
        self.trend = stretches
            .find_map(|count| self.majority(count))
            .or(self.trend);
        let earned = match std::mem::take(&mut self.hits) {
            0 => usize::from(self.strides.front().copied() == self.trend),
            hits => (hits + 1).next_power_of_two(),
        };
        self.window = earned.max(self.window / 2).min(widest);
        let next = |page: &PageNumber| page.offset(self.trend?);
        std::iter::successors(next(&page), next).take(self.window)
    }
}

#[derive(Default)]
pub(super) struct Leap(ProcessMap<Faults>);

impl Prefetcher for Leap {
    fn delivery(&self) -> Delivery {
        Delivery::OnFault
    }

    fn attach(&mut self, process: ProcessId) {
        self.0.insert(process, Faults::default());
    }

    fn on_miss(&mut self, Miss { process, id, .. }: Miss, view: &View<'_>) -> Advice {
        let pages = self.0[process].miss(view.store.pages().number(id), view.readahead_pages);
        let ids = pages.filter_map(|page| view.store.find(process, page));
        ids.collect::<Vec<_>>().into()
    }

    fn on_hit(&mut self, process: ProcessId, id: PageId, view: &View<'_>) -> Vec<PageId> {
        self.0[process].note(view.store.pages().number(id));
        self.0[process].hits += 1;
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn miss(faults: &mut Faults, page: u64) -> Vec<u64> {
        let pages = faults.miss(PageNumber(page), 8);
        pages.map(|page| page.0).collect()
    }

    fn going_down_by_three() -> Faults {
        let mut faults = Faults::default();
        for page in [1000, 997, 994, 991, 988] {
            assert_eq!(miss(&mut faults, page), []);
        }
        assert_eq!(miss(&mut faults, 985), [982]);
        faults
    }

    #[test]
    fn a_stray_fault_reads_nothing_and_does_not_hide_the_trend() {
        let mut faults = going_down_by_three();
        assert_eq!(miss(&mut faults, 5), []);
        assert_eq!(miss(&mut faults, 979), []);
        assert_eq!(miss(&mut faults, 976), [973]);
    }

    #[test]
    fn the_window_grows_with_hits_and_shrinks_by_half() {
        let mut faults = going_down_by_three();
        let windows = [1, 2, 4, 8, 0, 0, 0, 0].map(|hits| {
            faults.hits = hits;
            miss(&mut faults, 500).len()
        });
        assert_eq!(windows, [2, 4, 8, 8, 4, 2, 1, 0]);
    }
}
