//! The store's side of changes to address spaces.

use super::page::{History, Page, Place, State};
use super::space::Space;
use super::store::Store;
use super::table::EVERYWHERE;
use crate::ids::{PageId, PageNumber, PageRange, ProcessId, Slot};

impl Store {
    pub fn attach(&mut self, process: ProcessId) {
        self.spaces.insert(process, Space::default());
    }

    pub fn detach(&mut self, process: ProcessId) {
        self.discard(process, &EVERYWHERE);
        self.spaces.remove(process);
    }

    #[inline]
    pub fn find(&self, process: ProcessId, page: PageNumber) -> Option<PageId> {
        self.pages.find(&self.spaces[process].table, page)
    }

    #[inline]
    pub fn find_or_add(&mut self, process: ProcessId, page: PageNumber) -> PageId {
        let table = &mut self.spaces[process].table;
        self.pages.find_or_add(table, process, page)
    }

    /// The pages of `range` that are not absent, in order of address.
    pub fn present(&self, process: ProcessId, range: &PageRange) -> impl Iterator<Item = PageId> {
        self.pages.present(&self.spaces[process].table, range)
    }

    /// The process has this page. Returns whether that is news.
    pub fn adopt(&mut self, process: ProcessId, number: PageNumber) -> bool {
        let id = self.find_or_add(process, number);
        let page = self.pages.record(id);
        if page.state() != State::Absent {
            return false;
        }
        page.mark(History::ORDERED, true);
        page.accessed = self.clock;
        self.set_state(id, State::Young);
        true
    }

    pub fn discard(&mut self, process: ProcessId, range: &PageRange) {
        let present: Vec<_> = self.present(process, range).collect();
        present.into_iter().for_each(|id| self.forget(id));
        self.pages.prune(&mut self.spaces[process].table, range);
    }

    /// Gives `target` the pages that `source` has in `range`, from `start` on. They share frames
    /// and slots.
    pub fn copy(
        &mut self,
        source: ProcessId,
        range: &PageRange,
        target: ProcessId,
        start: PageNumber,
    ) {
        let mut originals: Vec<_> = self.present(source, range).collect();
        // Copies join their queues in the order of the originals.
        let age = |id: PageId| self.clock.since(self.pages[id].accessed);
        originals.sort_by_key(|&id| std::cmp::Reverse(age(id)));
        let moved = |number: PageNumber| PageNumber(start.0 + (number.0 - range.start.0));
        for original in originals {
            let copy = self.find_or_add(target, moved(self.pages.number(original)));
            let successor = self.pages.successor(original);
            let successor = successor.map(|id| self.pages.number(id));
            let successor = successor.filter(|number| range.contains(number));
            let successor = successor.map(|number| self.find_or_add(target, moved(number)));
            self.copy_page(original, copy);
            self.pages[copy].set_successor(successor.unwrap_or(PageId::NONE));
            if source == target && self.pages[copy].slot != Slot::NONE {
                self.swap.set_owner(self.pages[copy].slot, copy);
            }
        }
    }

    fn copy_page(&mut self, original: PageId, copy: PageId) {
        let page: Page = self.pages[original].clone();
        // Requests in flight stay with the original.
        let (state, frame) = match page.state() {
            State::Reading => (State::Out, None),
            State::Writing => (State::Inactive, page.frame()),
            state => (state, page.frame()),
        };
        page.slots().for_each(|slot| self.swap.share(slot));
        let record = self.pages.record(copy);
        *record = page;
        record.place = Place::Absent;
        let Some(frame) = frame else {
            return self.set_state(copy, state);
        };
        match state {
            State::Packed => self.packs.share_item(frame, original, copy),
            _ => self.frames.share(frame),
        }
        self.set_state_in(copy, state, frame);
    }
}
