//! Which pages were written in each pack of one extent, so that they can be read together.

use std::ops::Range;

use crate::ids::PageId;

/// Six bytes for each page. A page that has since left its slot stays listed until the slot is reused.
#[derive(Default)]
pub(super) struct Members {
    /// Sorted. Each page's slot, from the start of the extent.
    slots: Vec<u16>,
    pages: Vec<PageId>,
}

impl Members {
    fn span(&self, slot: u16) -> Range<usize> {
        let start = self.slots.partition_point(|&own| own < slot);
        start..self.slots.partition_point(|&own| own <= slot)
    }

    pub fn of(&self, slot: u16) -> &[PageId] {
        &self.pages[self.span(slot)]
    }

    pub fn set(&mut self, slot: u16, pages: &[PageId]) {
        let span = self.span(slot);
        self.slots.splice(span.clone(), pages.iter().map(|_| slot));
        self.pages.splice(span, pages.iter().copied());
    }
}
