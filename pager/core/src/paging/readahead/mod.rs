//! Brings pages in before their faults: reads what the prefetcher advises, and runs the streams.
//!
//! Streams map ahead under any prefetcher, over first touches and pages that are in memory. Whether
//! they also read from the devices is the prefetcher's [`Delivery`].

mod cache;
mod delivery;
mod detect;
mod predict;
mod stream;
mod table;

use super::parts::Parts;
use crate::hints::Pattern;
use crate::host::Host;
use crate::ids::{PageId, ProcessId};
use crate::journal::{Fact, Role};
use crate::memory::{History, State, Store};
use crate::prefetch::{Delivery, Miss, Prefetcher};
use cache::SwapCache;
use stream::Step;
pub(super) use table::Expectation;
use table::{StreamId, StreamTable};

/// Reads of a stream this narrow go ahead of writes, since its process will soon wait for them.
const URGENT_WINDOW: usize = 256;

pub(crate) struct ReadAhead {
    streams: StreamTable,
    cache: SwapCache,
}

impl ReadAhead {
    pub fn new(prefetcher: Box<dyn Prefetcher>, readahead_pages: usize) -> Self {
        Self {
            streams: StreamTable::default(),
            cache: SwapCache::new(prefetcher, readahead_pages),
        }
    }

    pub fn attach(&mut self, process: ProcessId) {
        self.streams.attach(process);
        self.cache.attach(process);
    }

    pub fn detach(&mut self, process: ProcessId) {
        self.streams.detach(process);
    }

    pub fn is_busy(&self) -> bool {
        self.streams.is_busy()
    }

    /// Drops the pages that were read ahead and have no room any more.
    pub fn shrink(&mut self, parts: &mut Parts) {
        cache::shrink(parts);
    }

    pub(super) fn streams(&self) -> &StreamTable {
        &self.streams
    }

    /// How many of `wanted` more pages can be read ahead.
    pub(super) fn make_room(&mut self, parts: &mut Parts, wanted: usize) -> usize {
        self.cache.make_room(parts, &self.streams, wanted)
    }

    /// Reads a page that a thread waits for, and then as many of `others` as there is room for.
    pub(super) fn read_demanded(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        id: PageId,
        others: Vec<PageId>,
    ) {
        self.cache
            .read_demanded(parts, host, &self.streams, id, others);
    }

    /// Maps the stream's next pages as far as they have arrived, up to a batch.
    pub(super) fn map_ahead(&mut self, parts: &mut Parts, host: &mut impl Host, id: StreamId) {
        delivery::map_ahead(parts, host, id, &mut self.streams[id]);
    }

    /// A page that a fault has just mapped belongs before those that have been mapped ahead, or it
    /// would be late next time.
    pub(super) fn put_in_order_of_use(&mut self, store: &mut Store, id: PageId) {
        if store[id].state() == State::Young
            && let Some(position) = self.streams.next_reserved(store.pages().process(id))
        {
            store.move_to_reserved(id, position);
        }
    }

    /// Reads one process's pages in the background, and maps them as they arrive.
    pub(super) fn fetch(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        mut ids: Vec<PageId>,
        is_hinted: bool,
    ) {
        if !ids.is_empty() {
            self.streams.start_listed(&parts.store, &ids, is_hinted);
            ids.retain(|&id| parts.store[id].state() == State::Out);
            self.cache
                .read_ahead(parts, host, &self.streams, ids, false);
        }
    }

    /// Shows a fault to the streams and the prefetcher, and starts the reads that it calls for.
    pub(super) fn on_fault(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
    ) -> Expectation {
        let expectation = match (parts.store[id].state(), parts.delivery) {
            (State::Absent, _) => self.follow(parts, host, process, id),
            _ if parts.pattern(id) == Some(Pattern::Random) => Expectation::None,
            (State::Out, Delivery::AtOnce | Delivery::OnFault) => {
                self.read_advised(parts, host, process, id)
            }
            (State::Prefetched | State::Reading, Delivery::OnFault) => {
                parts.replacement.on_streamed(process, 1);
                self.cache.on_hit(parts, host, &self.streams, id);
                Expectation::None
            }
            _ => self.follow(parts, host, process, id),
        };
        let now = parts.round.now();
        (parts.journal).note_timed(now, process, &parts.accounts, |computed| Fact::Fault {
            page: parts.store.pages().number(id),
            computed,
            role: self.role(expectation),
        });
        expectation
    }

    fn role(&self, expectation: Expectation) -> Role {
        match expectation {
            Expectation::None => Role::Alone,
            Expectation::Marker(id) => Role::Continues(id.tag()),
            Expectation::Pending(id) => match &self.streams[id] {
                stream if stream.delivered != PageId::NONE => Role::Continues(id.tag()),
                stream if stream.step == Step::Listed => Role::Lists(id.tag()),
                _ => Role::Starts(id.tag()),
            },
        }
    }

    /// Serves a major fault for which the streams do not read.
    fn read_advised(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
    ) -> Expectation {
        let miss = Miss {
            process,
            id,
            starts_stream: false,
        };
        let others = self
            .cache
            .on_miss(parts, host, &self.streams, miss, Vec::new());
        if others.is_empty() || parts.delivery == Delivery::OnFault {
            return Expectation::None;
        }
        parts.replacement.on_streamed(process, others.len() + 1);
        let listed = [vec![id], others].concat();
        Expectation::Pending(self.streams.start_listed(&parts.store, &listed, false))
    }

    /// Lets a fault confirm a stream, or start one.
    fn follow(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
    ) -> Expectation {
        let state = parts.store[id].state();
        let (expectation, is_confirmed) = self.streams.on_fault(parts, process, id);
        if state == State::Prefetched && !is_confirmed {
            self.cache.on_hit(parts, host, &self.streams, id);
        }
        let miss = Miss {
            process,
            id,
            starts_stream: expectation.stream().is_some(),
        };
        let Some(stream) = expectation.stream() else {
            if state == State::Out {
                note_out_of_order(parts, process, id);
                self.cache
                    .on_miss(parts, host, &self.streams, miss, Vec::new());
            } else if state == State::Prefetched {
                parts.budget.reward_reading_around();
            }
            return expectation;
        };
        self.streams.resume(parts, stream, state == State::Absent);
        if let Expectation::Marker(_) = expectation {
            return expectation;
        }
        let predicted = self.extend(parts, stream);
        if state != State::Out {
            self.read_for(parts, host, stream, predicted);
            return expectation;
        }
        let mut wanted = predict::dropped_pages(parts, process, &self.streams[stream]);
        wanted.extend(predicted);
        wanted.retain(|&other| other != id);
        if is_confirmed {
            self.read_demanded(parts, host, id, wanted);
        } else {
            self.cache.on_miss(parts, host, &self.streams, miss, wanted);
        }
        expectation
    }

    /// Lets each stream that has something to read or to map go on.
    pub fn run(&mut self, parts: &mut Parts, host: &mut impl Host) {
        if !self.is_busy() {
            return;
        }
        let mut busy = self.streams.take_busy();
        // Once there is no room to read this many pages, no other stream need ask for as many.
        let mut refused = usize::MAX;
        busy.retain(|&id| {
            if parts.accounts.has_failed(id.process) {
                return false;
            }
            let (stream, batch) = (&self.streams[id], parts.budget.batch());
            if stream.is_waiting(parts.store.pages(), batch, refused) {
                return true;
            }
            let (asked, cursor, clock) =
                (stream.shortfall(batch), stream.cursor, parts.store.clock());
            let predicted = self.extend(parts, id);
            let stream = &self.streams[id];
            if asked > 0 && stream.shortfall(batch) == asked && stream.cursor == cursor {
                refused = refused.min(asked);
            }
            self.read_for(parts, host, id, predicted);
            self.map_ahead(parts, host, id);
            let stream = &self.streams[id];
            if (cursor, clock) != (stream.cursor, parts.store.clock()) {
                parts.round.call_again();
            }
            stream.shortfall(batch) > 0 || (stream.may_map() && !stream.pending.is_empty())
        });
        self.streams.set_busy(busy);
    }

    /// Moves a stream's cursor on, and returns the newly predicted pages that have to be read.
    fn extend(&mut self, parts: &mut Parts, id: StreamId) -> Vec<PageId> {
        let mut count = self.streams[id].shortfall(parts.budget.batch());
        let reads = !self.streams[id].fresh && parts.delivery == Delivery::Streams;
        if reads && count > 0 {
            let room = self.make_room(parts, count);
            // A short read is worth it only to a stream that is about to run dry.
            let is_dry = self.streams[id].pending.len() <= 1;
            count = if room == count || is_dry { room } else { 0 };
        }
        predict::extend(parts, id, &mut self.streams[id], count, reads)
    }

    fn read_for(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        id: StreamId,
        ids: Vec<PageId>,
    ) {
        let needed_soon = self.streams[id].window <= URGENT_WINDOW;
        self.cache
            .read_ahead(parts, host, &self.streams, ids, needed_soon);
    }
}

/// A page has come back alone. If it was expected in order, that counts against its zone.
fn note_out_of_order(parts: &mut Parts, process: ProcessId, id: PageId) {
    let store = &parts.store;
    if store[id].was(History::ORDERED) {
        let (page, price) = (store.pages().number(id), store.swap().ssd_pages_per_seek());
        parts.order.of_mut(process).lose(page, price);
    }
}
