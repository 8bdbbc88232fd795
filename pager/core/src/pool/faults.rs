//! Faults wait here until their page is mapped.
//!
//! A waiter names an address and not a record, and is judged by the page's present state each
//! time. So it does not matter what has happened to the page since the fault.

use super::Pool;
use super::mapping::Arrival;
use super::prefetch::{Expectation, StreamId};
use crate::Nanos;
use crate::host::{Host, Obstacle};
use crate::ids::{PageNumber, ProcessId};
use crate::pages::{Page, PageId, State};

/// So many hot pages in a leaf vouch for the rest of it.
const HOT_NEIGHBOURS: usize = 3;

pub(super) struct Waiter {
    pub process: ProcessId,
    pub page: PageNumber,
    since: Nanos,
    /// What the streams made of the fault, once they have seen it.
    expectation: Option<Expectation>,
    major: bool,
    /// The page left so lately that a little more memory would have kept it.
    is_early: bool,
}

impl Pool {
    /// A thread has been waiting for a page. Repeated and outdated faults do no harm.
    pub fn fault(&mut self, since: Nanos, process: ProcessId, page: PageNumber) {
        let same = |waiter: &Waiter| waiter.process == process && waiter.page == page;
        if self.waiters.iter().any(same) {
            return;
        }
        // A fault may be dated back, but a lone thread's not to before its last one ended.
        let since = since.max(self.processes[process].stall.last_change());
        self.stall.begin(since);
        self.processes[process].note_fault(since);
        let waiter = Waiter {
            process,
            page,
            since,
            expectation: None,
            major: false,
            is_early: false,
        };
        // When memory is short, a bounded process gets it first.
        let is_bounded = |process| self.processes[process].qos.is_some();
        let place = match is_bounded(process) {
            true => self
                .waiters
                .iter()
                .position(|other| !is_bounded(other.process)),
            false => None,
        };
        self.waiters
            .insert(place.unwrap_or(self.waiters.len()), waiter);
    }

    pub fn waiting_faults(&self) -> usize {
        self.waiters.len()
    }

    pub(super) fn serve_faults(&mut self, host: &mut impl Host) {
        let mut waiters = std::mem::take(&mut self.waiters);
        waiters.retain_mut(|waiter| {
            // A failed process's threads stay blocked until it is killed, and never see zeros.
            let served =
                self.processes[waiter.process].failure.is_none() && self.serve(host, waiter);
            if served {
                self.finish(host, waiter);
            }
            !served
        });
        self.waiters = waiters;
    }

    /// Does the next thing that the waiter needs, and says whether its thread has been woken.
    fn serve(&mut self, host: &mut impl Host, waiter: &mut Waiter) -> bool {
        let process = waiter.process;
        let id = self.page_id(process, waiter.page);
        let expectation = match (self.pages[id].state, waiter.expectation) {
            (State::Taking, _) => return false,
            (state, None) if state.is_mapped() => return self.serve_mapped(host, waiter),
            (_, None) => {
                waiter.is_early = self.left_lately(process, id);
                let expectation = self.predict(host, process, id);
                self.journal_fault(process, id, expectation);
                *waiter.expectation.insert(expectation)
            }
            (_, Some(expectation)) => expectation,
        };
        if self.pages[id].state == State::Out {
            self.read_demanded(host, process, id, &[]);
        }
        if matches!(self.pages[id].state, State::Out | State::Reading) {
            waiter.major = true;
            return false;
        }
        if let Expectation::Pending(index) = expectation {
            // Mapping its neighbours in the same call spares the thread a fault on the next page.
            self.map_ahead(host, StreamId { process, index });
        }
        if self.pages[id].state.is_mapped() {
            host.wake(process, waiter.page);
            return true;
        }
        let was_read = self.pages[id].state == State::Prefetched && !waiter.major;
        let was_sampled = self.pages[id].state == State::Inactive;
        let woken = self.map_demanded(host, waiter, id, expectation);
        if woken && matches!(expectation, Expectation::None) {
            if was_read {
                // One of the pages that were read around another has been used, so more will be.
                self.map_around(host, id, State::Prefetched, Arrival::Ahead);
            } else if was_sampled && self.is_in_hot_spot(id) {
                self.map_around(host, id, State::Inactive, Arrival::Again);
            }
        }
        woken
    }

    /// Whether enough of the page's neighbours have just proved hot that the rest need not.
    fn is_in_hot_spot(&self, id: PageId) -> bool {
        let proved_hot = |page: &&Page| {
            page.state == State::Old
                && page.heat.has_laps()
                && (self.clock.since(page.accessed) as usize) < self.budget.inactive
        };
        let leaf = self.pages.leaf_of(id).map(|id| &self.pages[id]);
        leaf.filter(proved_hot).count() >= HOT_NEIGHBOURS
    }

    /// Maps those of a page's neighbours that are in `state`, and that no stream awaits.
    fn map_around(&mut self, host: &mut impl Host, id: PageId, state: State, arrival: Arrival) {
        let (process, leaf) = (self.pages.process(id), self.pages.leaf_of(id));
        let is_ready = |&id: &PageId| self.pages[id].state == state && !self.is_awaited(id);
        let room = self
            .room()
            .saturating_sub(self.budget.spare() + self.round.forking);
        let ready: Vec<_> = leaf.filter(is_ready).take(room).collect();
        self.map_pages(host, process, &ready, arrival);
        self.journal_unasked(process, &ready);
    }

    fn left_lately(&self, process: ProcessId, id: PageId) -> bool {
        let (page, process) = (&self.pages[id], &self.processes[process]);
        page.state == State::Out
            && process.loops.since(page.position) < process.census.takeable() / 2
    }

    /// Usually the page was mapped just after the fault. If it was removed, it is zeros.
    fn serve_mapped(&mut self, host: &mut impl Host, waiter: &Waiter) -> bool {
        match host.map_zeros(waiter.process, waiter.page, 1).obstacle {
            None => {}
            Some(Obstacle::Present | Obstacle::Unmapped) => host.wake(waiter.process, waiter.page),
            Some(Obstacle::Busy) => {
                self.round.call_again_at(self.round.now + super::RETRY);
                return false;
            }
        }
        true
    }

    fn map_demanded(
        &mut self,
        host: &mut impl Host,
        waiter: &Waiter,
        id: PageId,
        expectation: Expectation,
    ) -> bool {
        let process = waiter.process;
        // A filled or packed page is built in a frame first.
        if self.room() <= usize::from(self.needs_building(id)) {
            self.round.starving = true;
            return false;
        }
        let arrival = match expectation {
            Expectation::None if waiter.is_early => Arrival::Again,
            Expectation::None => Arrival::Alone,
            Expectation::Pending(index) | Expectation::Sentinel(index) => {
                self.arrival(StreamId { process, index })
            }
        };
        match self.map_pages(host, process, &[id], arrival).obstacle {
            Some(Obstacle::Busy) => return false,
            Some(_) => host.wake(process, waiter.page),
            None => {}
        }
        // It belongs before the pages that have been mapped ahead, or it would be late next time.
        let owner = &mut self.processes[process];
        if self.pages[id].state == State::Young
            && !matches!(expectation, Expectation::Pending(_))
            && let Some(gap) = owner.streams.gaps.next()
        {
            owner.young.move_to_gap(&mut self.pages, id, gap);
        }
        true
    }

    fn finish(&mut self, host: &mut impl Host, waiter: &Waiter) {
        let now = host.now();
        let process = &mut self.processes[waiter.process];
        process.stall.end(now);
        self.stall.end(now);
        match waiter.major {
            true => process.counters.major_faults += 1,
            false => process.counters.minor_faults += 1,
        }
        host.served(waiter.process, now.saturating_sub(waiter.since));
    }
}
