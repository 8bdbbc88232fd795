//! Remembers what filled the limit, since after a kill that memory is gone.

use std::fs::File;
use std::os::unix::fs::FileExt;

use hybridswap_core::Nanos;
use hybridswap_core::stats::{Filling, Stats};

use super::limits::{Limits, Reading};
use super::reserve::Holdings;
use crate::runtime::SECOND;

/// A kill is counted within this time of the fullest moment.
const MEMORY: Nanos = SECOND;

pub struct Witness {
    kills_at_start: u64,
    /// The count at the last kill that was noticed, and the fullest moment before it.
    at_kill: (u64, Option<Filling>),
    fullest: Option<Moment>,
    /// Outlives a pager that is killed.
    pub testament: Option<File>,
}

struct Moment {
    time: Nanos,
    free: u64,
    filling: Filling,
}

impl Witness {
    pub fn new(limits: &Limits) -> Self {
        let kills = limits.kills().unwrap_or(0);
        Self {
            kills_at_start: kills,
            at_kill: (kills, None),
            fullest: None,
            testament: None,
        }
    }

    /// Returns whether this is the fullest moment of late.
    pub fn note(&mut self, time: Nanos, limits: &Limits, seen: &Reading, pool: &Holdings) -> bool {
        let free = seen.free();
        match &self.fullest {
            Some(fullest) if free < fullest.free => {}
            Some(fullest) if time < fullest.time + MEMORY => return false,
            _ => self.at_kill = self.last_kill(limits),
        }
        let pool_bytes = pool.resident.min(seen.anonymous);
        let bookkeeping_bytes = pool.bookkeeping.min(seen.anonymous - pool_bytes);
        let rest = seen.anonymous - pool_bytes - bookkeeping_bytes;
        let filling = Filling {
            pool_bytes,
            bookkeeping_bytes,
            stack_and_file_bytes: pool.stacks.min(rest),
            other_bytes: rest.saturating_sub(pool.stacks),
            ..seen.filling()
        };
        self.fullest = Some(Moment {
            time,
            free,
            filling,
        });
        true
    }

    fn fullest(&self) -> Option<Filling> {
        self.fullest.as_ref().map(|moment| moment.filling)
    }

    fn last_kill(&self, limits: &Limits) -> (u64, Option<Filling>) {
        match limits.kills() {
            Some(kills) if kills > self.at_kill.0 => (kills, self.fullest()),
            _ => self.at_kill,
        }
    }

    /// The kills since the pool started, and what filled the limit before the last.
    pub fn kills(&self, limits: &Limits) -> (u64, Option<Filling>) {
        let (kills, filling) = self.last_kill(limits);
        (kills - self.kills_at_start, filling)
    }

    /// Leaves the statistics that would be true if the kernel killed the pager now.
    pub fn bequeath(&self, stats: impl FnOnce() -> Stats) {
        let Some(file) = &self.testament else { return };
        let stats = Stats {
            filled_by: self.fullest(),
            ..stats()
        };
        // The reader stops at the end of the first value. Without one it only knows less.
        let _ = file.write_all_at(&serde_json::to_vec(&stats).unwrap_or_default(), 0);
    }
}
