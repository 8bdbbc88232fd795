//! Acts on a program's hints. They change where pages are and when they move, never their bytes.

use super::Pool;
use crate::host::Host;
use crate::ids::{PageNumber, PageRange, ProcessId};
use crate::pages::{Flags, PageId, State};
use crate::process::hints::Pattern;

/// Pages that are needed soon are read this many batches at a time.
const BATCHES_IN_FLIGHT: usize = 4;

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

impl Pool {
    pub fn hint(&mut self, process: ProcessId, pages: PageRange, hint: Hint) {
        let hints = &mut self.processes[process].hints;
        match hint {
            Hint::Normal => hints.set_pattern(pages, None),
            Hint::Sequential => hints.set_pattern(pages, Some(Pattern::Sequential)),
            Hint::Random => hints.set_pattern(pages, Some(Pattern::Random)),
            Hint::NeededSoon => {
                // Any more would push the first of them out again.
                let most = pages.start.0.saturating_add(self.budget.total as u64 / 2);
                hints.need(pages.start..pages.end.min(PageNumber(most)));
            }
            Hint::Cold => self.note_cold(process, &pages),
        }
    }

    pub(super) fn pattern(&self, id: PageId) -> Option<Pattern> {
        let hints = &self.processes[self.pages.process(id)].hints;
        hints.pattern(self.pages.number(id))
    }

    fn note_cold(&mut self, process: ProcessId, pages: &PageRange) {
        let owner = &mut self.processes[process];
        let cold = &mut owner.hints.cold;
        let note = |id: PageId| cold.push_back((id, self.pages[id].accessed));
        // The shorter search, so that a vast range does not hold up the pool.
        if pages.end.0.saturating_sub(pages.start.0) <= owner.census.takeable() as u64 {
            let present = self.pages.present(&owner.table, pages);
            present
                .filter(|&id| is_takeable(self.pages[id].state))
                .for_each(note);
        } else {
            let mapped = owner.old.iter().chain(owner.young.iter());
            mapped
                .filter(|&id| pages.contains(&self.pages.number(id)))
                .for_each(note);
        }
        // The rest are repeats, or have been mapped anew.
        cold.drain(..cold.len().saturating_sub(owner.census.mapped()));
    }

    /// Up to `count` pages to take, if hints have a say in that.
    pub(super) fn hinted_victims(&mut self, process: ProcessId, count: usize) -> Vec<PageId> {
        let mut chosen = Vec::new();
        while chosen.len() < count
            && let Some((id, accessed)) = self.processes[process].hints.cold.pop_front()
        {
            if self.pages.belongs_to(id, process)
                && is_takeable(self.pages[id].state)
                && self.pages[id].accessed == accessed
            {
                self.set_state(id, State::Taking);
                chosen.push(id);
            }
        }
        for &id in &chosen {
            self.pages[id].flags.remove(Flags::EARLY);
        }
        chosen
    }

    pub(super) fn fetch_needed(&mut self, host: &mut impl Host) {
        let wishing = self.processes.iter();
        let wishing = wishing
            .filter(|(_, process)| !process.hints.needed.is_empty() && process.failure.is_none());
        for process in wishing.map(|(id, _)| id).collect::<Vec<_>>() {
            let window = (BATCHES_IN_FLIGHT * self.budget.batch).min(self.budget.max_windows);
            self.budget.grow_prefetch_room(window);
            let count = self.budget.batch.min(window / 2).max(1);
            if self.hinted_pages() + count <= window.max(1)
                && self.make_prefetch_room(count) == count
            {
                self.fetch_batch(host, process, count);
                self.round.call_again();
            }
        }
    }

    fn fetch_batch(&mut self, host: &mut impl Host, process: ProcessId, count: usize) {
        let owner = &mut self.processes[process];
        let Some(range) = owner.hints.needed.pop_front() else {
            return;
        };
        let mut ids = Vec::new();
        for (seen, id) in self.pages.present(&owner.table, &range).enumerate() {
            if ids.len() == count || seen == 64 * count {
                let rest = self.pages.number(id)..range.end;
                owner.hints.needed.push_front(rest);
                break;
            }
            ids.extend(Some(id).filter(|&id| !self.pages[id].state.is_mapped()));
        }
        if !ids.is_empty() {
            let stream = self.start_listed(process, &ids);
            self.processes[process].streams.all[stream].is_hinted = true;
            let tag = u8::try_from(stream).expect("a process has few streams");
            ids.iter().for_each(|&id| self.pages[id].stream = tag);
            ids.retain(|&id| self.pages[id].state == State::Out);
            self.read_ahead(host, process, ids, false);
        }
    }
}

fn is_takeable(state: State) -> bool {
    matches!(state, State::Young | State::Old)
}
