//! What a replacement is asked, and what it may do.

use crate::ids::{PageId, ProcessId};
use crate::memory::{Page, Space, State, Store};

/// Why a page is being mapped, which says how it is likely to be used again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// A fault that nothing predicted.
    Alone,
    /// The same, soon after the page left.
    Again,
    /// The program has said that it needs the page soon.
    Asked,
    /// A stream that has not come far.
    Ahead,
    /// A stream long enough to be worth a seek.
    InOrder,
}

#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// How many pages the process is to give.
    pub pages: usize,
    /// About how many of its newest pages were mapped ahead, and have yet to be used.
    pub mapped_ahead: usize,
}

/// A replacement orders each process's mapped pages on two lists, and chooses among them. Each page
/// has a byte for it: [`Page::replacement_note`].
pub(crate) trait Replacement: Send {
    /// Nothing that was noted under this number counts any more.
    fn attach(&mut self, _process: ProcessId) {}

    /// Says which list a page joins: [`State::Young`] or [`State::Old`]. It has its old state yet.
    fn on_mapped(&mut self, page: &Page, arrival: Arrival) -> State;

    /// Comes before each take, even one whose pages a hint chooses.
    fn age(&mut self, _lists: &mut Lists<'_>, _demand: Demand) {}

    /// Chooses up to the pages demanded. If it chooses none, the oldest leaves.
    fn choose(&mut self, lists: &mut Lists<'_>, demand: Demand);

    /// A page is about to be read, after `distance` others of its process have left memory.
    fn on_refault(&mut self, _process: ProcessId, _page: &Page, _distance: usize) {}

    /// So many pages that had left have come back in a run.
    fn on_streamed(&mut self, _process: ProcessId, _pages: usize) {}

    /// The page leaves memory, and not by the replacement's choice.
    fn on_overruled(&mut self, _page: &Page) {}

    /// An inactive page has been touched, and mapped. Says whether its inactive neighbours should
    /// be too. Pages stay inactive for about `window` ticks.
    fn is_in_hot_spot(&self, _store: &Store, _id: PageId, _window: usize) -> bool {
        false
    }
}

/// One process's active lists. Any page that is not on them is ignored, so a replacement can be
/// slow but not wrong.
pub(crate) struct Lists<'a> {
    store: &'a mut Store,
    process: ProcessId,
    limit: usize,
    chosen: Vec<PageId>,
}

impl<'a> Lists<'a> {
    /// At most `limit` pages can be chosen.
    pub fn new(store: &'a mut Store, process: ProcessId, limit: usize) -> Self {
        Self {
            store,
            process,
            limit,
            chosen: Vec::with_capacity(limit),
        }
    }

    pub fn process(&self) -> ProcessId {
        self.process
    }

    pub fn store(&self) -> &Store {
        self.store
    }

    pub fn space(&self) -> &Space {
        self.store.space(self.process)
    }

    #[inline]
    pub fn oldest(&self, list: State) -> Option<PageId> {
        self.space().listed(list).next()
    }

    #[inline]
    fn is_listed(&self, id: PageId) -> bool {
        self.store.pages().belongs_to(id, self.process) && self.store[id].state().is_active()
    }

    /// Puts a page at the end of the old list.
    #[inline]
    pub fn rotate(&mut self, id: PageId) {
        if self.is_listed(id) {
            self.store.set_state(id, State::Old);
        }
    }

    /// Takes a page off its list, to leave the process. Says whether it could.
    #[inline]
    pub fn choose(&mut self, id: PageId) -> bool {
        let may = self.chosen.len() < self.limit && self.is_listed(id);
        if may {
            self.store.set_state(id, State::Taking);
            self.chosen.push(id);
        }
        may
    }

    /// How many have been chosen.
    pub fn chosen(&self) -> usize {
        self.chosen.len()
    }

    pub fn into_chosen(mut self) -> Vec<PageId> {
        if self.chosen.is_empty()
            && let Some(id) = self.oldest(State::Old).or(self.oldest(State::Young))
        {
            self.choose(id);
        }
        self.chosen
    }
}
