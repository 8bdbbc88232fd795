//! `paper`: a fault on any page of a strong sequence reads the rest of it, as in section III of the
//! HybridSwap paper. Any other reads its [cluster](super::cluster).

use super::cluster::Cluster;
use super::prefetcher::{Advice, Miss, Prefetcher, View};
use crate::ids::{PageId, ProcessId};
use crate::memory::{History, State};

#[derive(Default)]
pub(super) struct Paper(Cluster);

impl Prefetcher for Paper {
    fn attach(&mut self, process: ProcessId) {
        self.0.attach(process);
    }

    fn on_miss(&mut self, miss: Miss, view: &View<'_>) -> Advice {
        let pages = view.store.pages();
        if !pages[miss.id].was(History::IN_SEQUENCE) {
            return self.0.on_miss(miss, view);
        }
        let ring = std::iter::successors(pages.successor(miss.id), |&id| pages.successor(id));
        ring.take_while(|&next| next != miss.id && pages[next].was(History::IN_SEQUENCE))
            .take(view.budget.prefetch_room())
            .filter(|&next| pages[next].state() == State::Out)
            .collect::<Vec<_>>()
            .into()
    }

    fn on_hit(&mut self, process: ProcessId, id: PageId, view: &View<'_>) -> Vec<PageId> {
        self.0.on_hit(process, id, view)
    }
}
