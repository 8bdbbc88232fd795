//! `cluster`: the aligned cluster of slots around a fault, starting with those after it. As in
//! Linux, there is no read-ahead while faults land far from each other.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::prefetcher::{Advice, Miss, Prefetcher, View};
use crate::ids::{PageId, ProcessId, Slot};
use crate::process_map::ProcessMap;

/// A fault within this many slots of the last ones read is near them.
const NEAR_SLOTS: i32 = 8;
/// A neighbour is looked for among this many of a process's latest major faults.
const RECENT_FAULTS: usize = 16;

#[derive(Default)]
pub(super) struct Cluster {
    /// The slots around each process's latest faults.
    recent: ProcessMap<VecDeque<RangeInclusive<Slot>>>,
}

impl Prefetcher for Cluster {
    fn attach(&mut self, process: ProcessId) {
        self.recent.insert(process, VecDeque::new());
    }

    fn on_miss(&mut self, Miss { process, id, .. }: Miss, view: &View<'_>) -> Advice {
        let (store, recent) = (view.store, &mut self.recent[process]);
        let slot = store[id].slot();
        let size = view.readahead_pages.clamp(1, view.budget.prefetch_room());
        let before = slot.index() as usize % size;
        let mut others = Vec::new();
        if recent.iter().any(|near| near.contains(&slot)) {
            others = store.neighbours(process, slot, 1, size - 1 - before);
            others.extend(store.neighbours(process, slot, -1, before));
        }
        let slots = || others.iter().map(|&id| store[id].slot()).chain([slot]);
        let low = slots().min().and_then(|low| low.offset(-NEAR_SLOTS));
        let high = slots().max().and_then(|high| high.offset(NEAR_SLOTS));
        recent.truncate(RECENT_FAULTS - 1);
        recent.push_front(low.unwrap_or(slot)..=high.unwrap_or(slot));
        others.into()
    }

    fn on_hit(&mut self, process: ProcessId, id: PageId, view: &View<'_>) -> Vec<PageId> {
        view.rest_of_disk_run(process, id)
    }
}
