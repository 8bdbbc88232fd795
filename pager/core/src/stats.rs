//! The one definition of the statistics. The summary, `--report`, `replay`, `qosctl` and the
//! metrics all show these fields, and their names are JSON keys that scripts rely on.

use serde::{Deserialize, Serialize};

use crate::device::Tier;

/// Traffic to and from one tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    pub bytes_written: u64,
    pub bytes_read: u64,
    /// Write requests.
    pub writes: u64,
    /// Read requests.
    pub reads: u64,
}

/// Totals that only grow, for a process, a job or a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Faults that waited for a device.
    pub major_faults: u64,
    /// Faults served from memory, first touches included.
    pub minor_faults: u64,
    /// Bytes that left memory, written or not.
    pub evicted_bytes: u64,
    /// Evicted bytes that needed no write because they were zeros, or one value repeated.
    pub zero_bytes: u64,
    /// Evicted bytes that needed no write because a device still held them.
    pub unchanged_bytes: u64,
    /// Evicted bytes that were compressed, at their full size.
    pub compressed_bytes: u64,
    /// What was written of those, at its packed size. Compression saved the difference.
    pub packed_bytes_written: u64,
    /// Bytes read before a fault asked for them.
    pub prefetched_bytes: u64,
    pub ssd: Traffic,
    pub disk: Traffic,
}

/// How long faults took, from the pager's learning of one to its waking the thread.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub count: u64,
    pub sum_seconds: f64,
    pub median_seconds: f64,
    pub p99_seconds: f64,
    pub max_seconds: f64,
    /// Upper bounds in seconds, ascending, each with the number of faults at or under it.
    pub buckets: Vec<(f64, u64)>,
}

/// Memory of paged programs that the pool cannot take from them, at its peak.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Unpaged {
    /// Locked with `mlock`.
    pub locked_bytes: u64,
    /// Pinned by the kernel for I/O, or held by a program that is stopped.
    pub pinned_bytes: u64,
    /// Shared mappings and shared memory.
    pub shared_bytes: u64,
    /// Stacks, and written pages of private file mappings.
    pub stack_and_file_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceState {
    Working,
    /// It, or its file system, has no room for another page.
    Full,
    /// Its last write failed. It is tried again when pages have to leave.
    Failing,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceStats {
    /// Its path: treat it as untrusted text.
    pub name: String,
    pub tier: Tier,
    pub state: DeviceState,
    /// Why it is not working, if there is more to say than its state.
    pub cause: Option<String>,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessStats {
    pub pid: u32,
    pub uid: u32,
    /// The program chose this name: treat it as untrusted text.
    pub name: String,
    /// From 0 to 1, since the process began or since its bound was set.
    pub stall_ratio: f64,
    /// The same over about the last second.
    pub recent_stall_ratio: f64,
    pub bound: Option<f64>,
    /// The pool has done all it can, and the process still stalls more than its bound.
    pub bound_unmet: bool,
    pub resident_bytes: u64,
    pub on_ssd_bytes: u64,
    pub on_disk_bytes: u64,
    #[serde(flatten)]
    pub counters: Counters,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pub pool: String,
    pub policy: String,
    /// Whether the devices' timing is a model's.
    pub emulated: bool,
    /// The model's name, if so.
    pub profile: Option<String>,
    /// The ceiling that the pool was given, or without one the most that it has been allowed.
    pub budget_bytes: u64,
    /// What its cgroup and the machine leave of that now.
    pub present_budget_bytes: u64,
    /// The least that they have left.
    pub least_budget_bytes: u64,
    /// What the kernel dropped from its cgroup's page cache for lack of memory, and read again.
    pub file_reread_bytes: u64,
    /// The most that the budget was lowered by for that reason.
    pub ceded_to_files_bytes: u64,
    pub elapsed_seconds: f64,
    /// From 0 to 1: the share of the time in which some program waited for the pager.
    pub stall_ratio: f64,
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    /// The pager's own peak memory beyond the budget.
    pub bookkeeping_bytes: u64,
    /// Processor time that the pager has used.
    pub pager_cpu_seconds: f64,
    /// The part of that in which it forecast the disk's cost and chose devices, by the clock.
    pub placement_seconds: f64,
    /// The stalling that the disk has caused beyond what the SSD alone would have. Below zero, the
    /// second device has saved time.
    pub disk_cost_seconds: f64,
    /// Bytes that were read from a disk in stretches of 1 MiB or more, without a seek.
    pub disk_sequential_bytes: u64,
    #[serde(flatten)]
    pub counters: Counters,
    pub fault_latency: Latency,
    /// Entry `i` counts the sequences written with 2^i to 2^(i+1) - 1 pages.
    pub sequence_sizes: Vec<u64>,
    pub unpaged: Unpaged,
    /// The bound that programs get when they join.
    pub bound: Option<f64>,
    /// The most bytes a second that may be written to the SSD.
    pub ssd_write_limit: Option<u64>,
    /// That limit has kept pages from the SSD in the last two seconds.
    pub ssd_write_limited: bool,
    /// The writes that the SSD is rated for, if the pool was told.
    pub ssd_rating_bytes: Option<u64>,
    /// Why the pool stopped a program, if it did.
    pub failure: Option<String>,
    pub devices: Vec<DeviceStats>,
    /// The processes that the kernel has killed in the cgroup for lack of memory.
    pub oom_kills: u64,
    /// What filled the limit before the last of those kills.
    pub filled_by: Option<Filling>,
    pub turns: Turns,
    pub processes: Vec<ProcessStats>,
    /// The most that the programs had at once, in memory and in swap.
    pub needed_bytes: u64,
    /// The most of it that was only on the devices, at its full size.
    pub peak_swap_bytes: u64,
    /// Largest first, whether they still run or not.
    pub largest_processes: Vec<LargeProcess>,
    pub runtimes: Vec<RuntimeStats>,
    pub forecast: Option<Forecast>,
    /// How the command ended: with this code, or by this signal.
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    /// Why the command ran without a pool, if it did.
    pub unpaged_because: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LargeProcess {
    pub pid: u32,
    /// The first is the program's name. Treat them as untrusted text.
    pub arguments: Vec<String>,
    /// The most that it had, in memory and in swap.
    pub needed_bytes: u64,
}

/// A runtime that limits its own memory, and that one of the programs used.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RuntimeStats {
    pub name: String,
    /// What its users set that limit with.
    pub setting: String,
    /// Each program that used it had such a setting, or was out of a new default's reach.
    pub keeps_own_limit: bool,
    /// What its default was changed to, if it was.
    pub heap_bytes: Option<u64>,
}

/// How long the same work would take in other amounts of memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forecast {
    /// The sizes are limits of the cgroup. Otherwise they are budgets.
    pub is_for_cgroup: bool,
    /// What this run had.
    pub memory_bytes: u64,
    /// More than this would save less than a tenth of the time.
    pub enough_bytes: u64,
    /// From the least memory to the most.
    pub estimates: Vec<Estimate>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    pub memory_bytes: u64,
    pub seconds: f64,
}

impl Forecast {
    /// `None` for less memory than it covers.
    pub fn seconds_in(&self, memory_bytes: u64) -> Option<f64> {
        let above = (self.estimates).partition_point(|own| own.memory_bytes <= memory_bytes);
        let low = self.estimates.get(above.checked_sub(1)?)?;
        let Some(high) = self.estimates.get(above) else {
            return Some(low.seconds);
        };
        let share = (memory_bytes - low.memory_bytes) as f64
            / (high.memory_bytes - low.memory_bytes) as f64;
        Some(low.seconds + share * (high.seconds - low.seconds))
    }
}

/// How the pool's processes took turns, because they did not fit in memory together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Turns {
    /// How often a process was made to wait.
    pub waits: u64,
    /// The time in which some process was. It counts as stalling.
    pub seconds: f64,
}

/// What counts against a limit on memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filling {
    /// Otherwise the limit is the machine's memory.
    pub is_cgroup: bool,
    pub limit_bytes: u64,
    /// The pool's pages, with those that are locked or pinned.
    pub pool_bytes: u64,
    pub bookkeeping_bytes: u64,
    pub stack_and_file_bytes: u64,
    /// tmpfs files and shared memory.
    pub shared_bytes: u64,
    /// Page tables, kernel stacks, pipes and the like.
    pub kernel_bytes: u64,
    /// Anonymous memory that the pool does not know, such as other processes'.
    pub other_bytes: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.bytes_written += other.bytes_written;
        self.bytes_read += other.bytes_read;
        self.writes += other.writes;
        self.reads += other.reads;
    }
}

impl std::ops::AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.major_faults += other.major_faults;
        self.minor_faults += other.minor_faults;
        self.evicted_bytes += other.evicted_bytes;
        self.zero_bytes += other.zero_bytes;
        self.unchanged_bytes += other.unchanged_bytes;
        self.compressed_bytes += other.compressed_bytes;
        self.packed_bytes_written += other.packed_bytes_written;
        self.prefetched_bytes += other.prefetched_bytes;
        self.ssd += other.ssd;
        self.disk += other.disk;
    }
}

impl Counters {
    /// The share of written bytes that went to the disk, from 0 to 1.
    pub fn share_kept_off_ssd(&self) -> f64 {
        let total = self.ssd.bytes_written + self.disk.bytes_written;
        self.disk.bytes_written as f64 / total.max(1) as f64
    }
}
