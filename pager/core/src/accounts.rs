//! What each process has cost and suffered: its counters, its stalls, and why it failed.

use crate::average::MovingAverage;
use crate::host::{Failure, Host};
use crate::ids::ProcessId;
use crate::process_map::ProcessMap;
use crate::stall::{Reading, StallClock};
use crate::stats::Counters;
use crate::{Nanos, SECOND};

pub(crate) struct Account {
    counters: Counters,
    failure: Option<Failure>,
    stall: StallClock,
    born: Nanos,
    /// Its stall ratio counts from here: its start, or when its bound was set.
    origin: Reading,
    /// Readings from the last second or so, oldest first.
    recent: [Reading; 2],
    compute_time: MovingAverage,
    last_fault: Reading,
    mapped_since_fault: usize,
}

impl Account {
    fn new(now: Nanos) -> Self {
        let origin = StallClock::default().read(now);
        Self {
            counters: Counters::default(),
            failure: None,
            stall: StallClock::default(),
            born: now,
            origin,
            recent: [origin; 2],
            compute_time: MovingAverage::PAPER,
            last_fault: origin,
            mapped_since_fault: 0,
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// How many times the SSD has been read for each byte that it was given.
    pub fn reads_per_write(&self) -> f64 {
        self.counters.ssd.bytes_read as f64 / self.counters.ssd.bytes_written.max(1) as f64
    }

    /// Why it can be served no more.
    pub fn failure(&self) -> Option<Failure> {
        self.failure
    }

    pub fn stall(&self, now: Nanos) -> Reading {
        self.stall.read(now)
    }

    pub fn age(&self, now: Nanos) -> Nanos {
        now.saturating_sub(self.born)
    }

    /// The paper's T_compt: nanoseconds of its own work for each page that it is given.
    pub fn compute_time(&self) -> Option<f64> {
        self.compute_time.get()
    }

    pub fn stall_ratio(&self, now: Nanos) -> f64 {
        self.stall.read(now).ratio_since(self.origin)
    }

    pub fn recent_stall_ratio(&self, now: Nanos) -> f64 {
        let [earlier, later] = self.recent;
        let long_enough = now >= later.at + SECOND / 2;
        let from = if long_enough { later } else { earlier };
        self.stall.read(now).ratio_since(from)
    }

    /// Starts its stall clock, and takes the samples that lie between two faults.
    fn begin_stall(&mut self, since: Nanos) {
        let reading = self.stall.read(since);
        if self.mapped_since_fault > 0 {
            let computed = reading.computed_since(self.last_fault) as f64;
            let pages = std::mem::take(&mut self.mapped_since_fault);
            self.compute_time.add(computed / pages as f64);
            self.last_fault = reading;
        }
        if since >= self.recent[1].at + SECOND {
            self.recent = [self.recent[1], reading];
        }
        self.stall.begin(since);
    }
}

#[derive(Default)]
pub(crate) struct Accounts {
    accounts: ProcessMap<Account>,
    /// Runs while any process stalls.
    stall: StallClock,
    /// Of the processes that have gone.
    departed: Counters,
    /// Processes that have failed, and of which the host has not been told.
    failing: Vec<ProcessId>,
}

impl Accounts {
    pub fn open(&mut self, now: Nanos) -> ProcessId {
        let process = self.accounts.vacant_id();
        self.accounts.insert(process, Account::new(now));
        process
    }

    pub fn close(&mut self, process: ProcessId) {
        self.departed += self.accounts[process].counters;
        self.accounts.remove(process);
        self.failing.retain(|&failing| failing != process);
    }

    #[inline]
    pub fn of(&self, process: ProcessId) -> &Account {
        &self.accounts[process]
    }

    pub fn is_empty(&self) -> bool {
        self.accounts.values().next().is_none()
    }

    #[inline]
    pub fn count(&mut self, process: ProcessId) -> &mut Counters {
        &mut self.accounts[process].counters
    }

    pub fn total(&self) -> Counters {
        let mut total = self.departed;
        self.accounts.values().for_each(|own| total += own.counters);
        total
    }

    pub fn pool_stall(&self, now: Nanos) -> Reading {
        self.stall.read(now)
    }

    /// Returns when the stall is taken to have begun.
    pub fn begin_stall(&mut self, process: ProcessId, since: Nanos) -> Nanos {
        // A fault may be dated back, but a lone thread's not to before its last one ended.
        let since = since.max(self.accounts[process].stall.last_change());
        self.stall.begin(since);
        self.accounts[process].begin_stall(since);
        since
    }

    pub fn end_stall(&mut self, process: ProcessId, now: Nanos) {
        self.accounts[process].stall.end(now);
        self.stall.end(now);
    }

    pub fn restart_stall_ratio(&mut self, process: ProcessId, now: Nanos) {
        let account = &mut self.accounts[process];
        account.origin = account.stall.read(now);
    }

    #[inline]
    pub fn note_mapped(&mut self, process: ProcessId) {
        self.accounts[process].mapped_since_fault += 1;
    }

    #[inline]
    pub fn has_failed(&self, process: ProcessId) -> bool {
        self.accounts[process].failure.is_some()
    }

    pub fn any_has_failed(&self) -> bool {
        self.accounts.values().any(|own| own.failure.is_some())
    }

    pub fn fail(&mut self, process: ProcessId, failure: Failure) {
        if !self.has_failed(process) {
            self.accounts[process].failure = Some(failure);
            self.failing.push(process);
        }
    }

    pub fn stop_failed(&mut self, host: &mut impl Host) {
        for process in self.failing.drain(..) {
            if let Some(failure) = self.accounts[process].failure {
                host.stop(process, failure);
            }
        }
    }
}
