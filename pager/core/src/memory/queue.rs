//! A first-in, first-out list of pages from which any can be removed at once.
//!
//! A page remembers its position, and leaves a gap when it goes. That needs no links in the
//! page's record, and so costs nothing for the pages that are out.

use std::collections::VecDeque;

use super::table::Pages;
use crate::ids::PageId;

#[derive(Default)]
pub(super) struct Queue {
    entries: VecDeque<PageId>,
    /// The position of the first entry. Positions wrap.
    base: u32,
    gaps: usize,
}

impl Queue {
    pub fn push(&mut self, pages: &mut Pages, id: PageId) {
        if self.gaps > self.entries.len() / 4 * 3 + 1024 {
            self.close_gaps(pages);
        }
        *pages.record(id).place.position() = self.end();
        self.entries.push_back(id);
    }

    /// Moves a page of this queue to the front.
    pub fn make_oldest(&mut self, pages: &mut Pages, id: PageId) {
        self.remove(pages, id);
        self.base = self.base.wrapping_sub(1);
        *pages.record(id).place.position() = self.base;
        self.entries.push_front(id);
    }

    pub fn remove(&mut self, pages: &mut Pages, id: PageId) {
        let index = self.index(*pages.record(id).place.position());
        debug_assert_eq!(self.entries[index], id);
        self.entries[index] = PageId::NONE;
        self.gaps += 1;
        while self.entries.front() == Some(&PageId::NONE) {
            self.entries.pop_front();
            self.base = self.base.wrapping_add(1);
            self.gaps -= 1;
        }
    }

    /// Keeps places for pages that will join later, and returns the position of the first.
    pub fn leave_gaps(&mut self, count: u32) -> u32 {
        let position = self.end();
        self.entries.extend((0..count).map(|_| PageId::NONE));
        self.gaps += count as usize;
        position
    }

    /// Moves a page of this queue to `position`, if there is still a gap.
    pub fn move_to_gap(&mut self, pages: &mut Pages, id: PageId, position: u32) {
        let index = self.index(position);
        if self.entries.get(index) == Some(&PageId::NONE) {
            self.entries[index] = id;
            self.gaps -= 1;
            self.remove(pages, id);
            *pages.record(id).place.position() = position;
        }
    }

    /// From the oldest to the newest.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = PageId> {
        let entries = self.entries.iter().copied();
        entries.filter(|&id| id != PageId::NONE)
    }

    #[inline]
    fn index(&self, position: u32) -> usize {
        position.wrapping_sub(self.base) as usize
    }

    #[inline]
    fn end(&self) -> u32 {
        self.base.wrapping_add(crate::narrow(self.entries.len()))
    }

    fn close_gaps(&mut self, pages: &mut Pages) {
        self.entries.retain(|&id| id != PageId::NONE);
        self.gaps = 0;
        self.base = 0;
        for (position, &id) in (0..).zip(&self.entries) {
            *pages.record(id).place.position() = position;
        }
    }
}
