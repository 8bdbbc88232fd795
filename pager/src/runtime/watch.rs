//! Watches how much memory the programs have.
//!
//! A pool starts *disengaged*: no memory is registered, so programs that fit run at full speed. It
//! engages for good when their memory nears the budget. From then on the watch looks for memory
//! that no hook has announced. While no program runs, it *dozes*: an alarm wakes it when one does.
//! The kernel holds that alarm back until a system call returns, and one call can fill any amount
//! of memory, so a dozing watch still glances at the programs' clocks.

use std::io;
use std::time::Duration;

use hybridswap_core::ids::ProcessId;
use hybridswap_core::stats::Unpaged;
use hybridswap_core::{Nanos, PAGE_SIZE};
use hybridswap_linux::poller::Poller;
use hybridswap_linux::process::{Alarm, Alarms, CpuClock, StatusFile};

use super::lag::Clocks;
use super::roster::Peaks;
use super::token::Token;
use super::{MILLISECOND, Pager, SECOND};

/// A program could pass a budget this small between two looks.
const SMALL_BUDGET_BYTES: u64 = 64 << 20;
/// On a busy machine it could pass this one too, so there a large mapping counts as filled.
const MODEST_BUDGET_BYTES: u64 = 384 << 20;
/// The least that is kept between the point of engaging and the budget.
const MARGIN_BYTES: u64 = 24 << 20;
/// Passing a limit is fatal, and others use it up too, so this much more is kept from one.
const LIMIT_MARGIN_BYTES: u64 = 64 << 20;
/// The fastest that programs are expected to grow.
const BYTES_PER_NANOSECOND: u64 = 4;
const SHORTEST_INTERVAL: Nanos = 3 * MILLISECOND;
const ENGAGED_INTERVAL: Nanos = 10 * MILLISECOND;
const LONGEST_INTERVAL: Nanos = 100 * MILLISECOND;
const SHORTEST_DOZE: Nanos = 25 * MILLISECOND;
/// Once engaged, only memory that no hook saw can grow unnoticed.
const ENGAGED_DOZE: Nanos = 250 * MILLISECOND;
/// Fifty times as long as a look at one program takes.
const REST: Nanos = MILLISECOND;
/// An idle program wakes the watch by running for this long.
const ALARM_AFTER: Duration = Duration::from_millis(1);

pub struct Watch {
    is_engaged: bool,
    is_dozing: bool,
    /// `None` while only an alarm wakes it.
    next_look: Option<Nanos>,
    looked_at: Nanos,
    alarms: Option<Alarms>,
    set_alarms: Vec<Alarm>,
    pub own_status: StatusFile,
    pub peaks: Peaks,
    pub bookkeeping_bytes: u64,
    /// These three are of the last look.
    pub anonymous_bytes: u64,
    pub unpaged: Unpaged,
    pub present_bookkeeping_bytes: u64,
}

impl Watch {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            is_engaged: false,
            is_dozing: false,
            next_look: Some(0),
            looked_at: 0,
            alarms: None,
            set_alarms: Vec::new(),
            own_status: StatusFile::open(std::process::id())?,
            peaks: Peaks::default(),
            bookkeeping_bytes: 0,
            anonymous_bytes: 0,
            unpaged: Unpaged::default(),
            present_bookkeeping_bytes: 0,
        })
    }

    /// Must be called by the thread that runs the loop.
    pub fn listen(&mut self, poller: &Poller) -> nix::Result<()> {
        let alarms = self.alarms.insert(Alarms::for_this_thread()?);
        poller.watch(alarms, Token::Alarm.into())
    }

    pub fn is_dozing(&self) -> bool {
        self.is_dozing
    }

    pub fn is_engaged(&self) -> bool {
        self.is_engaged
    }

    pub fn look_at_once(&mut self) {
        self.next_look = Some(0);
    }

    pub fn wake(&mut self) {
        self.is_dozing = false;
        self.set_alarms.clear();
        self.alarms.iter().for_each(Alarms::acknowledge);
        self.next_look = Some(0);
    }
}

impl Pager {
    /// Before the program is told that it has joined.
    pub(super) fn watch_newcomer(&mut self, now: Nanos, id: ProcessId) {
        if self.watch.is_dozing {
            self.watch.wake();
        }
        self.expect_growth(0);
        let space = &mut self.host.spaces[id];
        if let Some(agent) = &space.agent {
            self.elastic.note_newcomer(agent.pid);
        }
        if let Some(agent) = space.agent.as_mut().filter(|_| self.watch.is_engaged) {
            agent.shared.engaged.set(true);
            // A child of a paged parent has nothing new.
            if space.layout.paged.is_empty() {
                self.scan(now, id);
            }
        }
    }

    pub(super) fn note_reservation(&mut self, bytes: u64) {
        // A mapping that alone exceeds the budget is worth paging from its first touch, whose order
        // is often the order of all later ones.
        let budget = self.elastic.budget();
        if budget <= MODEST_BUDGET_BYTES || bytes >= budget {
            self.expect_growth(bytes);
        }
        if self.watch.is_dozing {
            self.watch.wake();
        }
    }

    /// The memory at which to engage.
    fn threshold(&self) -> u64 {
        let allowance = self.elastic.allowance().saturating_sub(LIMIT_MARGIN_BYTES);
        match self.elastic.budget().min(allowance) {
            ..=SMALL_BUDGET_BYTES => 0,
            bytes => bytes - MARGIN_BYTES.max(bytes / 4),
        }
    }

    /// The soonest that the programs could get there. The margin beyond is for engaging, which
    /// takes long on a busy machine.
    fn time_to_threshold(&self) -> Nanos {
        self.threshold().saturating_sub(self.watch.anonymous_bytes) / BYTES_PER_NANOSECOND
    }

    /// Engages if this much more memory would be too much.
    pub(super) fn expect_growth(&mut self, bytes: u64) {
        if !self.watch.is_engaged
            && self.anonymous_bytes().saturating_add(bytes) >= self.threshold()
        {
            tracing::debug!("the programs are near the budget, so paging begins");
            self.watch.is_engaged = true;
            self.watch.wake();
            for agent in self.host.spaces.agents() {
                agent.shared.engaged.set(true);
                agent.gauge.schedule.demand();
            }
        }
    }

    fn anonymous_bytes(&mut self) -> u64 {
        let agents = self.host.spaces.agents();
        agents.map(|agent| agent.gauge.status.anonymous_bytes).sum()
    }

    /// Returns when to call again.
    pub(super) fn watch_programs(&mut self, now: Nanos) -> Option<Nanos> {
        self.note_growth(now);
        if self.watch.next_look? > now {
            return self.watch.next_look;
        }
        let agents = self.host.spaces.agents();
        let mut ran = Duration::ZERO;
        let any_has_run = agents.fold(false, |any, agent| {
            let before = agent.gauge.cpu_time;
            let has_run = agent.gauge.refresh();
            ran += agent.gauge.cpu_time.saturating_sub(before);
            let status = &agent.gauge.status;
            agent
                .shared
                .has_pins
                .set(status.pinned_bytes + status.locked_bytes > 0);
            has_run || any
        });
        let elapsed = now - std::mem::replace(&mut self.watch.looked_at, now);
        (self.host.compressor).note_load(ran.as_nanos() as f64 / elapsed.max(1) as f64);
        if self.watch.is_dozing && !any_has_run {
            self.watch.next_look = self.next_glance(now);
            return self.watch.next_look;
        }
        if self.watch.is_dozing {
            self.watch.wake();
        }
        self.watch.anonymous_bytes = self.anonymous_bytes();
        self.count_shared_memory(now);
        self.stop_caught_agents();
        self.dismiss_agents_left_behind();
        let rest = REST * self.host.spaces.agents().count() as u64;
        self.expect_growth(0);
        let next_scan = self
            .watch
            .is_engaged
            .then(|| self.scan_as_needed(now))
            .flatten();
        self.note_peaks();
        let is_growing = self.note_demand(now);
        self.learn_lags(now);
        let interval = match self.watch.is_engaged {
            true => ENGAGED_INTERVAL,
            false => self.time_to_threshold(),
        };
        // A short job's peak would pass between two looks.
        let interval = match is_growing {
            true => interval.min(ENGAGED_INTERVAL),
            false => interval,
        };
        let next = now
            + interval
                .max(rest)
                .clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        self.watch.next_look = match next_scan {
            Some(next_scan) => Some(next.min(next_scan)),
            None if !any_has_run && self.set_alarms() => {
                self.watch.is_dozing = true;
                self.next_glance(now)
            }
            None => Some(next),
        };
        self.watch.next_look
    }

    fn next_glance(&mut self, now: Nanos) -> Option<Nanos> {
        let programs = self.host.spaces.agents().count() as u64;
        if programs == 0 {
            self.watch.anonymous_bytes = 0;
            return None;
        }
        let interval = match self.watch.is_engaged {
            true if self.is_negligible() => return None,
            true => ENGAGED_DOZE,
            false => self.time_to_threshold(),
        };
        Some(now + interval.max(REST * programs).clamp(SHORTEST_DOZE, SECOND))
    }

    fn learn_lags(&mut self, now: Nanos) {
        for id in self.host.spaces.ids_where(|space| space.lag.is_due(now)) {
            let space = &mut self.host.spaces[id];
            let clock = space.agent.as_ref().map(|agent| agent.gauge.clock);
            if let Some(Ok(in_own_code)) = clock.map(CpuClock::read_user_time) {
                space.lag.learn(Clocks {
                    wall: now,
                    stalled: self.core.usage(now, id).stalled,
                    in_own_code,
                });
            }
        }
    }

    /// Returns whether every program has one.
    fn set_alarms(&mut self) -> bool {
        // An `exec` may take too little time to set an alarm off.
        let is_leaving = self
            .host
            .spaces
            .agents()
            .any(|it| it.shared.departure.has_begun());
        let Some(alarms) = self.watch.alarms.as_ref().filter(|_| !is_leaving) else {
            return false;
        };
        let gauges = self.host.spaces.agents().map(|agent| &agent.gauge);
        let set = gauges.map(|gauge| alarms.set(gauge.clock, gauge.cpu_time + ALARM_AFTER));
        let set: nix::Result<Vec<Alarm>> = set.collect();
        set.map(|set| self.watch.set_alarms = set).is_ok()
    }

    /// The bytes of a space that the core holds to be in the program.
    pub(super) fn mapped_bytes(&self, id: ProcessId) -> u64 {
        (self.core.mapped_pages(id) * PAGE_SIZE) as u64
    }
}
