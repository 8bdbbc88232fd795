//! Decides how many frames may hold compressed pages.
//!
//! ```text
//! │ mapped      ◀─ near ─▶│ packs, newest first          ◀─ deep ─▶│ devices
//! ```
//! A frame more for packs is a mapped page less. So the returns of pages that have only just left
//! (*near*) are what the tier costs, and those from its oldest packs (*deep*) are what it
//! saves. It grows unless it costs more than it saves, since what stays in it is never written.

use super::packs::Packs;
use crate::average::MovingAverage;

/// What a thread loses to a fault on a packed page, with its taking and packing, in nanoseconds.
const PACKED_FAULT: f64 = 30_000.0;
/// What a page costs that a stream brings back, from the tier or from a device.
const STREAMED_PAGE: f64 = 6000.0;
/// The write that a frame of packs spares, spread over the periods of 25 turnovers of memory.
const SPARED_WRITE: f64 = 20.0;
/// While the tier does not pay, one in so many unchanged pages enters it, to show when it does.
const SAMPLE: usize = 8;
/// Shrinking writes pages, so it has to gain this many times what it loses.
const CLEAR_GAIN: f64 = 1.5;
/// A period ends when this fraction of the mapped pages has left. It is also how near *near* is.
const PERIOD_FRACTION: usize = 8;
/// The tier may always have this fraction of the budget, to fill its writes and to sample returns.
const LEAST_FRACTION: usize = 32;
/// The weight of the last period.
const RECENCY: f64 = 0.3;

/// A fault that a thread has waited for, on a page that had left.
#[derive(Clone, Copy)]
pub(crate) struct Refault {
    /// How many of its process's pages have left since, and how many are mapped.
    pub distance: usize,
    pub mapped: usize,
    /// The serial number of its pack, unless it has to be read.
    pub pack: Option<u64>,
}

/// What has happened in this period.
#[derive(Default)]
struct Counts {
    evicted: usize,
    offered: usize,
    packed: usize,
    near: usize,
    /// Those of the near ones that had to be read.
    near_reads: usize,
    deep: usize,
    streamed: usize,
}

/// What the pool holds, in pages, and how slow its devices are.
#[derive(Clone, Copy)]
pub(crate) struct Holdings {
    pub budget: usize,
    pub mapped: usize,
    pub packed: usize,
    pub unmapped: usize,
    /// How much more a thread loses if the page has to be read, in nanoseconds.
    pub read_wait: f64,
}

pub(crate) struct Sizing {
    limit: usize,
    is_shrinking: bool,
    unchanged_seen: usize,
    counts: Counts,
    /// The packs below this serial number are deep, and there were so many as the period began.
    deep: (u64, usize),
    /// What a frame saves in a period: as a mapped page, and as a pack.
    mapped_worth: MovingAverage,
    pack_worth: MovingAverage,
}

impl Sizing {
    pub fn new(budget: usize) -> Self {
        Self {
            limit: budget / PERIOD_FRACTION,
            is_shrinking: false,
            unchanged_seen: 0,
            counts: Counts::default(),
            deep: (0, 0),
            mapped_worth: MovingAverage::new(RECENCY),
            pack_worth: MovingAverage::new(RECENCY),
        }
    }

    /// In frames.
    pub fn limit(&self, budget: usize) -> usize {
        self.limit.max(budget / LEAST_FRACTION)
    }

    pub fn note_fault(&mut self, refault: Refault) {
        let is_near = refault.distance < refault.mapped / PERIOD_FRACTION;
        self.counts.near += usize::from(is_near);
        self.counts.near_reads += usize::from(is_near && refault.pack.is_none());
        self.counts.deep += usize::from(refault.pack.is_some_and(|pack| pack < self.deep.0));
    }

    /// Whether to pack the next page that a device holds already.
    pub fn admits_unchanged(&mut self) -> bool {
        self.unchanged_seen += 1;
        !self.is_shrinking || self.unchanged_seen.is_multiple_of(SAMPLE)
    }

    /// A page that the tier would have has been packed, or has not.
    pub fn note_offered(&mut self, is_packed: bool) {
        self.counts.offered += 1;
        self.counts.packed += usize::from(is_packed);
    }

    pub fn note_streamed(&mut self) {
        self.counts.streamed += 1;
    }

    /// The devices take no more for now, so all that can stay has to.
    pub fn make_way(&mut self, budget: usize) {
        self.limit = budget;
    }

    /// Says whether that has ended a period, and so may have moved the limit.
    pub fn note_evicted(&mut self, pages: usize, packs: &Packs, holdings: Holdings) -> bool {
        self.counts.evicted += pages;
        let period = (holdings.mapped / PERIOD_FRACTION).max(1);
        if self.counts.evicted < period {
            return false;
        }
        let (mapped_worth, pack_worth) = self.weigh(period, packs, holdings);
        let held = packs.waiting().min(self.limit(holdings.budget));
        self.is_shrinking = mapped_worth > CLEAR_GAIN * pack_worth;
        if self.is_shrinking {
            let doubt = CLEAR_GAIN * pack_worth / mapped_worth;
            self.limit = held.saturating_sub(crate::whole(period as f64 * (1.0 - doubt)));
        } else if mapped_worth < pack_worth {
            self.limit = held + period;
        }
        self.deep = packs.oldest_span(period);
        true
    }

    fn weigh(&mut self, period: usize, packs: &Packs, holdings: Holdings) -> (f64, f64) {
        let counts = std::mem::take(&mut self.counts);
        let per = |count: usize, pages: usize| count as f64 / pages.max(1) as f64;
        // One more mapped page is one less of those that the streams go round.
        let mapped_worth = PACKED_FAULT * per(counts.near, period)
            + holdings.read_wait * per(counts.near_reads, period)
            + STREAMED_PAGE * per(counts.streamed, holdings.unmapped);
        // A page that stays mapped leaves its room in the packs to others.
        let room = per(counts.packed, counts.evicted) * per(packs.waiting(), holdings.packed);
        let gained_share = (1.0 - room).max(0.0);
        let deep_packs = self.deep.1.midpoint(packs.older_than(self.deep.0));
        let spared = gained_share * per(counts.deep, deep_packs);
        // A tier that is too small to show its worth would hold what is now read back at once.
        let pages_in_frame =
            per(counts.packed, counts.offered) * per(holdings.packed, packs.waiting());
        let would_spare = pages_in_frame * per(counts.near_reads, period);
        let pack_worth = holdings.read_wait * spared.max(would_spare);
        self.mapped_worth.add(mapped_worth);
        self.pack_worth.add(pack_worth + SPARED_WRITE);
        let worth = |average: MovingAverage| average.get().unwrap_or(0.0);
        (worth(self.mapped_worth), worth(self.pack_worth))
    }
}
