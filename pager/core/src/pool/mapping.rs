//! Puts pages into a process, in as few calls as their addresses allow.

use super::{Pool, RETRY};
use crate::host::{Failure, Host, Mapped, Obstacle};
use crate::ids::{Frame, ProcessId};
use crate::pages::{Flags, NO_STREAM, PageId, State};
use crate::policy::Prefetch;
use crate::swap::Slot;

/// Why a page is being mapped, which says how it is likely to be used again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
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

impl Pool {
    /// Maps pages that are absent, filled or in frames, and for which there is room. Returns how
    /// many from the start are now mapped, and what stopped the rest.
    pub(super) fn map_pages(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        ids: &[PageId],
        arrival: Arrival,
    ) -> Mapped {
        let mut done = 0;
        while done < ids.len() {
            let run = &ids[done..done + self.run_length(&ids[done..])];
            let descending = self.is_descending(run);
            let mut mapped = self.map_run(host, process, run);
            if mapped.obstacle == Some(Obstacle::Present) {
                // The process has the page already, so its own bytes are the newest.
                let index = if descending {
                    run.len() - 1 - mapped.pages
                } else {
                    mapped.pages
                };
                host.wake(process, self.pages.number(run[index]));
                mapped.pages += 1;
                mapped.obstacle = None;
            }
            for index in 0..mapped.pages {
                // A descending run was mapped from its far end, but ages in its order of use.
                let skipped = if descending {
                    run.len() - mapped.pages
                } else {
                    0
                };
                self.note_mapped(process, run[skipped + index], arrival);
            }
            if mapped.obstacle == Some(Obstacle::Busy) {
                self.round.call_again_at(self.round.now + RETRY);
            }
            let is_mapped = |id: &&PageId| self.pages[**id].state.is_mapped();
            done += ids[done..].iter().take_while(is_mapped).count();
            if mapped.obstacle.is_some() {
                return Mapped {
                    pages: done,
                    ..mapped
                };
            }
        }
        Mapped {
            pages: done,
            obstacle: None,
        }
    }

    fn is_zero(&self, id: PageId) -> bool {
        let page = &self.pages[id];
        page.state == State::Absent || (page.state == State::Filled && page.word() == 0)
    }

    /// Whether the page's bytes are in no frame as they are.
    pub(super) fn needs_building(&self, id: PageId) -> bool {
        matches!(self.pages[id].state, State::Filled | State::Packed) && !self.is_zero(id)
    }

    fn is_descending(&self, ids: &[PageId]) -> bool {
        matches!(ids, [first, second, ..] if self.pages.number(*second) < self.pages.number(*first))
    }

    /// How many of the first pages are neighbours of one kind.
    fn run_length(&self, ids: &[PageId]) -> usize {
        let source = |id: PageId| (self.is_zero(id), self.needs_building(id));
        let alike = |id: PageId| !self.pages[id].state.is_mapped() && source(id) == source(ids[0]);
        // Pages are built in the frames that streams leave spare.
        let longest = if self.needs_building(ids[0]) {
            self.budget.spare()
        } else {
            ids.len()
        };
        let step = if self.is_descending(ids) { -1 } else { 1 };
        let continues = |pair: &&[PageId]| {
            let distance = self
                .pages
                .number(pair[1])
                .distance_from(self.pages.number(pair[0]));
            distance == step && alike(pair[1])
        };
        1 + ids
            .windows(2)
            .take(longest - 1)
            .take_while(continues)
            .count()
    }

    /// Maps a run from its lowest address.
    fn map_run(&mut self, host: &mut impl Host, process: ProcessId, run: &[PageId]) -> Mapped {
        let mut run = run.to_vec();
        if self.is_descending(&run) {
            run.reverse();
        }
        let first = self.pages.number(run[0]);
        if self.is_zero(run[0]) {
            return host.map_zeros(process, first, run.len());
        }
        if !self.needs_building(run[0]) {
            let frames: Vec<_> = run.iter().map(|&id| self.pages[id].frame).collect();
            return host.map(process, first, &frames);
        }
        let frames: Vec<_> = run.iter().map(|_| self.frames.allocate()).collect();
        let mapped = if run
            .iter()
            .zip(&frames)
            .all(|(&id, &frame)| self.build(host, id, frame))
        {
            host.map(process, first, &frames)
        } else {
            self.fail(process, Failure::Lost);
            Mapped {
                pages: 0,
                obstacle: Some(Obstacle::Busy),
            }
        };
        frames.into_iter().for_each(|frame| self.frames.free(frame));
        mapped
    }

    fn build(&self, host: &mut impl Host, id: PageId, into: Frame) -> bool {
        let page = &self.pages[id];
        if page.state == State::Packed {
            return self.unpack(host, id, page.frame, into);
        }
        host.fill(into, page.word());
        true
    }

    fn note_mapped(&mut self, process: ProcessId, id: PageId, arrival: Arrival) {
        self.clock.0 = self.clock.0.wrapping_add(1);
        self.processes[process].mapped_since_fault += 1;
        let first_touch = self.is_zero(id);
        let is_ordered = match first_touch {
            true => self.processes[process]
                .bets
                .on_first_touch(arrival == Arrival::Alone),
            false => arrival == Arrival::InOrder,
        };
        let page = &mut self.pages[id];
        let (was, accessed) = (page.state, page.accessed);
        let never_left = matches!(page.state, State::Inactive | State::Writing)
            && !page.flags.contains(Flags::RESCUED);
        match (never_left, arrival) {
            (true, Arrival::Alone) | (_, Arrival::Again) => page.heat.raise(),
            (true, _) => {}
            (false, _) => page.heat.cool(),
        }
        // Part of a run that is being moved to the SSD would cost a seek of its own later.
        let is_misplaced = page.flags.contains(Flags::MISPLACED)
            || (page.flags.contains(Flags::RESCUED) && arrival != Arrival::InOrder);
        page.accessed = self.clock;
        page.stream = NO_STREAM;
        page.flags &= Flags::RETURNED | Flags::SLOT_IS_PACK;
        page.flags.set(Flags::ORDERED, is_ordered);
        let has_copy = page.slot != Slot::NONE;
        if was == State::Prefetched {
            self.swap.note_read_ahead(page.slot, true);
        }
        self.set_state(
            id,
            if never_left || matches!(arrival, Arrival::Again | Arrival::Asked) {
                State::Old
            } else {
                State::Young
            },
        );
        // A policy that moves pages finds them better places itself.
        let lays_out = self.policy.prefetch() == Prefetch::Streams && !self.migration.is_on();
        if has_copy && ((is_misplaced && lays_out) || self.is_swap_tight()) {
            self.free_slot(id);
        } else {
            self.keeps_clean_copies |= has_copy;
        }
        self.note_visit(id, was, accessed);
    }
}
