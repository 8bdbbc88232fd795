//! What the core keeps for each process.

pub(crate) mod bets;
pub(crate) mod hints;
pub(crate) mod loops;
pub(crate) mod nearness;
pub(crate) mod qos;
pub(crate) mod stall;
pub(crate) mod streams;

use std::collections::VecDeque;
use std::ops::{Index, IndexMut, RangeInclusive};

use crate::average::MovingAverage;
use crate::host::Failure;
use crate::ids::{PageNumber, ProcessId};
use crate::packs::Backoff;
use crate::pages::{AccessTable, Census, PageId};
use crate::queue::Queue;
use crate::stats::Counters;
use crate::swap::Slot;
use crate::{Nanos, narrow};
use stall::{Reading, StallClock};

/// Pages that the process has been asked for.
pub(crate) struct Take {
    pub pages: Vec<PageId>,
    pub since: Nanos,
}

pub(crate) struct Process {
    pub table: AccessTable,
    pub census: Census,
    /// Pages that are out, by tier.
    pub out: [usize; 2],
    /// The active list, in two parts.
    pub young: Queue,
    pub old: Queue,
    pub pinned: Queue,

    pub take: Option<Take>,
    /// How many times over it has given up its memory. The process with the least gives next.
    pub turnover: f64,
    /// It is not asked for pages before this time.
    pub rests_until: Nanos,
    /// Nor for its pinned pages before this one.
    pub pinned_until: Nanos,
    pub held: bool,
    pub expects_fork: bool,
    /// Why it can be served no more.
    pub failure: Option<Failure>,

    pub streams: streams::Streams,
    pub loops: loops::LoopWatch,
    pub bets: bets::Bets,
    pub hints: hints::Hints,
    pub compression: Backoff,
    /// Slots around its latest faults, for the baselines' readahead.
    pub recent_slots: VecDeque<RangeInclusive<Slot>>,
    pub nearness: nearness::Nearness,
    /// The paper's T_compt: nanoseconds of its own work for each page that it is given.
    pub compute_time: MovingAverage,
    pub last_fault: Reading,
    pub mapped_since_fault: usize,

    pub stall: StallClock,
    pub born: Nanos,
    /// Its stall ratio counts from here: its start, or when its bound was set.
    pub origin: Reading,
    /// Readings from the last second or so, oldest first.
    pub recent: [Reading; 2],
    pub qos: Option<qos::Controller>,
    /// Where the search for pages to bring back under its bound goes on.
    pub recall_from: PageNumber,
    pub counters: Counters,
}

impl Process {
    pub fn new(now: Nanos, turnover: f64) -> Self {
        let origin = StallClock::default().read(now);
        Self {
            table: AccessTable::default(),
            census: Census::default(),
            out: [0; 2],
            young: Queue::default(),
            old: Queue::default(),
            pinned: Queue::default(),
            take: None,
            turnover,
            rests_until: 0,
            pinned_until: 0,
            held: false,
            expects_fork: false,
            failure: None,
            streams: streams::Streams::default(),
            loops: loops::LoopWatch::default(),
            bets: bets::Bets::default(),
            hints: hints::Hints::default(),
            compression: Backoff::default(),
            recent_slots: VecDeque::new(),
            nearness: nearness::Nearness::default(),
            compute_time: MovingAverage::PAPER,
            last_fault: origin,
            mapped_since_fault: 0,
            stall: StallClock::default(),
            born: now,
            origin,
            recent: [origin; 2],
            qos: None,
            recall_from: PageNumber(0),
            counters: Counters::default(),
        }
    }

    /// Starts its stall clock, and takes the samples that lie between two faults.
    pub fn note_fault(&mut self, since: Nanos) {
        let reading = self.stall.read(since);
        if self.mapped_since_fault > 0 {
            let computed = reading.computed_since(self.last_fault) as f64;
            let pages = std::mem::take(&mut self.mapped_since_fault);
            self.compute_time.add(computed / pages as f64);
            self.last_fault = reading;
        }
        if since >= self.recent[1].at + crate::SECOND {
            self.recent = [self.recent[1], reading];
        }
        self.stall.begin(since);
    }

    pub fn recent_stall_ratio(&self, now: Nanos) -> f64 {
        let [earlier, later] = self.recent;
        let long_enough = now >= later.at + crate::SECOND / 2;
        let from = if long_enough { later } else { earlier };
        self.stall.read(now).ratio_since(from)
    }

    /// Whether its bound entitles it to all the memory that it has.
    pub fn is_protected(&self) -> bool {
        let allowed = self.qos.as_ref().and_then(|qos| qos.allowed_out);
        allowed.is_some_and(|allowed| self.census.unmapped() >= allowed)
    }
}

#[derive(Default)]
pub(crate) struct Processes(Vec<Option<Process>>);

impl Processes {
    pub fn insert(&mut self, process: Process) -> ProcessId {
        let index = self.0.iter().position(Option::is_none).unwrap_or_else(|| {
            self.0.push(None);
            self.0.len() - 1
        });
        self.0[index] = Some(process);
        ProcessId(narrow(index))
    }

    pub fn remove(&mut self, id: ProcessId) {
        self.0[id.index()] = None;
    }

    pub fn iter(&self) -> impl Iterator<Item = (ProcessId, &Process)> {
        let numbered = (0..).map(ProcessId).zip(&self.0);
        numbered.filter_map(|(id, process)| Some((id, process.as_ref()?)))
    }

    pub fn values(&self) -> impl Iterator<Item = &Process> {
        self.0.iter().flatten()
    }
}

impl Index<ProcessId> for Processes {
    type Output = Process;

    #[inline]
    fn index(&self, id: ProcessId) -> &Process {
        self.0[id.index()].as_ref().expect("an attached process")
    }
}

impl IndexMut<ProcessId> for Processes {
    #[inline]
    fn index_mut(&mut self, id: ProcessId) -> &mut Process {
        self.0[id.index()].as_mut().expect("an attached process")
    }
}
