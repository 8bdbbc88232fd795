//! What a program has said about its pages. [`crate::pool`] acts on it.

use std::collections::VecDeque;

use rangemap::RangeMap;

use crate::ids::{PageNumber, PageRange};
use crate::pages::{PageId, Tick};

/// A program is not trusted with the pager's memory. Beyond this many ranges, hints are ignored.
const MAX_RANGES: usize = 4096;

/// How a range is read, until the program says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pattern {
    Sequential,
    Random,
}

#[derive(Default)]
pub(crate) struct Hints {
    patterns: RangeMap<PageNumber, Pattern>,
    /// Still to be brought in, oldest wish first.
    pub needed: VecDeque<PageRange>,
    /// The first to leave, each with the time at which it was mapped.
    pub cold: VecDeque<(PageId, Tick)>,
}

impl Hints {
    pub fn pattern(&self, page: PageNumber) -> Option<Pattern> {
        self.patterns.get(&page).copied()
    }

    pub fn has_patterns(&self) -> bool {
        !self.patterns.is_empty()
    }

    pub fn set_pattern(&mut self, pages: PageRange, pattern: Option<Pattern>) {
        let has_room = self.patterns.len() < MAX_RANGES;
        match pattern {
            _ if pages.is_empty() => {}
            Some(pattern) if has_room => self.patterns.insert(pages, pattern),
            // Cutting a range in two takes room as well.
            _ if self.patterns.len() >= 2 * MAX_RANGES => self.patterns.clear(),
            _ => self.patterns.remove(pages),
        }
    }

    pub fn need(&mut self, pages: PageRange) {
        if self.needed.len() == MAX_RANGES {
            self.needed.pop_front();
        }
        self.needed.push_back(pages);
    }

    /// Patterns follow a mapping that moves.
    pub fn remap(&mut self, from: &PageRange, to: PageNumber) {
        let moved = |page: PageNumber| {
            PageNumber(to.0 + (page.clamp(from.start, from.end).0 - from.start.0))
        };
        let parts = self.patterns.overlapping(from);
        let parts: Vec<_> = parts
            .map(|(part, &pattern)| (moved(part.start)..moved(part.end), pattern))
            .collect();
        self.set_pattern(to..moved(from.end), None);
        for (part, pattern) in parts {
            self.set_pattern(part, Some(pattern));
        }
    }

    pub fn for_child(&self) -> Self {
        Self {
            patterns: self.patterns.clone(),
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(start: u64, end: u64) -> PageRange {
        PageNumber(start)..PageNumber(end)
    }

    #[test]
    fn a_pattern_moves_with_its_pages() {
        let mut hints = Hints::default();
        hints.set_pattern(pages(0, 15), Some(Pattern::Random));
        hints.set_pattern(pages(100, 200), Some(Pattern::Sequential));
        hints.remap(&pages(10, 20), PageNumber(100));
        let found = [104, 105, 110].map(|page| hints.pattern(PageNumber(page)));
        assert_eq!(
            found,
            [Some(Pattern::Random), None, Some(Pattern::Sequential)]
        );
    }

    #[test]
    fn hints_take_bounded_memory() {
        let mut hints = Hints::default();
        hints.set_pattern(pages(0, 1 << 30), Some(Pattern::Random));
        for page in (0..100_000).map(|index| 2 * index) {
            let pattern = Some(Pattern::Sequential).filter(|_| page % 4 == 0);
            hints.set_pattern(pages(page, page + 1), pattern);
            hints.need(pages(page, page + 1));
            assert!(hints.patterns.len() <= 2 * MAX_RANGES && hints.needed.len() <= MAX_RANGES);
        }
    }
}
