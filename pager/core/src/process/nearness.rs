//! Whether a fault is worth reading around: are the slots near one needed soon after it?

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use crate::swap::Slot;

/// A neighbour is looked for among this many of a process's latest major faults.
const RECENT_FAULTS: usize = 16;
const REMEMBERED_FAULTS: f64 = 32.0;

#[derive(Default)]
pub(crate) struct Nearness {
    /// Slots around the latest faults.
    recent: VecDeque<RangeInclusive<Slot>>,
    /// The share of faults that were followed by one nearby.
    followed: f64,
}

impl Nearness {
    pub fn is_near_recent(&self, slot: Slot) -> bool {
        self.recent.iter().any(|near| near.contains(&slot))
    }

    /// How likely even a fault far from all others is to be followed by a neighbour.
    pub fn chance(&self) -> f64 {
        self.followed
    }

    /// A major fault on `slot`, with the slots that count as near it from now on.
    pub fn note_fault(&mut self, slot: Slot, around: RangeInclusive<Slot>) {
        match self.is_near_recent(slot) {
            true => self.note_hit(),
            false => self.followed -= self.followed / REMEMBERED_FAULTS,
        }
        self.recent.truncate(RECENT_FAULTS - 1);
        self.recent.push_front(around);
    }

    /// A fault found a page that was read around another.
    pub fn note_hit(&mut self) {
        self.followed = (self.followed + 1.0 / REMEMBERED_FAULTS).min(1.0);
    }
}
