//! Runs the streams: shows them each fault, predicts their pages, and reads those.

use super::Pool;
use super::windows::SSD_WINDOW;
use crate::device::Tier;
use crate::host::Host;
use crate::ids::ProcessId;
use crate::pages::{Flags, PageId, Pages, State};
use crate::policy::Prefetch;
use crate::process::hints::Pattern;
use crate::process::streams::{GAPS, Step, Stream};

/// Pages that were used one after the other were mapped within this many ticks.
const TOGETHER_TICKS: u32 = 2048;
/// Reads of a stream this narrow go ahead of writes, since its process will soon wait for them.
const URGENT_WINDOW: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StreamId {
    pub process: ProcessId,
    pub index: usize,
}

/// What the streams made of a fault.
#[derive(Clone, Copy)]
pub(super) enum Expectation {
    None,
    /// The page is among those that this stream has yet to map.
    Pending(usize),
    /// It is this stream's sentinel.
    Sentinel(usize),
}

impl Expectation {
    pub(super) fn stream(self) -> Option<usize> {
        match self {
            Self::None => None,
            Self::Pending(index) | Self::Sentinel(index) => Some(index),
        }
    }
}

impl Pool {
    /// Shows a fault to the streams, and starts the reads that it calls for.
    pub(super) fn predict(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        id: PageId,
    ) -> Expectation {
        let state = self.pages[id].state;
        if state != State::Absent && self.pattern(id) == Some(Pattern::Random) {
            return Expectation::None;
        }
        if state == State::Out && self.policy.prefetch() != Prefetch::Streams {
            return self.read_listed(host, process, id);
        }
        self.processes[process].streams.faults += 1;
        let confirmed = self.confirm(process, id);
        // A hot page that was only sampled is no part of any order.
        let is_in_order = confirmed.is_some() || !matches!(state, State::Inactive | State::Writing);
        let expectation = confirmed.unwrap_or_else(|| self.detect(process, id));
        let streams = &mut self.processes[process].streams;
        if is_in_order {
            if confirmed.is_none() {
                streams.link(&mut self.pages, id);
            }
            streams.note_fault(id, expectation.stream());
        }
        if state == State::Prefetched && confirmed.is_none() {
            self.processes[process]
                .nearness
                .note_need(self.pages[id].slot);
            self.keep_disk_ahead(host, process, id);
        }
        let Some(index) = expectation.stream() else {
            if state == State::Out {
                self.read_alone(host, process, id);
            } else if state == State::Prefetched {
                self.budget.reward_reading_around();
            }
            return expectation;
        };
        let stream = StreamId { process, index };
        self.resume(stream, state == State::Absent);
        if let Expectation::Pending(_) = expectation {
            let wanted = self.extend(stream);
            if state == State::Out {
                let mut wanted = [self.dropped_pages(stream), wanted].concat();
                if confirmed.is_none() {
                    wanted.extend(self.around_on_ssd(process, id));
                }
                wanted.retain(|&other| other != id);
                self.read_demanded(host, process, id, &wanted);
            } else {
                self.read_for(host, stream, wanted);
            }
        }
        expectation
    }

    #[inline]
    pub(super) fn stream(&mut self, id: StreamId) -> &mut Stream {
        &mut self.processes[id.process].streams.all[id.index]
    }

    fn confirm(&mut self, process: ProcessId, id: PageId) -> Option<Expectation> {
        let number = self.pages.number(id);
        let owner = &mut self.processes[process];
        let streams = &mut owner.streams;
        // A stream that has run dry expects the page after its cursor.
        let runs_into = |stream: &Stream, pages: &Pages| {
            let live = stream.pending.is_empty() && pages.belongs_to(stream.cursor, process);
            live && match stream.step {
                Step::Stride(stride) => pages.number(stream.cursor).offset(stride) == Some(number),
                Step::Chain => pages[stream.cursor].successor == id,
                Step::Listed => false,
            }
        };
        let reach = 2 * self.budget.batch;
        let mut index = usize::from(self.pages[id].stream);
        // A second stream may have predicted the page since, from further away.
        if streams
            .all
            .get(index)
            .is_some_and(|it| !it.expects_next(id))
        {
            let next = streams.all.iter().position(|it| it.expects_next(id));
            index = next.unwrap_or(index);
        }
        let tagged = streams.all.get_mut(index);
        let confirmed = tagged
            .and_then(|stream| stream.confirm(&mut self.pages, id, reach))
            .or_else(|| {
                index = streams
                    .all
                    .iter()
                    .position(|stream| runs_into(stream, &self.pages))?;
                let stream = &mut streams.all[index];
                stream.cursor = id;
                stream.pending.push_back(id);
                stream.confirm(&mut self.pages, id, reach)
            });
        let (pages, gap) = confirmed?;
        streams.lengthen(index, pages);
        let stream = &mut streams.all[index];
        if let Some((last, next)) = stream.cut.take()
            && self.pages.belongs_to(next, process)
        {
            self.pages.link(last, next);
        }
        let page = &self.pages[id];
        if !stream.fresh && (page.flags.contains(Flags::RETURNED) || page.state == State::Packed) {
            owner.loops.streamed(pages);
            owner.bets.win(number, pages);
        }
        let Some(gap) = gap else {
            return Some(Expectation::Pending(index));
        };
        owner.streams.gaps = gap..gap.saturating_add(GAPS);
        Some(Expectation::Sentinel(index))
    }

    fn detect(&mut self, process: ProcessId, id: PageId) -> Expectation {
        let fresh = self.pages[id].state == State::Absent;
        let promised = !fresh && self.pattern(id) == Some(Pattern::Sequential);
        let streams = &mut self.processes[process].streams;
        match promised
            .then_some(Step::Stride(1))
            .or_else(|| streams.detect(&self.pages, id))
        {
            None => Expectation::None,
            Some(step) => {
                let mut stream = Stream::new(step, id, self.clock);
                stream.fresh = fresh;
                stream.length = usize::from(promised) * SSD_WINDOW;
                stream.until_sentinel = 1;
                Expectation::Pending(streams.start(&mut self.pages, stream))
            }
        }
    }

    /// Starts a stream that maps these pages as they arrive.
    pub(super) fn start_listed(&mut self, process: ProcessId, ids: &[PageId]) -> usize {
        let mut stream = Stream::new(Step::Listed, ids[0], self.clock);
        stream.pending.extend(&ids[1..]);
        stream.until_sentinel = usize::MAX;
        let index = self.processes[process]
            .streams
            .start(&mut self.pages, stream);
        self.keep_busy(StreamId { process, index });
        index
    }

    /// The pages that a hint has asked for, and that are on their way.
    pub(super) fn hinted_pages(&self) -> usize {
        let streams = self.busy_streams.iter();
        let streams = streams.map(|id| &self.processes[id.process].streams.all[id.index]);
        let listed = streams.filter(|stream| stream.is_hinted);
        listed.map(|stream| stream.pending.len()).sum()
    }

    pub(super) fn keep_busy(&mut self, id: StreamId) {
        if !self.busy_streams.contains(&id) {
            self.busy_streams.push(id);
        }
    }

    pub(super) fn run_streams(&mut self, host: &mut impl Host) {
        let mut streams = std::mem::take(&mut self.busy_streams);
        // Once there is no room to read this many pages, no other stream need ask for as many.
        let mut refused = usize::MAX;
        streams.retain(|&id| {
            if self.processes[id.process].failure.is_some() {
                return false;
            }
            if self.is_waiting(id, refused) {
                return true;
            }
            let before = (self.stream(id).cursor, self.clock);
            let asked = self.shortfall(id);
            let wanted = self.extend(id);
            if asked > 0 && self.shortfall(id) == asked && self.stream(id).cursor == before.0 {
                refused = refused.min(asked);
            }
            self.read_for(host, id, wanted);
            self.map_ahead(host, id);
            if before != (self.stream(id).cursor, self.clock) {
                self.round.call_again();
            }
            let may_extend = self.shortfall(id) > 0;
            let stream = self.stream(id);
            may_extend || (stream.may_map() && !stream.pending.is_empty())
        });
        self.busy_streams = streams;
    }

    /// Whether the stream waits for room to read or for its next page, and can do nothing else.
    #[inline]
    fn is_waiting(&mut self, id: StreamId, refused: usize) -> bool {
        let shortfall = self.shortfall(id);
        let stream = &self.processes[id.process].streams.all[id.index];
        let lacks_room = shortfall >= refused && !stream.fresh;
        match stream.pending.front().filter(|_| stream.may_map()) {
            None => lacks_room,
            Some(&next) => {
                (lacks_room || shortfall == 0)
                    && stream.until_sentinel > 0
                    && self.pages[next].state == State::Reading
            }
        }
    }

    /// How many pages the stream should predict now. It waits until that is a fair batch.
    #[inline]
    fn shortfall(&mut self, id: StreamId) -> usize {
        let batch = self.budget.batch;
        let stream = self.stream(id);
        // A disk serves a large read far better than its parts.
        let batch = batch.max(usize::from(stream.seeks) * stream.window / 3);
        let missing = stream.window.saturating_sub(stream.pending.len());
        let idle = stream.blocked || stream.halted || stream.step == Step::Listed;
        match idle || missing < (stream.window / 4).min(batch) {
            true => 0,
            false => missing.min(batch),
        }
    }

    /// Moves the cursor on, and returns the newly predicted pages that have to be read.
    fn extend(&mut self, id: StreamId) -> Vec<PageId> {
        let mut wanted = Vec::new();
        let mut count = self.shortfall(id);
        let &mut Stream { fresh, window, .. } = self.stream(id);
        let reads = !fresh && self.policy.prefetch() == Prefetch::Streams;
        if reads && count > 0 {
            let room = self.make_prefetch_room(count);
            // A short read is worth it only to a stream that is about to run dry.
            let is_dry = self.stream(id).pending.len() <= 1;
            count = if room == count || is_dry { room } else { 0 };
        }
        let tag = u8::try_from(id.index).expect("a process has few streams");
        // A stream passes over the part of a loop that is kept in memory.
        let mut skips = if reads { 16 * window } else { window };
        while count > 0 {
            let next = self.next_page(id);
            let state = next.map(|next| self.pages[next].state);
            let passable = state.is_some_and(|state| match state {
                State::Absent => fresh,
                State::Filled => true,
                State::Out => reads,
                state if state.is_mapped() => skips > 0,
                _ => !fresh,
            });
            let Some(next) = next.filter(|_| passable) else {
                self.stream(id).blocked = true;
                break;
            };
            self.stream(id).cursor = next;
            if self.pages[next].state.is_mapped() {
                skips -= 1;
                continue;
            }
            self.pages[next].stream = tag;
            self.stream(id).pending.push_back(next);
            if state == Some(State::Out) {
                wanted.push(next);
                self.stream(id).seeks |= self.swap.tier(self.pages[next].slot) == Some(Tier::Disk);
            }
            count -= 1;
        }
        wanted
    }

    fn next_page(&mut self, id: StreamId) -> Option<PageId> {
        let &mut Stream {
            step,
            cursor,
            fresh,
            ..
        } = self.stream(id);
        if !self.pages.belongs_to(cursor, id.process) {
            return None;
        }
        let Step::Stride(stride) = step else {
            return self.next_in_chain(id.process, cursor).filter(|_| !fresh);
        };
        self.pages.beside(cursor, stride).or_else(|| {
            let number = self.pages.number(cursor).offset(stride)?;
            match fresh {
                true => Some(self.page_id(id.process, number)),
                false => self.pages.find(&self.processes[id.process].table, number),
            }
        })
    }

    /// A page that is used at several points of a loop has only its last successor. Pages are
    /// written in their order of use, so then the next slot knows better.
    fn next_in_chain(&self, process: ProcessId, cursor: PageId) -> Option<PageId> {
        let page = &self.pages[cursor];
        let came_together = |other: &PageId| {
            let (ours, theirs) = (page.accessed, self.pages[*other].accessed);
            ours.since(theirs).min(theirs.since(ours)) <= TOGETHER_TICKS
        };
        let in_next_slot = || self.page_out_in(process, page.slot.offset(1)?);
        let successor = self.pages.successor(cursor);
        successor
            .filter(came_together)
            .or_else(|| in_next_slot().filter(came_together))
            .or(successor)
    }

    fn read_for(&mut self, host: &mut impl Host, id: StreamId, wanted: Vec<PageId>) {
        let urgent = self.stream(id).window <= URGENT_WINDOW;
        self.read_ahead(host, id.process, wanted, urgent);
    }

    /// The pages at the front of the stream that were dropped before their turn.
    fn dropped_pages(&mut self, id: StreamId) -> Vec<PageId> {
        let stream = &self.processes[id.process].streams.all[id.index];
        let front = stream
            .pending
            .iter()
            .copied()
            .take(self.budget.batch.min(stream.window));
        let is_out = |&page: &PageId| {
            self.pages.belongs_to(page, id.process) && self.pages[page].state == State::Out
        };
        front.filter(is_out).collect()
    }
}
