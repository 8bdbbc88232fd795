//! What a program has said about its pages.

use std::collections::VecDeque;

use rangemap::RangeMap;

use crate::ids::{PageId, PageNumber, PageRange, ProcessId, Tick};
use crate::memory::{State, Store};
use crate::process_map::ProcessMap;

/// A program is not trusted with the pager's memory. Beyond this many ranges, hints are ignored.
const MAX_RANGES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// Takes back `Sequential` and `Random`.
    Normal,
    /// The pages may go to the disk, and one fault starts a stream at its full width.
    Sequential,
    /// They go to the SSD, and a fault reads only its own page.
    Random,
    /// They are brought in now, up to half of the budget.
    NeededSoon,
    /// Those that are mapped leave before any other of their process's.
    Cold,
}

/// How a range is read, until the program says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pattern {
    Sequential,
    Random,
}

#[derive(Default)]
pub(crate) struct ProcessHints {
    patterns: RangeMap<PageNumber, Pattern>,
    /// Still to be brought in, oldest wish first.
    needed: VecDeque<PageRange>,
    /// The first to leave, each with the time at which it was mapped.
    cold: VecDeque<(PageId, Tick)>,
}

impl ProcessHints {
    #[inline]
    pub fn pattern(&self, page: PageNumber) -> Option<Pattern> {
        self.patterns.get(&page).copied()
    }

    pub fn has_patterns(&self) -> bool {
        !self.patterns.is_empty()
    }

    fn set_pattern(&mut self, pages: PageRange, pattern: Option<Pattern>) {
        let has_room = self.patterns.len() < MAX_RANGES;
        match pattern {
            _ if pages.is_empty() => {}
            Some(pattern) if has_room => self.patterns.insert(pages, pattern),
            // Cutting a range in two takes room as well.
            _ if self.patterns.len() >= 2 * MAX_RANGES => self.patterns.clear(),
            _ => self.patterns.remove(pages),
        }
    }

    fn need(&mut self, pages: PageRange) {
        if self.needed.len() == MAX_RANGES {
            self.needed.pop_front();
        }
        self.needed.push_back(pages);
    }

    pub fn next_needed(&mut self) -> Option<PageRange> {
        self.needed.pop_front()
    }

    /// The rest of the last range that was needed.
    pub fn still_need(&mut self, pages: PageRange) {
        self.needed.push_front(pages);
    }

    fn note_cold(&mut self, store: &Store, process: ProcessId, pages: &PageRange) {
        let space = store.space(process);
        let note = |id: PageId| self.cold.push_back((id, store[id].accessed()));
        // The shorter search, so that a vast range does not hold up the pool.
        if pages.end.0.saturating_sub(pages.start.0) <= space.census().active() as u64 {
            let present = store.present(process, pages);
            present
                .filter(|&id| store[id].state().is_active())
                .for_each(note);
        } else {
            let mapped = space.listed(State::Old).chain(space.listed(State::Young));
            mapped
                .filter(|&id| pages.contains(&store.pages().number(id)))
                .for_each(note);
        }
        // The rest are repeats, or have been mapped anew.
        self.cold
            .drain(..self.cold.len().saturating_sub(space.census().mapped()));
    }

    /// The next cold page that has not been mapped anew. It may have left, or be another's by now.
    pub fn next_cold(&mut self, store: &Store) -> Option<PageId> {
        let mut cold = std::iter::from_fn(|| self.cold.pop_front());
        let (id, _) = cold.find(|&(id, accessed)| store[id].accessed() == accessed)?;
        Some(id)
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
}

#[derive(Default)]
pub(crate) struct Hints(ProcessMap<ProcessHints>);

impl Hints {
    pub fn attach(&mut self, process: ProcessId) {
        self.0.insert(process, ProcessHints::default());
    }

    pub fn detach(&mut self, process: ProcessId) {
        self.0.remove(process);
    }

    pub fn inherit(&mut self, parent: ProcessId, child: ProcessId) {
        self.0[child].patterns = self.0[parent].patterns.clone();
    }

    #[inline]
    pub fn of(&self, process: ProcessId) -> &ProcessHints {
        &self.0[process]
    }

    pub fn of_mut(&mut self, process: ProcessId) -> &mut ProcessHints {
        &mut self.0[process]
    }

    /// The processes that need pages soon.
    #[inline]
    pub fn needing(&self) -> Vec<ProcessId> {
        let needing = self.0.iter().filter(|(_, own)| !own.needed.is_empty());
        needing.map(|(process, _)| process).collect()
    }

    pub fn add(
        &mut self,
        store: &Store,
        budget: usize,
        process: ProcessId,
        pages: PageRange,
        hint: Hint,
    ) {
        let own = &mut self.0[process];
        match hint {
            Hint::Normal => own.set_pattern(pages, None),
            Hint::Sequential => own.set_pattern(pages, Some(Pattern::Sequential)),
            Hint::Random => own.set_pattern(pages, Some(Pattern::Random)),
            Hint::NeededSoon => {
                // Any more would push the first of them out again.
                let most = pages.start.0.saturating_add(budget as u64 / 2);
                own.need(pages.start..pages.end.min(PageNumber(most)));
            }
            Hint::Cold => own.note_cold(store, process, &pages),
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
        let mut hints = ProcessHints::default();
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
        let mut hints = ProcessHints::default();
        hints.set_pattern(pages(0, 1 << 30), Some(Pattern::Random));
        for page in (0..100_000).map(|index| 2 * index) {
            let pattern = Some(Pattern::Sequential).filter(|_| page % 4 == 0);
            hints.set_pattern(pages(page, page + 1), pattern);
            hints.need(pages(page, page + 1));
            assert!(hints.patterns.len() <= 2 * MAX_RANGES && hints.needed.len() <= MAX_RANGES);
        }
    }
}
