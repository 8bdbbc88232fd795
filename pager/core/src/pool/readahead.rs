//! Chooses what to read along with a page, and finds the frames for it.

use super::Pool;
use super::disk_reads::Extras;
use super::prefetch::Expectation;
use crate::Nanos;
use crate::device::Tier;
use crate::host::Host;
use crate::ids::ProcessId;
use crate::pages::{Flags, NO_STREAM, PageId, State};
use crate::policy::Prefetch;
use crate::process::hints::Pattern;
use crate::swap::Slot;

/// About what a fault costs a program, devices aside.
const FAULT: Nanos = 30_000;
/// About what the pager itself spends on a page that it reads.
const CHECK: Nanos = 1000;
/// So few pages are read in one request with the page that a thread waits for.
const SMALL_READ: usize = 32;
/// A fault within this many slots of the last ones read is near them.
const NEAR_SLOTS: i32 = 8;
/// The baselines look for a neighbour among this many of a process's latest major faults.
const RECENT_FAULTS: usize = 16;

impl Pool {
    /// Reads a page that a thread waits for, and then as many of `others` as there is room for.
    pub(super) fn read_demanded(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
        others: &[PageId],
    ) {
        if self.frame_room() == 0 {
            self.round.starving = true;
            return;
        }
        let urgent = self.is_urgent(process, true);
        let mut others = others.to_vec();
        let mut first = vec![id];
        let on_ssd = self.swap.tier(self.pages[id].slot) == Some(Tier::Ssd);
        let seeks_pay = on_ssd || self.policy.prefetch() != Prefetch::Streams;
        if seeks_pay
            && others.len() < SMALL_READ
            && self.make_prefetch_room(others.len() + 1) > others.len()
        {
            self.note_prefetched(process, others.len());
            first.append(&mut others);
        }
        self.read_pages(host, process, first, urgent);
        self.read_ahead(host, process, others, true);
    }

    /// Reads as many of the pages as there is room for.
    pub(super) fn read_ahead(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        mut ids: Vec<PageId>,
        needed_soon: bool,
    ) {
        if ids.is_empty() {
            return;
        }
        let extras = match self.policy.prefetch() {
            Prefetch::Streams => self.extras_for(process, &ids),
            _ => Extras::default(),
        };
        ids.extend(extras.ahead.iter().chain(&extras.rescued));
        ids.truncate(self.make_prefetch_room(ids.len()));
        self.note_prefetched(process, ids.len());
        let urgent = self.is_urgent(process, needed_soon);
        self.read_pages(host, process, ids, urgent);
        self.rescue(&extras.rescued);
    }

    fn note_prefetched(&mut self, process: ProcessId, pages: usize) {
        self.processes[process].counters.prefetched_bytes += crate::bytes(pages);
    }

    /// Reads the page of a fault that no stream expected.
    ///
    /// If it was put on the disk to be read in order, the seek is paid and its run is read too.
    /// Once that has proved useless, the run is moved to the SSD.
    pub(super) fn read_alone(&mut self, host: &mut impl Host, process: ProcessId, id: PageId) {
        let page = self.pages[id];
        let mut run = self.around_on_ssd(process, id);
        if !page.flags.contains(Flags::ORDERED) {
            return self.read_demanded(host, process, id, &run);
        }
        let bets = &mut self.processes[process].bets;
        bets.lose(self.pages.number(id), self.swap.ssd_pages_per_seek());
        let lost = page.flags.contains(Flags::WASTED) || !bets.expects_order(self.pages.number(id));
        let on_disk = self.swap.tier(page.slot) == Some(Tier::Disk);
        if on_disk {
            let reach = self.pages_around_seek();
            run = self.neighbours(process, page.slot, 1, reach);
            if lost {
                run.extend(self.neighbours(process, page.slot, -1, reach));
            }
        }
        self.read_demanded(host, process, id, &run);
        if on_disk && lost {
            self.rescue(&run);
        }
    }

    /// The neighbours of a page on the SSD, as far as they are likely to save more than they cost.
    pub(super) fn around_on_ssd(&mut self, process: ProcessId, id: PageId) -> Vec<PageId> {
        let slot = self.pages[id].slot;
        let device = &self.swap.devices[slot.device()];
        if device.tier != Tier::Ssd {
            return Vec::new();
        }
        let speed = device.meter.nominal;
        let price = (CHECK + speed.read_per_page) as f64 / (FAULT + speed.latency) as f64;
        let [before, after] = self.processes[process].nearness.reach(slot, price);
        let mut others = self.neighbours(process, slot, 1, after);
        others.extend(self.neighbours(process, slot, -1, before));
        others
    }

    /// A run on the disk is being used in its order, though by no one stream, so more is read.
    pub(super) fn keep_disk_ahead(&mut self, host: &mut impl Host, process: ProcessId, id: PageId) {
        let (slot, reach) = (self.pages[id].slot, self.pages_around_seek());
        if self.swap.tier(slot) == Some(Tier::Disk) {
            let next = self.neighbours(process, slot, 1, reach);
            if next.len() >= reach / 3 {
                self.read_ahead(host, process, next, false);
            }
        }
    }

    /// The process's pages that are out in the next `reach` slots, going by `step`.
    pub(super) fn neighbours(
        &self,
        process: ProcessId,
        from: Slot,
        step: i32,
        reach: usize,
    ) -> Vec<PageId> {
        let slots = std::iter::successors(from.offset(step), |slot| slot.offset(step));
        slots
            .take(reach)
            .filter_map(|slot| self.page_out_in(process, slot))
            .collect()
    }

    pub(super) fn page_out_in(&self, process: ProcessId, slot: Slot) -> Option<PageId> {
        let id = self.swap.owner(slot);
        let page = self
            .pages
            .belongs_to(id, process)
            .then(|| &self.pages[id])?;
        (page.state == State::Out && page.slot == slot).then_some(id)
    }

    /// Serves a major fault under a policy without streams.
    pub(super) fn read_listed(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
    ) -> Expectation {
        let in_sequence = self.pages[id].flags.contains(Flags::IN_SEQUENCE);
        let others = match self.policy.prefetch() {
            Prefetch::Sequence if in_sequence => self.rest_of_sequence(id),
            _ => self.cluster(process, id, self.config.readahead_pages as usize),
        };
        self.read_demanded(host, process, id, &others);
        if others.is_empty() {
            return Expectation::None;
        }
        self.processes[process].loops.streamed(others.len() + 1);
        Expectation::Pending(self.start_listed(process, &[vec![id], others].concat()))
    }

    fn rest_of_sequence(&self, id: PageId) -> Vec<PageId> {
        let ring = std::iter::successors(self.pages.successor(id), |&id| self.pages.successor(id));
        ring.take_while(|&next| next != id && self.pages[next].flags.contains(Flags::IN_SEQUENCE))
            .take(self.budget.prefetch_room)
            .filter(|&next| self.pages[next].state == State::Out)
            .collect()
    }

    /// The aligned cluster of slots around a page, starting with those after it. As in Linux,
    /// there is no readahead while faults land far from each other.
    fn cluster(&mut self, process: ProcessId, id: PageId, size: usize) -> Vec<PageId> {
        let slot = self.pages[id].slot;
        let size = size.clamp(1, self.budget.prefetch_room);
        let before = slot.index() as usize % size;
        let recent = &self.processes[process].recent_slots;
        let mut others = Vec::new();
        if recent.iter().any(|near| near.contains(&slot)) {
            others = self.neighbours(process, slot, 1, size - 1 - before);
            others.extend(self.neighbours(process, slot, -1, before));
        }
        let slots = || others.iter().map(|&id| self.pages[id].slot).chain([slot]);
        let low = slots()
            .min()
            .and_then(|low| low.offset(-NEAR_SLOTS))
            .unwrap_or(slot);
        let high = slots()
            .max()
            .and_then(|high| high.offset(NEAR_SLOTS))
            .unwrap_or(slot);
        let recent = &mut self.processes[process].recent_slots;
        recent.truncate(RECENT_FAULTS - 1);
        recent.push_front(low..=high);
        others
    }

    /// Drops prefetched pages that no stream awaits, to fit `wanted` more, and returns how many do fit.
    pub(super) fn make_prefetch_room(&mut self, wanted: usize) -> usize {
        let room = self.budget.prefetch_room;
        let wanted = wanted.min(room.saturating_sub(self.census[State::Reading]));
        // While a thread waits for room, its page is among those that no stream awaits.
        if !self.round.starving {
            self.drop_unawaited(room - wanted);
        }
        let wanted = wanted.min(room.saturating_sub(self.census.ahead()));
        wanted.min(self.frame_room().saturating_sub(self.budget.spare()))
    }

    fn drop_unawaited(&mut self, keep: usize) {
        while self.census.ahead() > keep
            && self
                .prefetched
                .oldest()
                .is_some_and(|id| !self.is_awaited(id))
        {
            self.drop_oldest_prefetched();
        }
        if self.census.ahead() > keep {
            self.drop_abandoned();
        }
    }

    /// Looks behind the oldest prefetched page, now and then, for those that no stream awaits.
    fn drop_abandoned(&mut self) {
        if self.clock.since(self.swept_at) as usize > self.census.ahead() / 32 {
            self.swept_at = self.clock;
            let abandoned = self.prefetched.iter().filter(|&id| !self.is_awaited(id));
            let abandoned: Vec<_> = abandoned.take(self.budget.batch).collect();
            abandoned
                .into_iter()
                .for_each(|id| self.drop_prefetched(id));
        }
    }

    pub(super) fn drop_oldest_prefetched(&mut self) {
        if let Some(id) = self.prefetched.oldest() {
            self.drop_prefetched(id);
        }
    }

    fn drop_prefetched(&mut self, id: PageId) {
        // A hint is trusted, so what it wastes is not held against the device.
        if self.pattern(id) != Some(Pattern::Sequential) {
            self.swap.note_read_ahead(self.pages[id].slot, false);
        }
        self.pages[id].stream = NO_STREAM;
        let flags = &mut self.pages[id].flags;
        flags.remove(Flags::EARLY);
        flags.insert(Flags::WASTED);
        if flags.contains(Flags::RESCUED) {
            flags.remove(Flags::ORDERED);
            flags.insert(Flags::MISPLACED);
            self.set_state(id, State::Inactive);
        } else {
            self.set_state(id, State::Out);
        }
    }
}
