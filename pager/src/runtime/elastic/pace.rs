//! When the limits are read.
//!
//! The kernel gives no warning that an unprivileged process could get in time, so the limits are
//! read: whenever the pool has grown by a step, and before others could use up what is free.

use std::ops::RangeInclusive;

use hybridswap_core::{Nanos, PAGE_SIZE};

use super::{Elastic, MIB, PROCESS_BYTES, Reading, noise};
use crate::runtime::{MILLISECOND, MIN_BUDGET_BYTES, Pager, SECOND};

/// The pool grows by at most this part of a limit between two readings.
const STEPS: u64 = 64;
/// The fastest that memory is expected to fill.
const BYTES_PER_NANOSECOND: u64 = 4;
/// Where all has been quiet, it is expected to begin at 500 MB/s at most.
const QUIET_NANOSECONDS_PER_BYTE: u64 = 2;
const RUNNING_INTERVALS: RangeInclusive<Nanos> = 4 * MILLISECOND..=100 * MILLISECOND;
const QUIET_INTERVALS: RangeInclusive<Nanos> = 20 * MILLISECOND..=SECOND;
const NEGLIGIBLE_BYTES: u64 = 32 * MIB;

fn within(interval: Nanos, bounds: RangeInclusive<Nanos>) -> Nanos {
    interval.clamp(*bounds.start(), *bounds.end())
}

/// Whether the limit could fill between two readings of an idle pool.
pub fn is_near(reading: &Reading) -> bool {
    reading.free() * QUIET_NANOSECONDS_PER_BYTE < *QUIET_INTERVALS.end()
}

impl Elastic {
    /// Whether a glance shows that the last reading still holds.
    fn is_unchanged(&mut self, now: Nanos) -> bool {
        self.glanced_at = now;
        let holds = |reading: &Reading| {
            let (before, present) = (
                reading.anonymous + reading.shared,
                self.limits.glance(reading.level),
            );
            present.is_ok_and(|present| present.abs_diff(before) <= noise(reading))
        };
        !self.is_changing
            && now < self.read_at + QUIET_INTERVALS.end()
            && self.near.iter().all(holds)
    }
}

impl Pager {
    /// Returns when to call again.
    pub(in crate::runtime) fn follow_limits(&mut self, now: Nanos) -> Option<Nanos> {
        let size = (self.core.resident_pages() * PAGE_SIZE) as u64
            + self.roster.programs.len() as u64 * PROCESS_BYTES;
        let elastic = &mut self.elastic;
        elastic.smallest_size = elastic.smallest_size.min(size);
        let has_grown = size - elastic.smallest_size >= elastic.lowest_limit / STEPS;
        let due = self.next_reading();
        if !has_grown && due.is_none_or(|due| due > now) {
            return due;
        }
        if !has_grown && self.watch.is_dozing() && self.elastic.is_unchanged(now) {
            return self.next_reading();
        }
        let was_engaged = self.watch.is_engaged();
        let pool = self.holdings(now);
        self.elastic.smallest_size = size;
        if self.elastic.read(now, &pool) {
            self.elastic.witness.bequeath(|| self.pool_stats());
        }
        self.elastic.note_dip(now);
        self.apply_budget();
        // The change may be a program's own, in a system call that holds its alarm back.
        let is_suspect = self.watch.is_dozing() && self.elastic.is_changing;
        if is_suspect || self.watch.is_engaged() != was_engaged {
            self.watch.look_at_once();
            return Some(now);
        }
        self.next_reading()
    }

    /// Whether the pool holds too little to matter to anyone. If it is idle too, it never wakes.
    pub(in crate::runtime) fn is_negligible(&self) -> bool {
        self.held_bytes() <= NEGLIGIBLE_BYTES.min(self.elastic.free / STEPS)
    }

    fn next_reading(&self) -> Option<Nanos> {
        let elastic = &self.elastic;
        if !self.watch.is_dozing() {
            // Until the pool engages, nothing counts the steps of its own growth.
            let unseen = match self.watch.is_engaged() {
                true => elastic.free,
                false => elastic.free.min(elastic.lowest_limit / STEPS),
            };
            return Some(
                elastic.read_at + within(unseen / BYTES_PER_NANOSECOND, RUNNING_INTERVALS),
            );
        }
        let interval = match elastic.is_changing {
            _ if self.held_bytes() <= MIN_BUDGET_BYTES => *QUIET_INTERVALS.end(),
            true => (elastic.free / BYTES_PER_NANOSECOND)
                .max(*RUNNING_INTERVALS.start())
                .min(*QUIET_INTERVALS.end()),
            false => within(
                elastic.free.saturating_mul(QUIET_NANOSECONDS_PER_BYTE),
                QUIET_INTERVALS,
            ),
        };
        (!self.is_negligible()).then_some(elastic.glanced_at + interval)
    }
}
