//! Keeps the budget within what the cgroups and the machine have room for.

mod cache;
mod limits;
mod pace;
mod reserve;
mod witness;

use std::fs::{self, File};

use hybridswap_core::stats::Stats;
use hybridswap_core::{Nanos, PAGE_SIZE};

use super::{MILLISECOND, MIN_BUDGET_BYTES, Pager, SECOND, pages_in};
use cache::Paging;
pub use limits::{Limits, Reading};
use reserve::{Holdings, Reserve};
use witness::Witness;

const MIB: u64 = 1 << 20;
/// The most that a process is taken to cost outside the budget.
const PROCESS_BYTES: u64 = MIB / 2;
/// A pool that stalls for this share of the time needs memory as much as any.
const NEEDY_STALL: f64 = 0.1;
const NEED_MEMORY: Nanos = SECOND / 2;
/// Its distress grows between these shares, if it has stalled so much lately and for a while.
const DISTRESSING_STALL: [f64; 2] = [0.35, 0.6];
const DISTRESS_MEMORY: Nanos = 2 * SECOND;
/// A dip that is shorter is not reported. There is one whenever a program ends, as its memory
/// leaves the pool before the kernel has freed it.
const SHORTEST_DIP: Nanos = 50 * MILLISECOND;

pub struct Elastic {
    limits: Limits,
    /// One for each level.
    reserves: Vec<Reserve>,
    witness: Witness,
    /// From `--memory`.
    ceiling: Option<u64>,
    /// It cannot be paged, and takes up to three quarters of the ceiling.
    pub shared_bytes: u64,
    /// What the limits allow.
    allowance: u64,
    least_budget: u64,
    /// The start of the present span of [`SHORTEST_DIP`], and the highest budget in it.
    span: (Nanos, u64),
    greatest_budget: u64,
    is_spread: bool,

    read_at: Nanos,
    glanced_at: Nanos,
    /// The readings that an idle pool checks with a glance.
    near: Vec<Reading>,
    /// The least that is free under any limit, and the lowest limit.
    free: u64,
    lowest_limit: u64,
    /// What is free changed between the last two readings.
    is_changing: bool,
    /// The least that the pool has held since the last reading.
    smallest_size: u64,
    stalled_seconds: f64,
    recent_stall: f64,
    lasting_stall: f64,
}

/// What is left of a quantity that fades with this time constant.
fn fade(elapsed: Nanos, constant: Nanos) -> f64 {
    (-(elapsed as f64) / constant as f64).exp()
}

#[expect(clippy::cast_possible_truncation, reason = "the factors are small")]
fn scale(bytes: u64, factor: f64) -> u64 {
    (bytes as f64 * factor) as u64
}

/// What a reading may be off by.
fn noise(reading: &Reading) -> u64 {
    reserve::least(reading.limit) / 16
}

impl Elastic {
    pub fn new(ceiling: Option<u64>) -> Self {
        let limits = Limits::of_this_process();
        let mut elastic = Self {
            witness: Witness::new(&limits),
            limits,
            reserves: Vec::new(),
            ceiling,
            shared_bytes: 0,
            allowance: u64::MAX,
            least_budget: u64::MAX,
            span: (0, u64::MAX),
            greatest_budget: 0,
            is_spread: false,
            read_at: 0,
            glanced_at: 0,
            near: Vec::new(),
            free: u64::MAX,
            lowest_limit: u64::MAX,
            is_changing: false,
            smallest_size: 0,
            stalled_seconds: 0.0,
            recent_stall: NEEDY_STALL,
            lasting_stall: 0.0,
        };
        let (need, nothing) = (1.0, Holdings::default());
        elastic.read(0, &Holdings { need, ..nothing });
        elastic
    }

    pub fn budget(&self) -> u64 {
        let allowance = self.allowance.max(MIN_BUDGET_BYTES);
        let rest = |all: u64| (all - self.shared_bytes.min(all / 4 * 3)).max(MIN_BUDGET_BYTES);
        allowance.min(self.ceiling.map_or(u64::MAX, rest))
    }

    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    /// The cgroup's limit that makes the budget this low, unless the ceiling or the machine does.
    pub fn cgroup_limit_behind(&self, budget: u64) -> Option<u64> {
        let is_ceiling = self.ceiling.is_some_and(|own| budget > own / 20 * 19);
        (self.reserves.len() > 1 && !is_ceiling).then_some(self.lowest_limit)
    }

    pub fn set_ceiling(&mut self, bytes: u64) {
        self.ceiling = Some(bytes);
        self.least_budget = u64::MAX;
    }

    pub fn note_newcomer(&mut self, pid: u32) {
        let cgroups = |process: &str| fs::read(format!("/proc/{process}/cgroup")).ok();
        if self.reserves.len() > 1 && !self.is_spread {
            let theirs = cgroups(&pid.to_string());
            self.is_spread = theirs.is_some() && theirs != cgroups("self");
        }
    }

    /// Adds the budget, and what the kernel has killed.
    pub fn describe(&self, stats: Stats) -> Stats {
        let budget_bytes = self.ceiling.unwrap_or(self.greatest_budget);
        let (oom_kills, filled_by) = self.witness.kills(&self.limits);
        let shares = || self.reserves.iter().map(|reserve| &reserve.cache);
        Stats {
            budget_bytes,
            file_reread_bytes: shares().map(|own| own.reread_bytes).max().unwrap_or(0),
            ceded_to_files_bytes: shares().map(|own| own.most_ceded).max().unwrap_or(0),
            present_budget_bytes: self.budget(),
            least_budget_bytes: self.least_budget.min(budget_bytes),
            oom_kills,
            filled_by,
            ..stats
        }
    }

    /// Returns whether a limit is nearly full, and fuller than it has been of late.
    fn read(&mut self, now: Nanos, pool: &Holdings) -> bool {
        let elapsed = now - std::mem::replace(&mut self.read_at, now);
        self.glanced_at = now;
        // Without a descriptor to spare, the last reading is the best that there is.
        let readings = self.limits.read().unwrap_or_default();
        let Some(fullest) = readings.iter().min_by_key(|reading| reading.free()) else {
            return false;
        };
        let mut allowance = u64::MAX;
        self.lowest_limit = u64::MAX;
        for reading in &readings {
            let levels = self.reserves.len().max(reading.level + 1);
            self.reserves.resize(levels, Reserve::default());
            let reserve = &mut self.reserves[reading.level];
            allowance = allowance.min(reserve.allowance(elapsed, reading, pool));
            self.lowest_limit = self.lowest_limit.min(reading.limit);
        }
        // Each fall stalls the programs, so the budget does not rise with the readings' noise.
        let noise = noise(fullest);
        self.allowance = (self.allowance).clamp(allowance.saturating_sub(noise), allowance);
        self.greatest_budget = self.greatest_budget.max(self.budget());
        self.is_changing = self.free.abs_diff(fullest.free()) > noise;
        self.free = fullest.free();
        self.near = readings.iter().copied().filter(pace::is_near).collect();
        self.witness.note(now, &self.limits, fullest, pool)
            && self.free < 3 * reserve::least(fullest.limit)
    }

    fn note_dip(&mut self, now: Nanos) {
        let (budget, (start, highest)) = (self.budget(), self.span);
        self.span.1 = highest.max(budget);
        if now >= start + SHORTEST_DIP {
            self.least_budget = self.least_budget.min(self.span.1);
            self.span = (now, budget);
        }
    }

    fn learn_need(&mut self, now: Nanos, stats: &Stats) -> f64 {
        let (elapsed, stalled) = (
            now - self.read_at,
            stats.stall_ratio * stats.elapsed_seconds,
        );
        let lately = stalled - std::mem::replace(&mut self.stalled_seconds, stalled);
        let ratio = lately * SECOND as f64 / elapsed.max(1) as f64;
        self.recent_stall = ratio + (self.recent_stall - ratio) * fade(elapsed, NEED_MEMORY);
        self.lasting_stall = ratio + (self.lasting_stall - ratio) * fade(elapsed, DISTRESS_MEMORY);
        (self.recent_stall / NEEDY_STALL).clamp(0.0, 1.0)
    }

    fn distress(&self) -> f64 {
        let [low, high] = DISTRESSING_STALL;
        ((self.recent_stall.min(self.lasting_stall) - low) / (high - low)).clamp(0.0, 1.0)
    }
}

impl Pager {
    /// Has the pager keep its statistics in `file` whenever a limit is nearly full.
    pub fn leave_testament_in(&mut self, file: File) {
        self.elastic.witness.testament = Some(file);
        self.elastic.witness.bequeath(|| self.pool_stats());
    }

    pub(super) fn apply_budget(&mut self) {
        let budget = self.elastic.budget() + self.releases.extra_bytes;
        self.core.set_budget(pages_in(budget));
        self.expect_growth(0);
    }

    fn held_bytes(&self) -> u64 {
        match self.watch.is_engaged() {
            true => (self.core.resident_pages() * PAGE_SIZE) as u64,
            false => self.watch.anonymous_bytes,
        }
    }

    fn holdings(&mut self, now: Nanos) -> Holdings {
        let (unpaged, stats) = (self.watch.unpaged, self.core.stats(now));
        Holdings {
            resident: self.held_bytes(),
            bookkeeping: self.watch.present_bookkeeping_bytes,
            stacks: unpaged.stack_and_file_bytes,
            shared: unpaged.shared_bytes,
            processes: self.roster.programs.len() as u64,
            is_spread: self.elastic.is_spread,
            paging: Paging::of_pool(&stats.counters),
            need: match self.elastic.learn_need(now, &stats) {
                need if self.watch.is_engaged() || self.watch.is_dozing() => need,
                // It cannot stall yet.
                _ => 1.0,
            },
            distress: self.elastic.distress(),
        }
    }
}
