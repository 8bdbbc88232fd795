//! Finds streams in a process's faults. [`crate::pool`] reads and maps what they predict.
//!
//! ```text
//!  used │ mapped ahead  S  mapped ahead  S │ pending: read or being read │ not asked for
//!                       └── sentinels ───┘  └────────── window ─────────┘▲ cursor
//! ```
//! A page that is mapped ahead never faults, so a stream leaves one unmapped after each segment.
//! The fault on that sentinel confirms the segment, and lets the stream go on with a wider window.

use std::collections::VecDeque;
use std::ops::Range;

use crate::ids::PageNumber;
use crate::pages::{NO_STREAM, PageId, Pages, State, Tick};

pub(crate) const STREAMS: usize = 32;
pub(crate) const FIRST_WINDOW: usize = 8;
const PROVEN_LENGTH: usize = 16;
/// One long stream among many false starts must not make them all seem long.
const COUNTED_LENGTH: usize = 128;
const REMEMBERED_STREAMS: f64 = 16.0;
/// Lone faults that are remembered, and so how many streams can start interleaved.
const RECENT: usize = 24;
/// Places kept at each sentinel: its own, and some for pages that no stream predicts.
pub(crate) const GAPS: u32 = 8;
/// Faults this close count as neighbours even before a third shows the stride.
const NEAR: u64 = 2;

/// How a stream finds its next page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// By address.
    Stride(i64),
    /// In the order in which the pages were needed last time, whatever their addresses.
    Chain,
    /// It has all its pages from the start, and maps them without sentinels.
    Listed,
}

#[derive(Clone, Copy)]
pub(crate) struct Sentinel {
    pub id: PageId,
    /// The page that was delivered before it.
    pub follows: PageId,
    /// The first of the places kept in the young list, so that pages leave in their order of use.
    pub position: u32,
    /// The pages mapped since the sentinel before.
    pub confirms: usize,
}

pub(crate) struct Stream {
    pub step: Step,
    /// The last page predicted.
    pub cursor: PageId,
    /// The last page mapped or left as a sentinel.
    pub delivered: PageId,
    /// Where a lone fault took it for ended and cut its chain, and the successor that was there.
    pub cut: Option<(PageId, PageId)>,
    /// The cursor has met something that it cannot pass, and rests until the next confirmation.
    pub blocked: bool,
    /// It has met the end of a mapping, and maps no more until the next confirmation.
    pub halted: bool,
    /// It runs over pages that were never touched.
    pub fresh: bool,
    /// Some of its pages have come from a disk.
    pub seeks: bool,
    /// A hint has listed its pages.
    pub is_hinted: bool,
    pub pending: VecDeque<PageId>,
    pub sentinels: VecDeque<Sentinel>,
    /// Pages mapped since the last sentinel, and how many more come before the next.
    pub unconfirmed: usize,
    pub until_sentinel: usize,
    /// Where among the pending pages the process last faulted out of turn.
    stray: Option<usize>,
    /// Pages confirmed so far.
    pub length: usize,
    pub window: usize,
    pub confirmed_at: Tick,
    /// Its process's count of faults at that time.
    pub confirmed_by: u64,
}

impl Stream {
    pub fn new(step: Step, first: PageId, now: Tick) -> Self {
        Self {
            step,
            cursor: first,
            delivered: PageId::NONE,
            cut: None,
            blocked: false,
            halted: false,
            fresh: false,
            seeks: false,
            is_hinted: false,
            pending: VecDeque::from([first]),
            sentinels: VecDeque::new(),
            unconfirmed: 0,
            until_sentinel: 0,
            stray: None,
            length: 0,
            window: 0,
            confirmed_at: now,
            confirmed_by: 0,
        }
    }

    /// It has come too far to be chance, so its pages may go to a disk and be chained.
    #[inline]
    pub fn is_proven(&self) -> bool {
        self.length >= PROVEN_LENGTH
    }

    #[inline]
    pub fn may_map(&self) -> bool {
        self.sentinels.len() < 2 && !self.halted
    }

    /// Accounts for a fault on `id`. Returns how many pages it confirms, and the sentinel's place
    /// if it was one, or `None` if the stream does not expect that page.
    pub fn confirm(
        &mut self,
        pages: &mut Pages,
        id: PageId,
        reach: usize,
    ) -> Option<(usize, Option<u32>)> {
        if let Some(index) = self.sentinels.iter().position(|sentinel| sentinel.id == id) {
            let position = self.sentinels[index].position;
            let passed = self.sentinels.drain(..=index);
            let passed = passed.inspect(|sentinel| pages[sentinel.id].stream = NO_STREAM);
            let confirmed = passed.map(|sentinel| sentinel.confirms + 1).sum();
            self.stray = None;
            return Some((confirmed, Some(position)));
        }
        let index = self.pending.iter().position(|&pending| pending == id)?;
        let in_turn = index == 0 || (self.sentinels.is_empty() && index <= reach);
        // One page out of turn is a stray. A second just after it shows that the process has
        // jumped there, and has not used what lay between.
        let follows = |stray: usize| (stray + 1..=stray + FIRST_WINDOW).contains(&index);
        if !in_turn && !self.stray.replace(index).is_some_and(follows) {
            return None;
        }
        let unconfirmed = std::mem::take(&mut self.unconfirmed);
        let skipped_sentinels = !self.sentinels.is_empty();
        self.give_up(pages, if index > reach { index } else { 0 });
        self.stray = None;
        self.until_sentinel = if index > reach { 1 } else { index + 1 };
        if !in_turn {
            self.length = self.length.min(self.window) / 2;
        }
        Some((
            if in_turn && !skipped_sentinels {
                unconfirmed
            } else {
                0
            },
            None,
        ))
    }

    /// No longer awaits its sentinels, nor the first `count` of its pending pages.
    fn give_up(&mut self, pages: &mut Pages, count: usize) {
        let sentinels = self.sentinels.drain(..).map(|sentinel| sentinel.id);
        for id in sentinels.chain(self.pending.drain(..count)) {
            pages[id].stream = NO_STREAM;
        }
    }

    /// Whether a fault on this page would be in turn.
    pub fn expects_next(&self, id: PageId) -> bool {
        self.pending.front() == Some(&id) || self.sentinels.iter().any(|next| next.id == id)
    }

    fn kind(&self) -> Kind {
        Kind::of(self.step, self.fresh)
    }
}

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

#[derive(Clone, Copy)]
struct LoneFault {
    number: PageNumber,
    id: PageId,
    /// It continued an earlier one.
    continued: bool,
}

pub(crate) struct Streams {
    pub all: Vec<Stream>,
    pub faults: u64,
    recent: VecDeque<LoneFault>,
    /// The page of the process's last fault, and the stream that expected it.
    last_fault: (PageId, Option<usize>),
    /// How far streams of each kind have gone lately, as a power of two.
    typical_lengths: [f64; 4],
    /// Their mean length, each counted up to [`COUNTED_LENGTH`].
    mean_lengths: [f64; 4],
    /// Free places in the young list, at about the page that the process is now using.
    pub gaps: Range<u32>,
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
            gaps: 0..0,
        }
    }
}

impl Streams {
    /// Notes a fault that no stream expected, and says whether it should start one.
    ///
    /// Two random faults are neighbours now and then. So while a kind of stream comes to nothing,
    /// it takes a third fault to start one.
    pub fn detect(&mut self, pages: &Pages, id: PageId) -> Option<Step> {
        let number = pages.number(id);
        let fresh = pages[id].state == State::Absent;
        let chained = self.recent.iter().find(|earlier| {
            let next = pages[earlier.id].successor;
            next == id
                || pages[earlier.id].slot.is_followed_by(pages[id].slot)
                || (next != PageId::NONE && pages[next].successor == id)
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
    pub fn link(&mut self, pages: &mut Pages, id: PageId) {
        let (mut last, stream) = self.last_fault;
        let stream = stream.map(|index| &mut self.all[index]);
        if let Some(stream) = stream.filter(|stream| stream.is_proven()) {
            // The process has gone on unseen, at most as far as the stream's next sentinel. But a
            // chain may have gone astray, and cutting it where it is now would break it twice.
            let reached = stream
                .sentinels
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
    pub fn start(&mut self, pages: &mut Pages, stream: Stream) -> usize {
        let now = stream.confirmed_at;
        let age = |stream: &Stream| now.since(stream.confirmed_at);
        let alike = self
            .all
            .iter()
            .filter(|other| other.kind() == stream.kind());
        if let Some(latest) = alike.min_by_key(|other| age(other)) {
            let length = latest.length.clamp(1, 4096) as f64;
            let typical = &mut self.typical_lengths[stream.kind() as usize];
            *typical += (length.log2() - *typical) / 4.0;
        }
        self.mean_lengths[stream.kind() as usize] *= 1.0 - 1.0 / REMEMBERED_STREAMS;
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
    pub fn lengthen(&mut self, index: usize, pages: usize) {
        let stream = &mut self.all[index];
        let counted = pages.min(COUNTED_LENGTH.saturating_sub(stream.length));
        stream.length += pages;
        self.mean_lengths[stream.kind() as usize] += counted as f64 / REMEMBERED_STREAMS;
    }

    /// The window that a stream has earned: as far ahead as it has come, until that is `enough`.
    /// From there it grows more slowly, since all of it is wasted when the stream ends.
    ///
    /// A short stream gets the window at which its faults cost as much as that waste, given that
    /// a fault costs as much as `fault_pages` wasted pages.
    pub fn earned_window(&self, index: usize, enough: usize, fault_pages: usize) -> usize {
        let stream = &self.all[index];
        let expected = crate::whole(self.mean_lengths[stream.kind() as usize]).max(stream.length);
        let balanced = (2 * fault_pages * expected).isqrt();
        let eager = stream.length.min(enough).max(balanced);
        eager.max(stream.length / 8).max(FIRST_WINDOW)
    }
}
