//! What the pool reports: its part of the statistics, and its journal.

use super::Pool;
use crate::device::Tier;
use crate::ids::ProcessId;
use crate::journal::Entry;
use crate::memory::State;
use crate::paging::Journal;
use crate::stall::Reading;
use crate::stats::{Forecast, ProcessStats, Stats, Unpaged};
use crate::{Nanos, SECOND, bytes};

/// What one process has used.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// Without its pid, user and name, which the core does not know.
    pub stats: ProcessStats,
    pub stalled: Nanos,
    pub lifetime: Nanos,
}

impl Pool {
    /// The pages that count against the budget now.
    pub fn resident_pages(&self) -> usize {
        self.parts.store.resident()
    }

    /// The bytes that all processes have anywhere.
    pub fn total_footprint(&self) -> u64 {
        bytes(self.parts.store.census().total())
    }

    /// The bytes that a process has anywhere, and those of them that are only on a device. A page
    /// that several share counts for one.
    pub fn footprint(&self, process: ProcessId) -> (u64, u64) {
        let census = self.parts.store.space(process).census();
        (bytes(census.total()), bytes(census[State::Out]))
    }

    pub fn usage(&self, now: Nanos, process: ProcessId) -> Usage {
        let parts = &self.parts;
        let (account, space) = (parts.accounts.of(process), parts.store.space(process));
        let bound = parts.bounds.of(process);
        let stats = ProcessStats {
            stall_ratio: account.stall_ratio(now),
            recent_stall_ratio: account.recent_stall_ratio(now),
            bound: bound.map(|own| own.bound()),
            bound_unmet: bound.is_some_and(|own| {
                own.is_unmet() || (own.is_behind() && parts.write_limit.is_binding(now))
            }),
            resident_bytes: bytes(self.mapped_pages(process) + space.census().with_frames()),
            on_ssd_bytes: bytes(space.out_on(Tier::Ssd)),
            on_disk_bytes: bytes(space.out_on(Tier::Disk)),
            counters: *account.counters(),
            ..ProcessStats::default()
        };
        Usage {
            stats,
            stalled: account.stall(now).stalled,
            lifetime: account.age(now),
        }
    }

    /// The pool's figures. Names, latencies and the list of processes are the driver's to add.
    pub fn stats(&self, now: Nanos) -> Stats {
        let parts = &self.parts;
        Stats {
            policy: self.config.policy.name().to_owned(),
            budget_bytes: bytes(parts.budget.total()),
            elapsed_seconds: now as f64 / SECOND as f64,
            stall_ratio: parts
                .accounts
                .pool_stall(now)
                .ratio_since(Reading::default()),
            resident_bytes: bytes(parts.store.resident()),
            peak_resident_bytes: bytes(self.peak_resident),
            placement_seconds: parts.placer.busy as f64 / SECOND as f64,
            disk_cost_seconds: parts.allowance.cost() / SECOND as f64,
            disk_sequential_bytes: bytes(parts.store.swap().read_in_long_stretches(Tier::Disk)),
            counters: parts.accounts.total(),
            ssd_write_limit: parts.write_limit.bytes_per_second(),
            ssd_write_limited: parts.write_limit.is_binding(now),
            turns: parts.load.turns(),
            sequence_sizes: self.evictor.write_sizes().to_vec(),
            devices: parts.store.swap().stats(),
            unpaged: Unpaged {
                pinned_bytes: bytes(self.peak_pinned),
                ..Unpaged::default()
            },
            ..Stats::default()
        }
    }

    /// How long the programs would have taken so far in other budgets, once pages have left.
    /// Processes that wait for their turn stall without a fault's being to blame, so a pool in which
    /// they often do has no forecast.
    pub fn forecast(&self, now: Nanos) -> Option<Forecast> {
        let accounts = &self.parts.accounts;
        let has_swapped = accounts.total().evicted_bytes > 0;
        let took_turns = self.parts.load.turns().seconds > 0.3 * now as f64 / SECOND as f64;
        (has_swapped && !took_turns)
            .then(|| self.parts.forecaster.forecast(accounts.pool_stall(now)))?
    }

    /// From now on entries pile up until they are drained. With `false`, none are kept.
    pub fn keep_journal(&mut self, keep: bool) {
        self.parts.journal = Journal::new(keep);
    }

    pub fn drain_journal(&mut self) -> impl Iterator<Item = Entry> {
        self.parts.journal.drain()
    }
}
