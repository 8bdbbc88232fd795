//! Faults wait here until their page is mapped.
//!
//! A waiter names an address and not a record, and is judged by the page's present state each
//! time. So it does not matter what has happened to the page since the fault.

use super::map::map_pages;
use super::parts::Parts;
use super::place::waits_for_disk;
use super::readahead::{Expectation, ReadAhead};
use crate::Nanos;
use crate::host::{Host, Obstacle};
use crate::ids::{PageId, PageNumber, ProcessId};
use crate::memory::{Sharing, State};
use crate::prefetch::Delivery;
use crate::reclaim::Arrival;

struct Waiter {
    process: ProcessId,
    page: PageNumber,
    since: Nanos,
    /// The thread found the page mapped, and protected against its write.
    is_write: bool,
    /// What the streams made of the fault, once they have seen it.
    expectation: Option<Expectation>,
    is_major: bool,
    /// It has waited for the disk to read its page, or to free memory.
    met_disk: bool,
    /// The page left so lately that a little more memory would have kept it.
    is_refault: bool,
    /// It comes alone from a pack or a device, and so shows what such a fault costs.
    is_timed: bool,
}

#[derive(Default)]
pub(crate) struct Faults {
    waiters: Vec<Waiter>,
    /// Those whose processes wait for their turn.
    parked: Vec<Waiter>,
}

impl Faults {
    pub fn waiting(&self) -> usize {
        self.waiters.len()
    }

    pub fn awaits(&self, process: ProcessId, page: PageNumber) -> bool {
        let mut all = self.waiters.iter().chain(&self.parked);
        all.any(|waiter| waiter.process == process && waiter.page == page)
    }

    pub fn add(
        &mut self,
        parts: &mut Parts,
        since: Nanos,
        process: ProcessId,
        page: PageNumber,
        is_write: bool,
    ) {
        if self.awaits(process, page) {
            return;
        }
        let waiter = Waiter {
            process,
            page,
            since: parts.accounts.begin_stall(process, since),
            is_write,
            expectation: None,
            is_major: false,
            met_disk: false,
            is_refault: false,
            is_timed: false,
        };
        // When memory is short, a bounded process gets it first.
        let is_bounded = |process| parts.bounds.of(process).is_some();
        let place = match is_bounded(process) {
            true => (self.waiters.iter()).position(|other| !is_bounded(other.process)),
            false => None,
        };
        self.waiters
            .insert(place.unwrap_or(self.waiters.len()), waiter);
    }

    pub fn detach(&mut self, parts: &mut Parts, now: Nanos, process: ProcessId) {
        self.waiters.append(&mut self.parked);
        for _ in self.waiters.extract_if(.., |own| own.process == process) {
            parts.accounts.end_stall(process, now);
        }
    }

    pub fn serve(&mut self, parts: &mut Parts, host: &mut impl Host, readahead: &mut ReadAhead) {
        if parts.load.is_holding() || !self.parked.is_empty() {
            (self.waiters).extend(self.parked.extract_if(.., |own| !own.must_wait(parts)));
            (self.parked).extend(self.waiters.extract_if(.., |own| own.must_wait(parts)));
        }
        if self.waiters.is_empty() {
            return;
        }
        self.waiters.retain_mut(|waiter| {
            // A failed process's threads stay blocked until it is killed, and never see zeros.
            let is_served =
                !parts.accounts.has_failed(waiter.process) && waiter.serve(parts, host, readahead);
            if is_served {
                waiter.finish(parts, host);
            } else if !waiter.met_disk {
                waiter.met_disk = waits_for_disk(parts, waiter.process, waiter.page);
            }
            !is_served
        });
    }
}

impl Waiter {
    /// Does the next thing that it needs, and says whether its thread has been woken.
    fn serve(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        readahead: &mut ReadAhead,
    ) -> bool {
        let process = self.process;
        let Some(id) = self.own_page(parts) else {
            return false;
        };
        if self.is_write {
            parts.store.allow_writes(host, id);
            host.wake(process, self.page);
            return true;
        }
        let expectation = match (parts.store[id].state(), self.expectation) {
            (State::Taking, _) => return false,
            (state, None) if state.is_mapped() => return self.serve_mapped(parts, host),
            (_, None) => self.announce(parts, host, readahead, id),
            (_, Some(expectation)) => expectation,
        };
        if parts.store[id].state() == State::Out {
            readahead.read_demanded(parts, host, id, Vec::new());
        }
        if matches!(parts.store[id].state(), State::Out | State::Reading) {
            self.is_major = true;
            return false;
        }
        if let Expectation::Pending(stream) = expectation {
            // Mapping its neighbours in the same call spares the thread a fault on the next page.
            readahead.map_ahead(parts, host, stream);
        }
        let state = parts.store[id].state();
        if state.is_mapped() {
            host.wake(process, self.page);
            return true;
        }
        let is_woken = self.map(parts, host, readahead, id, expectation);
        if is_woken && matches!(expectation, Expectation::None) {
            if state == State::Prefetched && !self.is_major {
                parts.sizing.note_follower();
            }
            self.map_around(parts, host, readahead, id, state);
        }
        is_woken
    }

    /// Shows the fault to those who learn from it, which may start reads.
    fn announce(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        readahead: &mut ReadAhead,
        id: PageId,
    ) -> Expectation {
        let (space, page) = (parts.store.space(self.process), &parts.store[id]);
        let (distance, is_out) = (space.refault_distance(page), page.state() == State::Out);
        self.is_refault = distance.is_some_and(|own| own < space.census().active() / 2);
        let expectation = readahead.on_fault(parts, host, self.process, id);
        if let Some(distance) = distance
            && !matches!(expectation, Expectation::Marker(_))
        {
            let distance = parts.store.distance_in_pool(self.process, distance);
            parts.sizing.note_fault(distance, is_out);
        }
        let alone = distance.filter(|_| matches!(expectation, Expectation::None));
        self.is_timed = alone.is_some();
        parts.forecast_from(self.process, alone);
        *self.expectation.insert(expectation)
    }

    /// The page in a leaf that the process shares with nobody, once there is room for that.
    #[inline]
    fn own_page(&self, parts: &mut Parts) -> Option<PageId> {
        let store = &mut parts.store;
        let id = store.find_or_add(self.process, self.page);
        if store.pages().sharing(id) == Sharing::Private {
            return Some(id);
        }
        let cost = store.cost_of_unsharing(id);
        if !parts.budget.has_room_for(store, cost) {
            parts.budget.set_aside(cost);
            parts.round.starve();
            return None;
        }
        let id = store.make_private(self.process, id);
        for id in store.pages().leaf_of(id) {
            if store[id].state() == State::Due {
                store.set_state(id, State::Old);
            }
        }
        Some(id)
    }

    /// Usually the page was mapped just after the fault. If it was removed, it is zeros.
    fn serve_mapped(&self, parts: &mut Parts, host: &mut impl Host) -> bool {
        match host.map_zeros(self.process, self.page, 1).obstacle {
            None => {}
            Some(Obstacle::Present | Obstacle::Unmapped) => host.wake(self.process, self.page),
            Some(Obstacle::Busy) => {
                parts.round.retry_soon();
                return false;
            }
        }
        true
    }

    fn map(
        &self,
        parts: &mut Parts,
        host: &mut impl Host,
        readahead: &mut ReadAhead,
        id: PageId,
        expectation: Expectation,
    ) -> bool {
        // A filled or packed page is built in a frame first.
        if parts.budget.room(&parts.store) <= usize::from(parts.store[id].needs_building()) {
            parts.round.starve();
            return false;
        }
        let arrival = match expectation.stream() {
            None if self.is_refault => Arrival::Again,
            None => Arrival::Alone,
            Some(stream) => readahead.streams()[stream].arrival(),
        };
        match map_pages(parts, host, self.process, &[id], arrival).obstacle {
            Some(Obstacle::Busy) => return false,
            Some(_) => host.wake(self.process, self.page),
            None => {}
        }
        if !matches!(expectation, Expectation::Pending(_)) {
            readahead.put_in_order_of_use(&mut parts.store, id);
        }
        true
    }

    /// After a fault that no stream expected, maps those of the page's neighbours that are in the
    /// state that it `was` in, if they are likely to follow it.
    fn map_around(
        &self,
        parts: &mut Parts,
        host: &mut impl Host,
        readahead: &ReadAhead,
        id: PageId,
        was: State,
    ) {
        let (store, budget) = (&parts.store, &parts.budget);
        let arrival = match was {
            // One of the pages that were read around another has been used, so more will be.
            State::Prefetched if !self.is_major && parts.delivery != Delivery::OnFault => {
                Arrival::Ahead
            }
            State::Inactive
                if parts
                    .replacement
                    .is_in_hot_spot(store, id, budget.inactive()) =>
            {
                Arrival::Again
            }
            _ => return,
        };
        let is_ready =
            |&id: &PageId| store[id].state() == was && !readahead.streams().awaits(parts, id);
        let ready = store.pages().leaf_of(id).filter(is_ready);
        let ready: Vec<_> = ready.take(budget.room_ahead(store)).collect();
        map_pages(parts, host, self.process, &ready, arrival);
        parts.journal.note_unasked(&parts.store, &ready);
    }

    /// Only a fault that would take memory waits for a turn, and only if nothing was done for it.
    fn must_wait(&self, parts: &Parts) -> bool {
        let page = || parts.store.find(self.process, self.page);
        parts.load.holds(self.process)
            && self.expectation.is_none()
            && page().is_none_or(|id| !parts.store[id].state().is_mapped())
    }

    fn finish(&self, parts: &mut Parts, host: &mut impl Host) {
        let now = host.now();
        parts.accounts.end_stall(self.process, now);
        if self.met_disk {
            let read_at = self.is_major.then(|| parts.store.clock());
            parts
                .allowance
                .charge(self.process, self.since, now, read_at);
        }
        let counters = parts.accounts.count(self.process);
        match self.is_major {
            true => counters.major_faults += 1,
            false => counters.minor_faults += 1,
        }
        let waited = now.saturating_sub(self.since);
        if self.is_timed {
            parts.sizing.note_wait(self.is_major, waited);
        }
        host.served(self.process, waited);
    }
}
