//! How the budget is divided.
//!
//! ```text
//! │ mapped                       │ headroom │ inactive │ being written │ read ahead │
//! └────── programs' memory ─────────────────┴──────────── frames ───────────────────┘
//! ```
//! The total is a hard limit. The parts are goals: the room for writing and for reading ahead
//! grows while streams need it, and goes back to the programs when they do not.

use std::ops::RangeInclusive;

use crate::host::{MAX_BATCH_PAGES, MAX_FRAMES};

/// Fewer pages do not repay a take's fixed costs.
const NARROW_BATCH: usize = 64;

pub(super) struct Budget {
    pub total: usize,
    /// Pages in one take, and in one write.
    pub batch: usize,
    /// Streams need wide batches. Without them narrow ones set less memory aside.
    batches: RangeInclusive<usize>,
    /// Inactive pages that are kept for a second chance.
    pub inactive: usize,
    /// The most frames that hold compressed pages, those being written aside.
    pub packs: usize,
    pub write_room: usize,
    pub prefetch_room: usize,
    pub max_write_room: usize,
    /// The limit on the sum of all streams' windows.
    pub max_windows: usize,
    min_prefetch_room: usize,
    /// A fault has waited for writes since the last take.
    pub short_of_write_room: bool,
}

impl Budget {
    /// A disk needs deeper queues than an SSD, to spread each seek over many pages.
    pub fn new(budget: usize, packs: usize, has_disk: bool, readahead: usize) -> Self {
        let packs = packs.min(budget / 4 * 3).min(MAX_FRAMES as usize / 2);
        let total = budget - packs;
        let batch = (total / 128).clamp(4, MAX_BATCH_PAGES);
        let (max_write_room, max_windows) = match has_disk {
            true => ((total / 8).min(8192), (total / 8).min(16384)),
            false => ((total / 12).min(2048), (total / 12).min(8192)),
        };
        let min_prefetch_room = (4 * readahead).max(64).min(total / 8).max(1);
        Self {
            total: budget,
            packs,
            batch,
            batches: if has_disk {
                batch
            } else {
                batch.min(NARROW_BATCH)
            }..=batch,
            inactive: (total / 16).clamp(batch, 1 << 18),
            write_room: 2 * batch,
            prefetch_room: min_prefetch_room,
            max_write_room: max_write_room.max(2 * batch),
            max_windows,
            min_prefetch_room,
            short_of_write_room: false,
        }
    }

    /// Becomes `resized`, but keeps what the demand has taught it, as far as that still fits.
    pub fn resize(&mut self, resized: Self) {
        let prefetch_room = self.prefetch_room * resized.total.min(self.total) / self.total.max(1);
        let batch = (self.batch).clamp(*resized.batches.start(), *resized.batches.end());
        *self = Self {
            batch,
            write_room: self.write_room.clamp(2 * batch, resized.max_write_room),
            prefetch_room: prefetch_room.max(resized.min_prefetch_room),
            short_of_write_room: self.short_of_write_room,
            ..resized
        };
    }

    /// The goal for frames, packs aside.
    pub fn frames(&self) -> usize {
        self.inactive + self.write_room + self.prefetch_room + self.spare()
    }

    /// Pages that reading and mapping ahead leave for faults.
    pub fn spare(&self) -> usize {
        self.batch.div_ceil(8)
    }

    /// Room kept free, so that faults need not wait for a take.
    pub fn headroom(&self) -> usize {
        2 * self.batch
    }

    /// The most pages that may be in memory, when `stuck` of them cannot be taken
    /// and `packs` hold compressed pages.
    ///
    /// A take's pages exist twice for a moment, so one batch is set aside. Stuck pages may push
    /// the pool over its budget, because the other programs must be able to go on.
    pub fn limit(&self, stuck: usize, packs: usize) -> usize {
        let working_room = self.frames() + self.headroom() + self.inactive.min(4096);
        self.total
            .saturating_sub(self.batch)
            .max(stuck + packs.min(self.packs) + working_room)
    }

    pub fn grow_prefetch_room(&mut self, wanted: usize) {
        self.prefetch_room = self.prefetch_room.max(wanted);
    }

    /// A page that no stream awaited has been used, so such pages deserve to be kept longer.
    pub fn reward_reading_around(&mut self) {
        self.grow_prefetch_room((self.prefetch_room + 4).min(self.max_windows / 2));
    }

    pub fn narrowest_batch(&self) -> usize {
        *self.batches.start()
    }

    /// Moves the batch towards the size that these windows call for.
    pub fn fit_batch(&mut self, windows: usize) {
        let wanted = (2 * windows).clamp(*self.batches.start(), *self.batches.end());
        self.batch = wanted.max(self.batch - self.batch / 16);
    }

    /// Follows the demand, once for each take.
    pub fn adapt(&mut self, wanted_prefetch_room: usize) {
        self.write_room = match std::mem::take(&mut self.short_of_write_room) {
            true => (self.write_room + self.batch).min(self.max_write_room),
            false => (self.write_room - self.batch / 4).max(2 * self.batch),
        };
        let shrunk = self.prefetch_room - self.prefetch_room / 8;
        self.prefetch_room = shrunk.max(wanted_prefetch_room).max(self.min_prefetch_room);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(pages: usize) -> Budget {
        Budget::new(pages, 0, false, 8)
    }

    #[test]
    fn resizing_keeps_what_was_learnt_as_far_as_it_fits() {
        let mut budget = of(64_000);
        budget.short_of_write_room = true;
        budget.adapt(4000);
        let learnt = (budget.write_room, budget.prefetch_room);
        budget.resize(of(65_000));
        assert_eq!((budget.write_room, budget.prefetch_room), learnt);
        budget.resize(of(1024));
        assert!(budget.frames() + budget.headroom() < 1024 / 2);
    }
}
