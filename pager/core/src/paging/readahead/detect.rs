//! Finds streams in one process's faults.

use std::collections::VecDeque;
use std::ops::Range;

use super::stream::{Confirmation, FIRST_WINDOW, RESERVED_PLACES, Step, Stream};
use crate::ids::{PageId, PageNumber};
use crate::memory::{Pages, State};

const STREAMS: usize = 32;
/// One long stream among many false starts must not make them all seem long.
const COUNTED_LENGTH: usize = 128;
const REMEMBERED_STREAMS: f64 = 16.0;
/// Lone faults that are remembered, and so how many streams can start interleaved.
const RECENT: usize = 24;
/// Faults this close count as neighbours even before a third shows the stride.
const NEAR: u64 = 2;

/// Streams of one kind say how the next of that kind will do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Fresh,
    Stride,
    Chain,
    Listed,
}

impl Kind {
    fn of(step: Step, fresh: bool) -> Self {
        match step {
            _ if fresh => Self::Fresh,
            Step::Stride(_) => Self::Stride,
            Step::Chain => Self::Chain,
            Step::Listed => Self::Listed,
        }
    }
}

fn kind(stream: &Stream) -> Kind {
    Kind::of(stream.step, stream.fresh)
}

#[derive(Clone, Copy)]
struct LoneFault {
    number: PageNumber,
    id: PageId,
    /// It continued an earlier one.
    continued: bool,
}

pub(super) struct Streams {
    all: Vec<Stream>,
    faults: u64,
    recent: VecDeque<LoneFault>,
    /// The page of the process's last fault, and the stream that expected it.
    last_fault: (PageId, Option<usize>),
    /// How far streams of each kind have gone lately, as a power of two.
    typical_lengths: [f64; 4],
    /// Their mean length, each counted up to [`COUNTED_LENGTH`].
    mean_lengths: [f64; 4],
    /// Free places in the young list, at about the page that the process is now using.
    reserved: Range<u32>,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            all: Vec::new(),
            faults: 0,
            recent: VecDeque::new(),
            last_fault: (PageId::NONE, None),
            typical_lengths: [2.0, 2.0, 2.0, 0.0],
            mean_lengths: [0.0; 4],
            reserved: 0..0,
        }
    }
}

impl Streams {
    #[inline]
    pub fn all(&self) -> &[Stream] {
        &self.all
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut Stream {
        &mut self.all[index]
    }

    /// How many faults it has been shown.
    pub fn faults(&self) -> u64 {
        self.faults
    }

    pub fn next_reserved(&mut self) -> Option<u32> {
        self.reserved.next()
    }

    /// Finds the stream that expects a fault, within `reach` of its next page.
    pub fn confirm(
        &mut self,
        pages: &Pages,
        id: PageId,
        reach: usize,
    ) -> Option<(usize, Confirmation)> {
        self.faults += 1;
        let mut index = pages[id].stream();
        // A second stream may have predicted the page since, from further away.
        if self.all.get(index).is_some_and(|own| !own.expects_next(id)) {
            index = self
                .all
                .iter()
                .position(|own| own.expects_next(id))
                .unwrap_or(index);
        }
        let tagged = self.all.get_mut(index);
        let confirmed = tagged
            .and_then(|own| own.confirm(pages, id, reach))
            .or_else(|| {
                index = self.all.iter().position(|own| own.runs_into(pages, id))?;
                let stream = &mut self.all[index];
                stream.cursor = id;
                stream.pending.push_back(id);
                stream.confirm(pages, id, reach)
            })?;
        self.lengthen(index, confirmed.pages);
        if let Some((last, next)) = self.all[index].cut.take()
            && pages.belongs_to(next, pages.process(id))
        {
            pages.link(last, next);
        }
        if let Some(position) = confirmed.marker_position {
            self.reserved = position..position.saturating_add(RESERVED_PLACES);
        }
        Some((index, confirmed))
    }

    /// Notes a fault that no stream expected, and says whether it should start one.
    ///
    /// Two random faults are neighbours now and then. So while a kind of stream comes to nothing,
    /// it takes a third fault to start one.
    pub fn detect(&mut self, pages: &Pages, id: PageId) -> Option<Step> {
        let number = pages.number(id);
        let fresh = pages[id].state() == State::Absent;
        let chained = self.recent.iter().find(|earlier| {
            let next = pages[earlier.id].successor();
            next == id
                || pages[earlier.id].slot().is_followed_by(pages[id].slot())
                || (next != PageId::NONE && pages[next].successor() == id)
        });
        let chain = chained
            .filter(|_| !fresh)
            .map(|earlier| (Step::Chain, earlier.continued));
        // A wrong guess at fresh pages would fill memory with zeros.
        let stride = self
            .stride_to(number)
            .filter(|&(stride, _)| !fresh || stride.abs() == 1 || self.repeats(number, stride));
        let stride = stride.map(|(stride, continued)| (Step::Stride(stride), continued));
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(LoneFault {
            number,
            id,
            continued: chain.or(stride).is_some(),
        });
        let typical = |step: Step| self.typical_lengths[Kind::of(step, fresh) as usize];
        [chain, stride]
            .into_iter()
            .flatten()
            .filter(|&(step, continued)| continued || typical(step) >= 2.0)
            .map(|(step, _)| step)
            .max_by(|&a, &b| typical(a).total_cmp(&typical(b)))
    }

    /// Chains a fault that no stream expected to the page that was used before it.
    pub fn link(&mut self, pages: &Pages, id: PageId) {
        let (mut last, stream) = self.last_fault;
        let stream = stream.map(|index| &mut self.all[index]);
        if let Some(stream) = stream.filter(|stream| stream.is_proven()) {
            // The process has gone on unseen, at most as far as the stream's next marker. But a
            // chain may have gone astray, and cutting it where it is now would break it twice.
            let reached = stream
                .markers
                .front()
                .map_or(stream.delivered, |next| next.follows);
            if stream.step != Step::Chain && pages.belongs_to(reached, pages.process(id)) {
                last = reached;
            }
            if pages.belongs_to(last, pages.process(id)) {
                stream.cut = pages.successor(last).map(|next| (last, next));
            }
        }
        pages.link(last, id);
    }

    pub fn note_fault(&mut self, id: PageId, stream: Option<usize>) {
        self.last_fault = (id, stream);
    }

    /// Whether this is the fourth of the latest faults at even steps.
    fn repeats(&self, number: PageNumber, stride: i64) -> bool {
        let distances = || {
            self.recent
                .iter()
                .map(|earlier| number.distance_from(earlier.number))
        };
        (2..=3).all(|steps| distances().any(|distance| distance == steps * stride))
    }

    /// The stride that leads here from an earlier fault, and whether that one continued another.
    fn stride_to(&self, number: PageNumber) -> Option<(i64, bool)> {
        let steps = || {
            let recent = self.recent.iter();
            recent.map(|earlier| (number.distance_from(earlier.number), earlier.continued))
        };
        let repeated =
            |&(stride, _): &(i64, bool)| stride != 0 && steps().any(|(far, _)| far == 2 * stride);
        let near = |&(stride, _): &(i64, bool)| (1..=NEAR).contains(&stride.unsigned_abs());
        steps()
            .find(|(stride, _)| stride.abs() == 1)
            .or_else(|| steps().take(4).find(repeated))
            .or_else(|| {
                steps()
                    .find(near)
                    .map(|(stride, continued)| (stride.signum(), continued))
            })
    }

    /// Puts a stream in the place of the one that has been quiet longest, and returns its index.
    pub fn start(&mut self, pages: &Pages, stream: Stream) -> usize {
        let now = stream.confirmed_at;
        let age = |stream: &Stream| now.since(stream.confirmed_at);
        let alike = self.all.iter().filter(|other| kind(other) == kind(&stream));
        if let Some(latest) = alike.min_by_key(|other| age(other)) {
            let length = latest.length.clamp(1, 4096) as f64;
            let typical = &mut self.typical_lengths[kind(&stream) as usize];
            *typical += (length.log2() - *typical) / 4.0;
        }
        self.mean_lengths[kind(&stream) as usize] *= 1.0 - 1.0 / REMEMBERED_STREAMS;
        if self.all.len() < STREAMS {
            self.all.push(stream);
            return self.all.len() - 1;
        }
        // A long stream is worth more patience, since it is slow to start again.
        let staleness = |stream: &Stream| match stream.step {
            Step::Listed if stream.pending.is_empty() => usize::MAX,
            _ => age(stream) as usize / stream.window.max(FIRST_WINDOW),
        };
        let stalest = (0..STREAMS).max_by_key(|&index| staleness(&self.all[index]));
        let index = stalest.unwrap_or(0);
        let mut old = std::mem::replace(&mut self.all[index], stream);
        old.give_up(pages, old.pending.len());
        index
    }

    /// The process has used this many more of a stream's pages.
    fn lengthen(&mut self, index: usize, pages: usize) {
        let stream = &mut self.all[index];
        let counted = pages.min(COUNTED_LENGTH.saturating_sub(stream.length));
        stream.length += pages;
        self.mean_lengths[kind(stream) as usize] += counted as f64 / REMEMBERED_STREAMS;
    }

    /// The window that a stream has earned: as far ahead as it has come, until that is `enough`.
    /// From there it grows more slowly, since all of it is wasted when the stream ends.
    ///
    /// A short stream gets the window at which its faults cost as much as that waste, given that
    /// a fault costs as much as `fault_pages` wasted pages.
    pub fn earned_window(&self, index: usize, enough: usize, fault_pages: usize) -> usize {
        let stream = &self.all[index];
        let expected = crate::whole(self.mean_lengths[kind(stream) as usize]).max(stream.length);
        let balanced = (2 * fault_pages * expected).isqrt();
        let eager = stream.length.min(enough).max(balanced);
        eager.max(stream.length / 8).max(FIRST_WINDOW)
    }
}
