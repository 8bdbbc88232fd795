//! Unmap events that may prove untrue.
//!
//! The kernel reports an unmapping even if the call then fails and the memory stays, as it does for
//! a sealed page or under a limit. So the events of a hook's [`Attempt`](hybridswap_shim::abi::Attempt)
//! wait for its result. A hook reports only failure: success shows when it has gone on. Meanwhile
//! no page is taken, and none is mapped into those ranges.

use std::ops::Range;

use hybridswap_core::ids::ProcessId;
use hybridswap_core::{Hint, Nanos};

use super::layout::pages_of;
use super::{MILLISECOND, Pager};

/// A hook is done within microseconds, but nothing wakes the pager then.
const LOOK_AGAIN: Nanos = MILLISECOND;

pub struct Unsettled {
    attempt: u32,
    ranges: Vec<Range<usize>>,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Unsettled {
    pub fn overlaps(&self, range: &Range<usize>) -> bool {
        self.ranges.iter().any(|own| overlap(own, range))
    }
}

impl Pager {
    fn open_attempt(&mut self, id: ProcessId) -> Option<u32> {
        self.host.spaces.agent(id)?.shared.attempt.open()
    }

    pub(super) fn note_unmap(&mut self, id: ProcessId, range: Range<usize>) {
        let attempt = self.open_attempt(id);
        self.settle_unless(id, attempt);
        let Some(attempt) = attempt else {
            return self.forget_range(id, &range);
        };
        let ranges = Vec::new();
        let unsettled = &mut self.host.spaces[id].unsettled;
        let unsettled = unsettled.get_or_insert(Unsettled { attempt, ranges });
        unsettled.ranges.push(range);
        self.has_unsettled = true;
    }

    /// Applies the events of an attempt that is over. It comes before any later message.
    pub(super) fn settle(&mut self, id: ProcessId) {
        if self.host.spaces[id].unsettled.is_some() {
            let attempt = self.open_attempt(id);
            self.settle_unless(id, attempt);
        }
    }

    fn settle_unless(&mut self, id: ProcessId, open: Option<u32>) {
        let unsettled = &mut self.host.spaces[id].unsettled;
        if let Some(over) = unsettled.take_if(|it| Some(it.attempt) != open) {
            self.cancel_waiting_take(id);
            for range in over.ranges {
                self.forget_range(id, &range);
            }
        }
    }

    /// Returns when to call again.
    pub(super) fn settle_all(&mut self, now: Nanos) -> Option<Nanos> {
        if std::mem::take(&mut self.has_unsettled) {
            for id in self
                .host
                .spaces
                .ids_where(|space| space.unsettled.is_some())
            {
                self.settle(id);
                self.has_unsettled |= self.host.spaces[id].unsettled.is_some();
            }
        }
        self.has_unsettled.then_some(now + LOOK_AGAIN)
    }

    /// Memory has moved to `target`, so what was there has gone for certain.
    pub(super) fn settle_over(&mut self, id: ProcessId, target: &Range<usize>) {
        let unsettled = self.host.spaces[id].unsettled.iter_mut();
        let ranges = unsettled.flat_map(|it| it.ranges.extract_if(.., |own| overlap(own, target)));
        for range in ranges.collect::<Vec<_>>() {
            self.forget_range(id, &range);
        }
    }

    /// The call may have failed after it had unmapped a range, so the kernel is asked about each.
    /// That fails while another event is unread.
    pub(super) fn settle_failure(&mut self, id: ProcessId) -> nix::Result<()> {
        let space = &mut self.host.spaces[id];
        let (Some(unsettled), Some(uffd)) = (&space.unsettled, &space.uffd) else {
            return Ok(());
        };
        let mut gone = Vec::new();
        for range in &unsettled.ranges {
            let layout = &space.layout;
            let known = layout
                .paged
                .within(range)
                .chain(layout.faulted.within(range))
                .next();
            if !known.map_or(Ok(false), |known| uffd.is_registered(known.start))? {
                gone.push(range.clone());
            }
        }
        space.unsettled = None;
        for range in gone {
            self.forget_range(id, &range);
        }
        Ok(())
    }

    pub(super) fn forget_range(&mut self, id: ProcessId, range: &Range<usize>) {
        self.host.spaces[id].layout.unmap(range);
        self.core.hint(id, pages_of(range), Hint::Normal);
        self.core.discard(id, pages_of(range));
    }
}
