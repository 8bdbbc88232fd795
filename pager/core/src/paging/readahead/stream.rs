//! One run of faults that can be predicted.
//!
//! ```text
//!  used │ mapped ahead  M  mapped ahead  M │ pending: read or being read │ not asked for
//!                       └──── markers ───┘  └────────── window ─────────┘▲ cursor
//! ```
//! A page that is mapped ahead never faults, so a stream leaves one unmapped after each segment, as
//! Linux marks a page of its read-ahead. The fault on that marker confirms the segment, and lets
//! the stream go on with a wider window.

use std::collections::VecDeque;

use crate::ids::{PageId, Tick};
use crate::memory::{Pages, State};
use crate::reclaim::Arrival;

/// Most short streams end within this many pages, and what they read beyond pushes others out.
pub(super) const FIRST_WINDOW: usize = 4;
/// Two faults out of turn that are at most this many pages apart show a jump.
const JUMP_REACH: usize = 8;
const PROVEN_LENGTH: usize = 16;
/// Places in the young list at each marker: its own, and some for pages that no stream predicts.
pub(super) const RESERVED_PLACES: u32 = 8;

/// How a stream finds its next page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::paging) enum Step {
    /// By address.
    Stride(i64),
    /// In the order in which the pages were needed last time, whatever their addresses.
    Chain,
    /// It has all its pages from the start, and maps them without markers.
    Listed,
}

#[derive(Clone, Copy)]
pub(in crate::paging) struct Marker {
    pub id: PageId,
    /// The page that was delivered before it.
    pub follows: PageId,
    /// The first of the places kept in the young list, so that pages leave in their order of use.
    pub position: u32,
    /// The pages mapped since the marker before.
    pub confirms: usize,
}

/// What a fault has shown of a stream.
pub(in crate::paging) struct Confirmation {
    /// So many more of its pages have been used.
    pub pages: usize,
    /// The marker's, if the fault was on one.
    pub marker_position: Option<u32>,
}

pub(in crate::paging) struct Stream {
    pub step: Step,
    /// The last page predicted.
    pub cursor: PageId,
    /// The last page mapped or left as a marker.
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
    pub markers: VecDeque<Marker>,
    /// Pages mapped since the last marker, and how many more come before the next.
    pub unconfirmed: usize,
    pub until_marker: usize,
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
            markers: VecDeque::new(),
            unconfirmed: 0,
            until_marker: 0,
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
        self.markers.len() < 2 && !self.halted
    }

    /// Accounts for a fault on `id`. Returns `None` if the stream does not expect that page.
    pub fn confirm(&mut self, pages: &Pages, id: PageId, reach: usize) -> Option<Confirmation> {
        if let Some(index) = self.markers.iter().position(|marker| marker.id == id) {
            let position = self.markers[index].position;
            let passed = self.markers.drain(..=index);
            let passed = passed.inspect(|marker| pages[marker.id].set_stream(None));
            let confirmed = passed.map(|marker| marker.confirms + 1).sum();
            self.stray = None;
            return Some(Confirmation {
                pages: confirmed,
                marker_position: Some(position),
            });
        }
        let index = self.pending.iter().position(|&pending| pending == id)?;
        let in_turn = index == 0 || (self.markers.is_empty() && index <= reach);
        // One page out of turn is a stray. A second just after it shows that the process has
        // jumped there, and has not used what lay between.
        let follows = |stray: usize| (stray + 1..=stray + JUMP_REACH).contains(&index);
        if !in_turn && !self.stray.replace(index).is_some_and(follows) {
            return None;
        }
        let unconfirmed = std::mem::take(&mut self.unconfirmed);
        let skipped_markers = !self.markers.is_empty();
        self.give_up(pages, if index > reach { index } else { 0 });
        self.stray = None;
        self.until_marker = if index > reach { 1 } else { index + 1 };
        if !in_turn {
            self.lose_credit();
        }
        Some(Confirmation {
            pages: usize::from(in_turn && !skipped_markers) * unconfirmed,
            marker_position: None,
        })
    }

    /// No longer awaits its markers, nor the first `count` of its pending pages.
    pub fn give_up(&mut self, pages: &Pages, count: usize) {
        let markers = self.markers.drain(..).map(|marker| marker.id);
        for id in markers.chain(self.pending.drain(..count)) {
            pages[id].set_stream(None);
        }
    }

    /// Whether a fault on this page would be in turn.
    pub fn expects_next(&self, id: PageId) -> bool {
        self.pending.front() == Some(&id) || self.markers.iter().any(|next| next.id == id)
    }

    /// Whether it has run dry, and this page comes after its cursor.
    #[inline]
    pub fn runs_into(&self, pages: &Pages, id: PageId) -> bool {
        self.pending.is_empty()
            && pages.belongs_to(self.cursor, pages.process(id))
            && match self.step {
                Step::Stride(by) => pages.number(self.cursor).offset(by) == Some(pages.number(id)),
                Step::Chain => pages[self.cursor].successor() == id,
                Step::Listed => false,
            }
    }

    /// How many pages it should predict now. It waits until that is a fair batch.
    #[inline]
    pub fn shortfall(&self, batch: usize) -> usize {
        // A disk serves a large read far better than its parts.
        let batch = batch.max(usize::from(self.seeks) * self.window / 3);
        let missing = self.window.saturating_sub(self.pending.len());
        let idle = self.blocked || self.halted || self.step == Step::Listed;
        match idle || missing < (self.window / 4).min(batch) {
            true => 0,
            false => missing.min(batch),
        }
    }

    /// Whether it waits for room to read or for its next page, and can do nothing else. There is
    /// no room to read `refused` pages.
    #[inline]
    pub fn is_waiting(&self, pages: &Pages, batch: usize, refused: usize) -> bool {
        let shortfall = self.shortfall(batch);
        let lacks_room = shortfall >= refused && !self.fresh;
        match self.pending.front().filter(|_| self.may_map()) {
            None => lacks_room,
            Some(&next) => {
                (lacks_room || shortfall == 0)
                    && self.until_marker > 0
                    && pages[next].state() == State::Reading
            }
        }
    }

    /// The pages between two markers.
    pub fn segment(&self, batch: usize) -> usize {
        (self.window / 2).clamp(1, batch)
    }

    /// It has mispredicted, and has to earn its window again.
    pub fn lose_credit(&mut self) {
        self.length = self.length.min(self.window) / 2;
    }

    pub fn arrival(&self) -> Arrival {
        match self.is_proven() {
            _ if self.is_hinted => Arrival::Asked,
            true => Arrival::InOrder,
            false => Arrival::Ahead,
        }
    }
}
