//! What a job or a pool has needed: its peak of memory and swap together, its largest processes,
//! and the runtimes in them.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;

use hybridswap_core::Nanos;
use hybridswap_core::host::Host;
use hybridswap_core::ids::ProcessId;
use hybridswap_core::stats::{LargeProcess, RuntimeStats, Stats};
use hybridswap_protocol::JobKey;

use super::{MILLISECOND, Pager};
use crate::heaps::{self, Runtime};

const MOST_PROCESSES: usize = 5;
const ARGUMENT_BYTES: u64 = 4096;
/// Of a process's mappings or variables. Reading more would hold up faults.
const LIST_BYTES: u64 = 256 << 10;
/// A process is searched for runtimes at this size, and whenever it has doubled.
const FIRST_SEARCH_BYTES: u64 = 8 << 20;
/// The programs count as growing for this long after a new peak.
const GROWTH: Nanos = 200 * MILLISECOND;
/// Growth by this much, and by this fraction, is looked at whatever the time.
const LEAST_STEP_BYTES: u64 = 1 << 20;
const STEP_FRACTION: u64 = 64;
/// Walking page tables may take this fraction of the time.
const WALKING_FRACTION: u64 = 100;

#[derive(Default)]
pub struct Demand {
    pub present: Sum,
    needed_bytes: u64,
    peak_swap_bytes: u64,
    /// Each with the token of the program that the process was running. Largest first.
    largest: Vec<(u64, LargeProcess)>,
    runtimes: Vec<RuntimeStats>,
}

#[derive(Default)]
pub struct Survey {
    pub pool: Demand,
    growing_until: Nanos,
    next_walk: Nanos,
    /// The least that the core has held since the last look.
    low_water_bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Sum {
    private_bytes: u64,
    swap_bytes: u64,
    /// The most that one process has. Processes are taken to share it.
    shared_bytes: u64,
}

/// One process at one look.
struct Sighting {
    id: ProcessId,
    job: JobKey,
    pid: u32,
    /// The same for the processes that one program has forked.
    image: u64,
    own_bytes: u64,
    /// What it adds to its job, which is less if it shares pages with its relatives.
    part: Sum,
}

impl Sum {
    pub fn bytes(self) -> u64 {
        self.private_bytes + self.shared_bytes
    }

    fn add(&mut self, other: Self) {
        self.private_bytes += other.private_bytes;
        self.swap_bytes += other.swap_bytes;
        self.shared_bytes = self.shared_bytes.max(other.shared_bytes);
    }
}

impl Demand {
    pub fn describe(&self, stats: Stats) -> Stats {
        Stats {
            needed_bytes: self.needed_bytes,
            peak_swap_bytes: self.peak_swap_bytes,
            largest_processes: self.largest.iter().map(|(_, own)| own.clone()).collect(),
            runtimes: self.runtimes.clone(),
            ..stats
        }
    }

    fn note(&mut self, seen: &Sighting, runtimes: &[RuntimeStats]) {
        self.present.add(seen.part);
        self.needed_bytes = self.needed_bytes.max(self.present.bytes());
        self.peak_swap_bytes = self.peak_swap_bytes.max(self.present.swap_bytes);
        self.rank(seen);
        for found in runtimes {
            match self.runtimes.iter_mut().find(|own| own.name == found.name) {
                Some(own) => own.keeps_own_limit &= found.keeps_own_limit,
                None => self.runtimes.push(found.clone()),
            }
        }
    }

    fn rank(&mut self, seen: &Sighting) {
        let needed_bytes = seen.own_bytes + seen.part.shared_bytes;
        let last = self.largest.get(MOST_PROCESSES - 1);
        if needed_bytes <= last.map_or(0, |(_, own)| own.needed_bytes) {
            return;
        }
        let mut known = self.largest.iter_mut();
        match known.find(|(image, own)| (*image, own.pid) == (seen.image, seen.pid)) {
            Some((_, own)) => own.needed_bytes = own.needed_bytes.max(needed_bytes),
            None => {
                let process = LargeProcess {
                    pid: seen.pid,
                    arguments: arguments(seen.pid),
                    needed_bytes,
                };
                // One that is ending has none.
                if !process.arguments.is_empty() {
                    self.largest.push((seen.image, process));
                }
            }
        }
        self.largest
            .sort_by_key(|(_, own)| Reverse(own.needed_bytes));
        self.largest.truncate(MOST_PROCESSES);
    }
}

impl Pager {
    /// A program that mostly stalls can come and go while the watch dozes, so growth is a reason
    /// to look too.
    pub(super) fn note_growth(&mut self, now: Nanos) {
        let held = self.core.total_footprint();
        let low = held.min(self.demand.low_water_bytes);
        self.demand.low_water_bytes = low;
        if held - low >= LEAST_STEP_BYTES.max(low / STEP_FRACTION) {
            self.note_demand(now);
        }
    }

    /// Returns whether the programs are growing.
    pub(super) fn note_demand(&mut self, now: Nanos) -> bool {
        self.demand.low_water_bytes = self.core.total_footprint();
        let mut sightings = self.sightings();
        if !self.watch.is_engaged() {
            self.count_shared_pages_once(now, &mut sightings);
        }
        let before = self.demand.pool.needed_bytes;
        let jobs = self.roster.jobs.values_mut().map(|job| &mut job.demand);
        (jobs.chain([&mut self.demand.pool])).for_each(|own| own.present = Sum::default());
        for seen in &sightings {
            let runtimes = self.search_for_runtimes(seen);
            self.demand.pool.note(seen, &runtimes);
            if let Some(job) = self.roster.jobs.get_mut(&seen.job) {
                job.demand.note(seen, &runtimes);
            }
        }
        if self.demand.pool.needed_bytes > before {
            self.demand.growing_until = now + GROWTH;
        }
        now < self.demand.growing_until
    }

    fn sightings(&self) -> Vec<Sighting> {
        let spaces = self.host.spaces.iter();
        let sightings = spaces.filter_map(|(id, space)| {
            let agent = space.agent.as_ref().filter(|agent| agent.ward.is_some())?;
            let gauge = &agent.gauge;
            let (own_bytes, swap_bytes) = match self.watch.is_engaged() {
                true => {
                    let (paged, out) = self.core.footprint(id);
                    (paged + gauge.schedule.stack_and_file_bytes, out)
                }
                false => (gauge.status.anonymous_bytes, 0),
            };
            Some(Sighting {
                id,
                job: space.job,
                pid: agent.pid,
                image: agent.image,
                own_bytes,
                part: Sum {
                    private_bytes: own_bytes,
                    swap_bytes,
                    shared_bytes: gauge.status.shared_bytes,
                },
            })
        });
        sightings.collect()
    }

    /// The kernel counts a page in each process that has it. Only a walk of their page tables tells
    /// what relatives share, so between two walks the largest stands for them all.
    fn count_shared_pages_once(&mut self, now: Nanos, sightings: &mut [Sighting]) {
        let mut families = HashMap::<u64, Vec<&mut Sighting>>::new();
        for seen in sightings {
            families.entry(seen.image).or_default().push(seen);
        }
        let may_walk = now >= self.demand.next_walk;
        for mut family in families.into_values().filter(|family| family.len() > 1) {
            family.sort_by_key(|seen| Reverse(seen.own_bytes));
            for (rank, seen) in family.into_iter().enumerate() {
                let walked = may_walk.then(|| proportional_bytes(seen.pid)).flatten();
                let guessed = if rank == 0 { seen.own_bytes } else { 0 };
                seen.part.private_bytes = walked.unwrap_or(guessed);
            }
        }
        if may_walk {
            self.demand.next_walk = now + (self.host.now() - now) * WALKING_FRACTION;
        }
    }

    fn search_for_runtimes(&mut self, seen: &Sighting) -> Vec<RuntimeStats> {
        let is_due = |searched_at: u64| seen.own_bytes >= FIRST_SEARCH_BYTES.max(2 * searched_at);
        let agent = self.host.spaces.agent(seen.id);
        let Some(agent) = agent.filter(|agent| is_due(agent.gauge.searched_at_bytes)) else {
            return Vec::new();
        };
        agent.gauge.searched_at_bytes = seen.own_bytes;
        let maps = start_of(seen.pid, "maps", LIST_BYTES);
        let describe = |runtime: &Runtime| {
            let environment = start_of(seen.pid, "environ", LIST_BYTES);
            runtime.describe(&arguments(seen.pid), &environment, &maps)
        };
        heaps::runtimes_in(&maps).map(describe).collect()
    }
}

fn start_of(pid: u32, file: &str, most: u64) -> String {
    let mut bytes = Vec::new();
    // The process may have ended, or be closed to this user.
    let _ = File::open(format!("/proc/{pid}/{file}"))
        .and_then(|file| file.take(most).read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}

fn arguments(pid: u32) -> Vec<String> {
    let text = start_of(pid, "cmdline", ARGUMENT_BYTES);
    // A program that sets its title pads it with zeros.
    let words = text.trim_end_matches('\0').split_terminator('\0');
    words.map(String::from).collect()
}

/// Its anonymous memory, with each page divided among those who have it.
fn proportional_bytes(pid: u32) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix("Pss_Anon:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
