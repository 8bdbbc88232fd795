//! Holds threads on one processor, and frees them.

use std::time::Duration;

use hybridswap_linux::process::CpuClock;
use hybridswap_linux::processors::{self, WaitClock};
use hybridswap_shim::abi::only_processor;
use nix::time::ClockId;

use crate::runtime::space::Agent;

impl Agent {
    /// Frees every thread that is confined.
    pub(super) fn free_threads(&self) {
        if let Some((processor, home)) = &self.confined {
            for pid in [self.pid, self.own_pid] {
                processors::free_threads(pid, *processor, home);
            }
        }
    }

    pub(super) fn withdraw_notice(&mut self) {
        self.free_threads();
        self.confined = None;
        self.shared.confined.clear();
    }

    pub(super) fn confine(&mut self, thread: u32, processor: usize) -> Option<()> {
        if self.confined.is_some_and(|(last, _)| last != processor) {
            self.free_threads();
        }
        let (home, only) = (processors::allowed(thread).ok()?, only_processor(processor));
        if !processors::includes(&home, processor) || !processors::takes_turns(thread) {
            return None;
        }
        if home != only {
            // A fork that is under way has read the notice already.
            let give_notice = || self.shared.confined.set(processor, &home);
            self.shared.try_locked(give_notice)?;
            self.confined = Some((processor, home));
            processors::allow(thread, &only).ok()?;
            // From another processor it would interrupt this one for each page that it moves.
            if processors::allowed(self.own_pid) == Ok(home) {
                let _ = processors::allow(self.own_pid, &only);
            }
        }
        Some(())
    }
}

/// Tells whether a thread that is held on a processor has to wait for others there.
pub struct Crowding {
    /// Of the program and of its agent.
    clocks: [CpuClock; 2],
    waits: WaitClock,
    /// Their readings at the last call.
    ran: Duration,
    waited: Duration,
}

impl Crowding {
    pub fn watch(agent: &Agent, thread: u32) -> Option<Self> {
        let mut crowding = Self {
            clocks: [
                CpuClock::of(agent.pid).ok()?,
                CpuClock::of(agent.own_pid).ok()?,
            ],
            waits: WaitClock::open(agent.pid, thread).ok()?,
            ran: Duration::ZERO,
            waited: Duration::ZERO,
        };
        crowding.lost(Duration::ZERO);
        Some(crowding)
    }

    /// The time since the last call in which others had the processor that the thread wanted.
    pub fn lost(&mut self, period: Duration) -> Duration {
        let pager = ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
        let clocks = self.clocks.map(CpuClock::read).into_iter().chain([pager]);
        let ran: Duration = clocks.flatten().sum();
        let waited = self.waits.read().unwrap_or_default();
        let others = period.saturating_sub(ran.saturating_sub(self.ran));
        let lost = others.min(waited.saturating_sub(self.waited));
        (self.ran, self.waited) = (ran, waited);
        lost
    }
}
