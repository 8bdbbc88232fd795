//! Adds what only the runtime knows to the core's statistics.

use std::collections::HashMap;

use hybridswap_core::PAGE_SIZE;
use hybridswap_core::device::Tier;
use hybridswap_core::host::Host;
use hybridswap_core::ids::ProcessId;
use hybridswap_core::stats::{Counters, DeviceStats, Forecast, ProcessStats, Stats, Unpaged};
use hybridswap_linux::process::{self, CpuClock};
use hybridswap_protocol::{JobKey, Progress};

use super::Pager;
use super::latency::seconds;
use super::roster::{Peaks, Program};

impl Peaks {
    fn combine(&mut self, other: Self, with: fn(u64, u64) -> u64) {
        let (ours, theirs) = (&mut self.unpaged, other.unpaged);
        self.resident_bytes = with(self.resident_bytes, other.resident_bytes);
        ours.locked_bytes = with(ours.locked_bytes, theirs.locked_bytes);
        ours.shared_bytes = with(ours.shared_bytes, theirs.shared_bytes);
        ours.stack_and_file_bytes = with(ours.stack_and_file_bytes, theirs.stack_and_file_bytes);
    }
}

impl Pager {
    /// Until the pool engages, the core knows none of a program's pages.
    fn resident_bytes(&self, id: ProcessId) -> u64 {
        match &self.host.spaces[id].agent {
            Some(agent) if !self.watch.is_engaged() => agent.gauge.status.anonymous_bytes,
            _ => self.core.usage(self.host.now(), id).stats.resident_bytes,
        }
    }

    pub(super) fn note_peaks(&mut self) {
        let mut jobs = HashMap::<JobKey, Peaks>::new();
        let (mut pool, mut mapped) = (Peaks::default(), 0);
        for (id, space) in self.host.spaces.iter() {
            mapped += self.mapped_bytes(id);
            let Some(gauge) = space.agent.as_ref().map(|agent| &agent.gauge) else {
                continue;
            };
            let present = Peaks {
                resident_bytes: self.resident_bytes(id),
                unpaged: Unpaged {
                    locked_bytes: gauge.status.locked_bytes.min(gauge.status.anonymous_bytes),
                    shared_bytes: gauge.status.shared_bytes,
                    stack_and_file_bytes: gauge.schedule.stack_and_file_bytes,
                    pinned_bytes: 0,
                },
            };
            pool.combine(present, u64::saturating_add);
            jobs.entry(space.job)
                .or_default()
                .combine(present, u64::saturating_add);
        }
        // Processes that share a page each count it.
        pool.unpaged.shared_bytes = self.sharing.bytes;
        for (key, mut present) in jobs {
            present.unpaged.shared_bytes = present.unpaged.shared_bytes.min(self.sharing.bytes);
            self.roster
                .jobs
                .entry(key)
                .and_modify(|job| job.peaks.combine(present, u64::max));
        }
        if self.watch.is_engaged() {
            // The core's own figure is exact, and counts a frame once however many share it.
            pool.resident_bytes = 0;
        }
        self.watch.unpaged = pool.unpaged;
        self.watch.peaks.combine(pool, u64::max);
        let frames = (self.core.resident_pages() * PAGE_SIZE) as u64 - mapped;
        let own = self.watch.own_status.read().unwrap_or_default();
        let bookkeeping = own.anonymous_bytes.saturating_sub(frames);
        self.watch.present_bookkeeping_bytes = bookkeeping;
        self.watch.bookkeeping_bytes = self.watch.bookkeeping_bytes.max(bookkeeping);
    }

    /// Without the list of processes.
    pub(super) fn pool_stats(&self) -> Stats {
        let mut stats = self.core.stats(self.host.now());
        self.host.describe_devices(&mut stats.devices);
        let storage = self.host.engine.storage();
        for (device, tier) in self.host.tiers().iter().enumerate() {
            let mut probe = Counters::default();
            match tier {
                Tier::Ssd => probe.ssd = storage.probe_traffic(device),
                Tier::Disk => probe.disk = storage.probe_traffic(device),
            }
            stats.counters += probe;
        }
        if !self.watch.is_engaged() {
            let spaces = self.host.spaces.iter();
            stats.resident_bytes = spaces.map(|(id, _)| self.resident_bytes(id)).sum();
        }
        let peaks = self.watch.peaks;
        let cpu_time = CpuClock::of(std::process::id()).and_then(CpuClock::read);
        Stats {
            pool: self.name.clone(),
            emulated: storage.profile().is_some(),
            profile: storage.profile().map(|profile| profile.name().to_owned()),
            peak_resident_bytes: stats
                .peak_resident_bytes
                .max(peaks.resident_bytes)
                .max(stats.resident_bytes),
            bookkeeping_bytes: self.watch.bookkeeping_bytes,
            pager_cpu_seconds: cpu_time.unwrap_or_default().as_secs_f64(),
            fault_latency: self.host.latencies.summary(),
            unpaged: Unpaged {
                // The core cannot tell locked pages from pinned ones.
                pinned_bytes: stats
                    .unpaged
                    .pinned_bytes
                    .saturating_sub(peaks.unpaged.locked_bytes),
                ..peaks.unpaged
            },
            bound: self.roster.bound,
            ssd_rating_bytes: self.ssd_rating_bytes,
            failure: self.ending.failure.clone(),
            forecast: (self.core.forecast(self.host.now())).map(|own| self.in_the_users_terms(own)),
            ..self.demand.pool.describe(self.elastic.describe(stats))
        }
    }

    /// Where a cgroup's limit sets the budget, that limit is what the user can change. All that it
    /// holds beside the pool is taken to stay as large.
    fn in_the_users_terms(&self, mut forecast: Forecast) -> Forecast {
        if let Some(limit) = self.elastic.cgroup_limit_behind(forecast.memory_bytes) {
            let rest = limit.saturating_sub(forecast.memory_bytes);
            forecast.is_for_cgroup = true;
            forecast.memory_bytes += rest;
            forecast.enough_bytes += rest;
            (forecast.estimates.iter_mut()).for_each(|estimate| estimate.memory_bytes += rest);
        }
        forecast
    }

    /// `user` is `None` for those who may see everything.
    pub(super) fn status(&self, user: Option<u32>) -> Stats {
        let mut stats = self.pool_stats();
        if user.is_some() {
            (stats.largest_processes, stats.runtimes) = Default::default();
        }
        Stats {
            bound: user.map_or(stats.bound, |user| self.roster.bound_for(user)),
            failure: stats.failure.clone().filter(|_| user.is_none()),
            processes: self.processes(|program| self.roster.is_visible(program, user)),
            ..stats
        }
    }

    /// Latencies and the pager's own costs are the whole pool's.
    pub(super) fn job_stats(&self, key: JobKey) -> Stats {
        let (now, pool) = (self.host.now(), self.pool_stats());
        let Some(job) = self.roster.jobs.get(&key) else {
            return pool;
        };
        let (mut counters, mut stalled, mut resident_bytes) = (job.counters, job.stalled, 0);
        for id in self.host.spaces.ids_where(|space| space.job == key) {
            let usage = self.core.usage(now, id);
            counters += usage.stats.counters;
            stalled += usage.stalled;
            resident_bytes += self.resident_bytes(id);
        }
        let elapsed = (now - job.started).max(1);
        Stats {
            elapsed_seconds: seconds(elapsed),
            stall_ratio: (stalled as f64 / elapsed as f64).min(1.0),
            resident_bytes,
            peak_resident_bytes: job
                .peaks
                .resident_bytes
                .max(resident_bytes)
                .min(pool.peak_resident_bytes),
            counters,
            unpaged: job.peaks.unpaged,
            bound: job.bound.or(self.roster.bound_for(job.owner)),
            failure: job.failure.clone(),
            processes: self.processes(|program| program.job == key),
            forecast: None,
            ..job.demand.describe(pool)
        }
    }

    /// Of a job, or of the pool.
    pub(super) fn progress(&self, key: Option<JobKey>) -> Progress {
        let now = self.host.now();
        let pool = self.core.stats(now);
        let storage = self.host.engine.storage();
        let free = |(index, device): (usize, &DeviceStats)| {
            let room = storage.room(index).unwrap_or(u64::MAX);
            (device.capacity_bytes.min(room)).saturating_sub(device.used_bytes)
        };
        let stalled_seconds = pool.stall_ratio * pool.elapsed_seconds;
        let mut progress = Progress {
            elapsed_seconds: pool.elapsed_seconds,
            pool_stalled_seconds: stalled_seconds,
            stalled_seconds,
            held_bytes: self.demand.pool.present.bytes(),
            budget_bytes: self.elastic.budget(),
            swap_used_bytes: pool.devices.iter().map(|device| device.used_bytes).sum(),
            swap_free_bytes: pool.devices.iter().enumerate().map(free).sum(),
            binding_write_limit: pool.ssd_write_limit.filter(|_| pool.ssd_write_limited),
        };
        if let Some((&key, job)) = key.and_then(|key| self.roster.jobs.get_key_value(&key)) {
            let ids = self.host.spaces.ids_where(|space| space.job == key);
            let stalls = ids.into_iter().map(|id| self.core.usage(now, id).stalled);
            progress.elapsed_seconds = seconds(now - job.started);
            progress.stalled_seconds = seconds(job.stalled + stalls.sum::<u64>());
            progress.held_bytes = job.demand.present.bytes();
        }
        progress
    }

    fn processes(&self, is_wanted: impl Fn(&Program) -> bool) -> Vec<ProcessStats> {
        let spaces = self.host.spaces.iter();
        let spaces: HashMap<u32, ProcessId> = spaces
            .filter_map(|(id, space)| {
                Some((space.agent.as_ref().filter(|it| it.ward.is_some())?.pid, id))
            })
            .collect();
        let programs = self.roster.programs.iter();
        let programs =
            programs.filter(|(_, program)| is_wanted(program) && !program.process.has_ended());
        let describe = |(&pid, program): (&u32, &Program)| {
            // A program has no space in the middle of an `exec`, or if it cannot be paged.
            let used = spaces.get(&pid).map(|&id| ProcessStats {
                resident_bytes: self.resident_bytes(id),
                ..self.core.usage(self.host.now(), id).stats
            });
            ProcessStats {
                pid,
                uid: program.uid,
                name: process::name(pid),
                bound: program.bound,
                ..used.unwrap_or_default()
            }
        };
        programs.map(describe).collect()
    }
}
