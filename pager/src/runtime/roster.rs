//! The pool's jobs and programs, and which stall bound each has.

use std::collections::{BTreeMap, HashMap};
use std::iter;

use hybridswap_core::Nanos;
use hybridswap_core::stats::{Counters, Unpaged};
use hybridswap_linux::process::{PidFd, StatusFile};
use hybridswap_protocol::JobKey;

use super::demand::Demand;
use super::{SECOND, secret};

/// A job without programs is kept this long for one that is still starting.
const LATE_STARTER: Nanos = 10 * SECOND;
/// The same for a job whose `run` has not asked for its statistics, and may have been killed.
const LATE_CLOSE: Nanos = 3600 * SECOND;
const MAX_GENERATIONS: usize = 64;

#[derive(Default)]
pub struct Job {
    pub owner: u32,
    pub bound: Option<f64>,
    /// Someone is going to close it.
    pub is_open: bool,
    pub started: Nanos,
    last_busy: Nanos,
    /// Of its spaces that have gone.
    pub counters: Counters,
    pub stalled: Nanos,
    pub peaks: Peaks,
    pub demand: Demand,
    pub failure: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Peaks {
    pub resident_bytes: u64,
    pub unpaged: Unpaged,
}

pub struct Program {
    pub process: PidFd,
    pub uid: u32,
    pub job: JobKey,
    pub bound: Option<f64>,
}

pub struct Roster {
    pub jobs: HashMap<JobKey, Job>,
    pub programs: BTreeMap<u32, Program>,
    /// For the programs that have no other.
    pub bound: Option<f64>,
    /// What members of a shared pool have set for their own programs.
    user_bounds: HashMap<u32, Option<f64>>,
}

/// The process's parent, its parent's, and so on.
fn ancestors(pid: u32) -> impl Iterator<Item = u32> {
    let parent = |&pid: &u32| Some(StatusFile::open(pid).ok()?.read().ok()?.parent);
    let line = iter::successors(Some(pid), parent).skip(1);
    line.take_while(|&pid| pid != 0).take(MAX_GENERATIONS)
}

impl Roster {
    pub fn new(bound: Option<f64>) -> Self {
        Self {
            jobs: HashMap::new(),
            programs: BTreeMap::new(),
            bound,
            user_bounds: HashMap::new(),
        }
    }

    pub fn add_job(&mut self, now: Nanos, owner: u32, bound: Option<f64>, is_open: bool) -> JobKey {
        let key = JobKey(secret());
        let job = Job {
            owner,
            bound,
            is_open,
            started: now,
            last_busy: now,
            ..Job::default()
        };
        self.jobs.insert(key, job);
        key
    }

    /// Forgets the jobs that are over. `busy` names those that have a space.
    pub fn prune_jobs(&mut self, now: Nanos, busy: impl Iterator<Item = JobKey>) {
        for key in busy.chain(self.programs.values().map(|program| program.job)) {
            self.jobs.entry(key).and_modify(|job| job.last_busy = now);
        }
        self.jobs.retain(|_, job| {
            now < job.last_busy
                + if job.is_open {
                    LATE_CLOSE
                } else {
                    LATE_STARTER
                }
        });
    }

    pub fn remove_program(&mut self, now: Nanos, pid: u32) {
        if let Some(program) = self.programs.remove(&pid) {
            self.jobs
                .entry(program.job)
                .and_modify(|job| job.last_busy = now);
        }
    }

    /// Returns the process if it is new to the pool. One that has executed another program keeps
    /// its bound, and a forked child has `inherited` one.
    pub fn enrol(
        &mut self,
        pid: u32,
        uid: u32,
        job: JobKey,
        inherited: Option<Option<f64>>,
    ) -> nix::Result<Option<&PidFd>> {
        if let Some(program) = self.programs.get_mut(&pid)
            && program.job == job
            && !program.process.has_ended()
        {
            program.uid = uid;
            return Ok(None);
        }
        let program = Program {
            process: PidFd::open(pid)?,
            uid,
            job,
            bound: inherited.unwrap_or_else(|| self.first_bound(pid, job)),
        };
        self.programs.insert(pid, program);
        Ok(self.programs.get(&pid).map(|program| &program.process))
    }

    fn first_bound(&self, pid: u32, key: JobKey) -> Option<f64> {
        let job = self.jobs.get(&key)?;
        let usual = job.bound.or(self.bound_for(job.owner));
        // Walking the tree costs more than joining does.
        if self.programs.values().all(|program| program.bound == usual) {
            return usual;
        }
        let nearest = ancestors(pid).find_map(|pid| self.programs.get(&pid));
        let nearest = nearest.filter(|ancestor| ancestor.job == key || job.bound.is_none());
        nearest.map_or(usual, |ancestor| ancestor.bound)
    }

    pub fn bound_for(&self, user: u32) -> Option<f64> {
        self.user_bounds.get(&user).copied().unwrap_or(self.bound)
    }

    /// `user` is `None` for those who may see everything.
    pub fn is_visible(&self, program: &Program, user: Option<u32>) -> bool {
        let owner = self.jobs.get(&program.job).map(|job| job.owner);
        user.is_none_or(|user| user == program.uid || owner == Some(user))
    }

    /// For all of `user`'s programs, present and future. Returns the present ones.
    pub fn bound_all(&mut self, user: Option<u32>, bound: Option<f64>) -> Vec<u32> {
        match user {
            Some(user) => drop(self.user_bounds.insert(user, bound)),
            None => (self.bound, self.user_bounds) = (bound, HashMap::new()),
        }
        let jobs = self.jobs.values_mut();
        for job in jobs.filter(|job| user.is_none_or(|user| user == job.owner)) {
            job.bound = bound;
        }
        self.bound_where(user, bound, |_| true)
    }

    /// For a process and its descendants. Returns those that are `user`'s programs.
    pub fn bound_tree(&mut self, user: Option<u32>, root: u32, bound: Option<f64>) -> Vec<u32> {
        let is_in_tree = |pid| pid == root || ancestors(pid).any(|ancestor| ancestor == root);
        self.bound_where(user, bound, is_in_tree)
    }

    fn bound_where(
        &mut self,
        user: Option<u32>,
        bound: Option<f64>,
        test: impl Fn(u32) -> bool,
    ) -> Vec<u32> {
        let visible = self
            .programs
            .iter()
            .filter(|(_, program)| self.is_visible(program, user));
        let pids: Vec<u32> = visible
            .map(|(&pid, _)| pid)
            .filter(|&pid| test(pid))
            .collect();
        for &pid in &pids {
            self.programs
                .entry(pid)
                .and_modify(|program| program.bound = bound);
        }
        pids
    }
}
