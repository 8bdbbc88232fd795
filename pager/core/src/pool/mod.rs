//! A pool: one budget, one fault clock and one set of devices, shared by many processes.
//!
//! Events only change state. [`Pool::advance`] then serves the faults that wait, and keeps the
//! two pipelines moving: take, evict and write on the way out; read and map on the way in.

mod bounds;
mod budget;
mod compress;
mod delivery;
mod disk_reads;
mod evict;
mod faults;
mod hints;
mod invariants;
mod io;
mod journal;
mod mapping;
mod migration;
mod prefetch;
mod readahead;
mod spaces;
mod take;
mod usage;
mod windows;
mod write;

use std::collections::BTreeMap;

use crate::average::MovingAverage;
use crate::device::{DeviceSpec, Tier};
use crate::frames::Frames;
use crate::host::{Failure, Host};
use crate::ids::{IoId, ProcessId};
use crate::packs::Packs;
use crate::pages::{Census, Flags, PageId, Pages, State, Tick};
use crate::policy::{Policy, PolicyKind, Tuning};
use crate::process::Processes;
use crate::process::stall::StallClock;
use crate::queue::Queue;
use crate::stats::Counters;
use crate::swap::{Slot, Swap, WriteLimit};
use crate::{Nanos, SECOND};
use budget::Budget;
pub use hints::Hint;
pub use usage::Usage;

/// How soon a mapping or a take is tried again when the address space was busy.
const RETRY: Nanos = 100_000;

#[derive(Clone, Debug)]
pub struct Config {
    pub budget_pages: usize,
    pub policy: PolicyKind,
    pub tuning: Tuning,
    /// The size of the cluster that the baselines read around a fault.
    pub readahead_pages: u32,
    pub devices: Vec<DeviceSpec>,
    /// The part of the budget that may hold compressed pages, up to three quarters of it.
    pub compress_pages: usize,
    /// Bytes a second, beyond a first 8 MiB.
    pub ssd_write_limit: Option<u64>,
    /// Find sequences even under a policy that ignores them, to measure what that costs.
    pub always_find_sequences: bool,
}

impl Config {
    pub fn new(budget_pages: usize, devices: Vec<DeviceSpec>) -> Self {
        Self {
            budget_pages,
            policy: PolicyKind::default(),
            tuning: Tuning::default(),
            readahead_pages: 8,
            devices,
            compress_pages: 0,
            ssd_write_limit: None,
            always_find_sequences: false,
        }
    }

    fn has(&self, tier: Tier) -> bool {
        let mut devices = self.devices.iter();
        devices.any(|device| device.tier == tier && device.capacity_pages > 0)
    }

    fn budget(&self) -> Budget {
        let has_disk = self.has(Tier::Disk);
        Budget::new(
            self.budget_pages,
            self.compress_pages,
            has_disk,
            self.readahead_pages as usize,
        )
    }
}

pub struct Pool {
    config: Config,
    policy: Box<dyn Policy>,
    /// Places each sequence too, and is ignored.
    shadow_policy: Option<Box<dyn Policy>>,
    budget: Budget,

    pages: Pages,
    processes: Processes,
    census: Census,
    frames: Frames,
    packs: Packs,
    swap: Swap,
    migration: migration::Migration,
    write_limit: WriteLimit,
    inactive: Queue,
    prefetched: Queue,
    /// When it was last searched for pages that no stream awaits.
    swept_at: Tick,

    clock: Tick,
    /// The ticks that a page stays in memory.
    lifetime: MovingAverage,
    /// The turnover of the process that last gave pages.
    turnover: f64,
    /// That process, and how many more it gives in a row, so that its runs on a disk are long.
    turn: (ProcessId, usize),
    /// The process that gave the last sequence.
    last_evicted: ProcessId,

    waiters: Vec<faults::Waiter>,
    /// Streams that have something to read or to map.
    busy_streams: Vec<prefetch::StreamId>,
    requests: BTreeMap<IoId, io::Request>,
    next_request: u64,
    /// Processes that have failed, and of which the host has not been told.
    failing: Vec<ProcessId>,
    /// Some mapped pages may have slots, which a full pool can take back.
    keeps_clean_copies: bool,
    round: Round,

    stall: StallClock,
    /// Of the processes that have gone.
    departed: Counters,
    peak_resident: usize,
    peak_stuck: usize,
    sequence_sizes: Vec<u64>,
    journal: Option<journal::Journal>,
}

/// What holds for one call of [`Pool::advance`].
#[derive(Default)]
struct Round {
    now: Nanos,
    /// The most pages that may be in memory.
    limit: usize,
    /// Pages that forks are about to add.
    forking: usize,
    /// Pages of takes that are likely to be answered.
    taking: usize,
    /// A fault is waiting for memory.
    starving: bool,
    /// Why pages that have to be written cannot be.
    obstruction: Option<write::Obstruction>,
    next_call: Option<Nanos>,
}

impl Round {
    fn call_again_at(&mut self, time: Nanos) {
        self.next_call = Some(self.next_call.map_or(time, |next| next.min(time)));
    }

    fn call_again(&mut self) {
        self.call_again_at(self.now);
    }
}

impl Pool {
    /// Its time starts at zero.
    pub fn new(config: Config) -> Self {
        let shadow = config.always_find_sequences.then_some(PolicyKind::Hybrid);
        let policy = config.policy.build(config.tuning);
        Self {
            migration: migration::Migration::new(&config, policy.keeping()),
            policy,
            shadow_policy: shadow.map(|kind| kind.build(config.tuning)),
            budget: config.budget(),
            pages: Pages::default(),
            processes: Processes::default(),
            census: Census::default(),
            frames: Frames::default(),
            packs: Packs::default(),
            swap: Swap::new(&config.devices),
            write_limit: WriteLimit::new(config.ssd_write_limit),
            inactive: Queue::default(),
            prefetched: Queue::default(),
            swept_at: Tick::default(),
            clock: Tick::default(),
            lifetime: MovingAverage::PAPER,
            turnover: 0.0,
            turn: (ProcessId(0), 0),
            last_evicted: ProcessId(0),
            waiters: Vec::new(),
            busy_streams: Vec::new(),
            requests: BTreeMap::new(),
            next_request: 0,
            failing: Vec::new(),
            keeps_clean_copies: false,
            round: Round::default(),
            stall: StallClock::default(),
            departed: Counters::default(),
            peak_resident: 0,
            peak_stuck: 0,
            sequence_sizes: Vec::new(),
            journal: None,
            config,
        }
    }

    /// A smaller budget is reached as fast as the devices allow. It may change at every round.
    pub fn set_budget(&mut self, pages: usize) {
        self.config.budget_pages = pages;
        self.budget.resize(self.config.budget());
    }

    /// The pages that count against the budget now.
    pub fn resident_pages(&self) -> usize {
        self.resident()
    }

    pub fn set_ssd_write_limit(&mut self, now: Nanos, bytes_per_second: Option<u64>) {
        self.write_limit.refill(now);
        self.write_limit.bytes_per_second = bytes_per_second;
    }

    /// Does a bounded amount of work. Returns when to call again even without an event: at once
    /// if that time has come, and never if the pool is idle.
    pub fn advance(&mut self, host: &mut impl Host) -> Option<Nanos> {
        self.begin_round(host.now());
        self.serve_faults(host);
        host.flush();
        self.control_bounds(host);
        // The process can work on a take while this thread maps and writes.
        self.take_pages(host);
        self.run_streams(host);
        self.fetch_needed(host);
        self.evict_pages(host);
        self.migrate(host);
        self.release_frames(host);
        if self.processes.values().next().is_none() {
            self.swap.trim_empty_devices(host);
        }
        if self.waiters.is_empty() && self.swap.trim(host) {
            self.round.call_again_at(self.round.now + SECOND / 1000);
        }
        for process in std::mem::take(&mut self.failing) {
            if let Some(failure) = self.processes[process].failure {
                host.stop(process, failure);
            }
        }
        self.note_peak();
        self.round.next_call
    }

    fn begin_round(&mut self, now: Nanos) {
        self.round = Round {
            now,
            ..Round::default()
        };
        let mut stuck = 0;
        for process in self.processes.values() {
            let forking = usize::from(process.expects_fork) * process.census.mapped();
            self.round.forking += forking;
            self.round.taking += take::expected_pages(process, now);
            if take::is_stuck(process, now) {
                stuck += process.census.mapped();
            } else {
                stuck += process.census[State::Pinned];
            }
        }
        self.round.limit = self.budget.limit(stuck, self.packs.len());
        self.write_limit.refill(now);
        self.swap.begin_round(now, !self.waiters.is_empty());
        self.peak_stuck = self.peak_stuck.max(self.census[State::Pinned]);
    }

    #[inline]
    fn resident(&self) -> usize {
        self.census.mapped() + self.frames.backed()
    }

    /// How many more pages fit in memory.
    #[inline]
    fn room(&self) -> usize {
        self.round.limit.saturating_sub(self.resident())
    }

    /// How many more frames can be had.
    #[inline]
    fn frame_room(&self) -> usize {
        self.frames.idle() + self.room()
    }

    #[inline]
    fn frame_goal(&self) -> usize {
        self.budget.frames() + self.packs.waiting()
    }

    fn note_peak(&mut self) {
        self.peak_resident = self.peak_resident.max(self.resident());
    }

    fn release_frames(&mut self, host: &mut impl Host) {
        // Slack keeps a frame from being released and faulted in again at every turn.
        let slack = if self.round.starving {
            0
        } else {
            self.budget.batch / 2
        };
        let surplus = self.frames.backed().saturating_sub(self.frame_goal());
        let count = match surplus > slack {
            _ if self.processes.values().next().is_none() => self.frames.idle(),
            true => surplus,
            // With nothing under way that would make room, idle frames are all there is.
            false if self.round.starving && self.is_at_rest() => self.budget.spare(),
            false => 0,
        };
        if count.min(self.frames.idle()) > 0 {
            self.frames.release(host, count);
            self.round.call_again();
        }
    }

    fn is_at_rest(&self) -> bool {
        self.requests.is_empty()
            && self.migration.is_idle()
            && self.round.taking == 0
            && self.round.next_call.is_none()
    }

    /// The one place where a page changes state, so that queues, counts and frames stay true.
    fn set_state(&mut self, id: PageId, to: State) {
        let process = &mut self.processes[self.pages.process(id)];
        let page = &mut self.pages[id];
        let from = std::mem::replace(&mut page.state, to);
        let (frame, position) = (page.frame, page.position);
        self.census.change(from, to);
        process.census.change(from, to);
        if from.holds_frame() && !to.holds_frame() {
            self.frames.free(frame);
        }
        let tier = self.swap.tier(page.slot).map_or(0, |tier| tier as usize);
        match from {
            State::Young => process.young.remove(&self.pages, id),
            State::Old => process.old.remove(&self.pages, id),
            State::Pinned => process.pinned.remove(&self.pages, id),
            State::Inactive => self.inactive.remove(&self.pages, id),
            State::Prefetched => self.prefetched.remove(&self.pages, id),
            State::Out => process.out[tier] -= 1,
            State::Packed => self.packs.leave(frame, position),
            _ => {}
        }
        match to {
            State::Young => process.young.push(&mut self.pages, id),
            State::Old => process.old.push(&mut self.pages, id),
            State::Pinned => process.pinned.push(&mut self.pages, id),
            State::Inactive => self.inactive.push(&mut self.pages, id),
            State::Prefetched => self.prefetched.push(&mut self.pages, id),
            State::Packed => self.packs.join(frame, id, position),
            State::Out => {
                process.out[tier] += 1;
                self.pages[id].position = process.loops.evictions;
            }
            _ => {}
        }
    }

    /// Forgets the copy on a device of a page that is not out.
    fn free_slot(&mut self, id: PageId) {
        let slot = std::mem::replace(&mut self.pages[id].slot, Slot::NONE);
        self.pages[id].flags.remove(Flags::SLOT_IS_PACK);
        if slot != Slot::NONE {
            self.swap.free(slot);
        }
        self.free_home(id);
    }

    fn fail(&mut self, process: ProcessId, failure: Failure) {
        if self.processes[process].failure.is_none() {
            self.processes[process].failure = Some(failure);
            self.failing.push(process);
        }
    }
}
