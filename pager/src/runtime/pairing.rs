//! Runs a thread that faults all the time on the pager's own processor.
//!
//! Such a thread and the pager only take turns. Waking another processor for each turn costs more
//! than the fault itself, ten times more in some virtual machines, yet the scheduler prefers an
//! idle one. So both are *confined* to one processor for as long as that thread has nearly all of
//! the pool's faults, and nothing else wants the processor. The shim hides it from the program.

use std::time::Duration;

use hybridswap_core::Nanos;
use hybridswap_core::ids::ProcessId;
use hybridswap_linux::process::CpuClock;
use hybridswap_linux::processors::{self, THIS_THREAD, WaitClock};
use hybridswap_shim::abi::{Processors, only_processor};
use nix::time::ClockId;

use super::space::Agent;
use super::{MICROSECOND, MILLISECOND, Pager, SECOND};

/// Faults are counted over this long: briefly before a pair is made, and longer in one.
const PERIODS: [Nanos; 2] = [4 * MILLISECOND, 20 * MILLISECOND];
/// The longest mean time between the thread's faults, at the same two stages.
const INTERVALS: [Nanos; 2] = [500 * MICROSECOND, 1000 * MICROSECOND];
/// The rest after a pair has found its processor crowded. It doubles each time in a row.
const FIRST_REST: Nanos = 20 * MILLISECOND;
const LONGEST_REST: Nanos = 2 * SECOND;
/// A thread that was being made when its maker was freed has appeared within this time.
const AFTERMATH: Nanos = SECOND / 2;

#[derive(Default)]
pub struct Pairing {
    period_start: Nanos,
    /// The thread that has most of this period's faults, if one has, and its lead over all others.
    leader: Option<(ProcessId, u32)>,
    lead: u64,
    faults: u64,
    pair: Option<Pair>,
    /// Spaces whose threads may be confined, and when to free them for the last time.
    notices: Vec<(ProcessId, Nanos)>,
    rest: Nanos,
    rests_until: Nanos,
    /// The processor of the last pair, when it was chosen, and the counts that it was chosen by.
    choice: Option<(usize, Nanos)>,
    completions: Vec<u64>,
}

struct Pair {
    space: ProcessId,
    thread: u32,
    processor: usize,
    own_processors: Processors,
    /// A new thread would inherit the one processor.
    threads: u64,
    /// Of the program and of its agent.
    clocks: [CpuClock; 2],
    waits: WaitClock,
    /// The two clocks at the start of the period.
    ran: Duration,
    waited: Duration,
}

impl Pair {
    /// The time since the last call in which others had the processor that the thread wanted.
    fn lost(&mut self, period: Duration) -> Duration {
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

impl Pairing {
    pub fn is_paired(&self) -> bool {
        self.pair.is_some()
    }

    /// Finds the leader by Boyer and Moore's majority vote.
    pub fn note_fault(&mut self, space: ProcessId, thread: u32) {
        self.faults += 1;
        if self.lead == 0 {
            self.leader = Some((space, thread));
        }
        match self.leader == Some((space, thread)) {
            true => self.lead += 1,
            false => self.lead -= 1,
        }
    }

    /// A device with one queue interrupts one processor, and a read ends soonest there.
    fn choose_processor(&mut self, now: Nanos) -> Option<usize> {
        if let Some((processor, _)) = self.choice.filter(|&(_, at)| now < at + SECOND) {
            return Some(processor);
        }
        let counts = processors::block_completions();
        let earlier = self.completions.iter().chain(std::iter::repeat(&0));
        let lately = (counts.iter().zip(earlier)).map(|(count, old)| count.saturating_sub(*old));
        let all: u64 = lately.clone().sum();
        let busiest = lately.clone().position(|count| count > all / 4 * 3 + 16);
        self.completions = counts;
        let processor = busiest.filter(|_| self.rest == 0);
        let processor = processor.or_else(|| nix::sched::sched_getcpu().ok())?;
        self.choice = Some((processor, now));
        Some(processor)
    }
}

impl Agent {
    /// Frees every thread that is confined.
    fn free_threads(&self) {
        if let Some((processor, home)) = &self.confined {
            for pid in [self.pid, self.own_pid] {
                processors::free_threads(pid, *processor, home);
            }
        }
    }

    fn withdraw_notice(&mut self) {
        self.free_threads();
        self.confined = None;
        self.shared.confined.clear();
    }

    fn confine(&mut self, thread: u32, processor: usize) -> Option<()> {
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

impl Pager {
    /// Makes and ends pairs. Returns when to call again.
    pub(super) fn review_pairing(&mut self, now: Nanos) -> Option<Nanos> {
        let stage = usize::from(self.pairing.is_paired());
        if now >= self.pairing.period_start + PERIODS[stage] {
            let pairing = &mut self.pairing;
            let period = now - std::mem::replace(&mut pairing.period_start, now);
            let (lead, faults) = (pairing.lead, pairing.faults);
            (pairing.lead, pairing.faults) = (0, 0);
            let is_dense = lead * INTERVALS[stage] >= period && lead * 4 >= faults * 3;
            let leader = pairing.leader.filter(|_| is_dense);
            self.judge_pair(now, period, leader);
            if let Some((space, thread)) = leader
                && stage == 0
                && now >= self.pairing.rests_until
            {
                self.pair_with(now, space, thread);
            }
        }
        let paired = self.pairing.pair.as_ref().map(|pair| pair.space);
        let is_over = |notice: &mut (_, Nanos)| Some(notice.0) != paired && notice.1 <= now;
        for (space, _) in self.pairing.notices.extract_if(.., is_over) {
            let agent = self.host.spaces.agent(space);
            agent.into_iter().for_each(Agent::withdraw_notice);
        }
        match paired {
            Some(_) => Some(self.pairing.period_start + PERIODS[1]),
            None => self.pairing.notices.iter().map(|notice| notice.1).min(),
        }
    }

    pub(super) fn forbid_pairing(&mut self, space: ProcessId) {
        if (self.pairing.pair.as_ref()).is_some_and(|pair| pair.space == space) {
            self.end_pair(self.pairing.period_start);
        }
        if let Some(agent) = self.host.spaces.agent(space) {
            agent.withdraw_notice();
            agent.chooses_processors = true;
        }
    }

    fn judge_pair(&mut self, now: Nanos, period: Nanos, leader: Option<(ProcessId, u32)>) {
        let pairing = &mut self.pairing;
        let Some(pair) = &mut pairing.pair else {
            return;
        };
        let agent = self.host.spaces.agent(pair.space);
        let has_same_threads = agent.is_some_and(|it| it.gauge.status.threads == pair.threads);
        let period = Duration::from_nanos(period);
        if pair.lost(period) > period / 3 {
            pairing.rest = (2 * pairing.rest).clamp(FIRST_REST, LONGEST_REST);
            (pairing.rests_until, pairing.choice) = (now + pairing.rest, None);
        } else if has_same_threads && leader == Some((pair.space, pair.thread)) {
            pairing.rest /= 2;
            if pairing.rest < FIRST_REST / 8 {
                pairing.rest = 0;
            }
            return;
        }
        self.end_pair(now);
    }

    fn pair_with(&mut self, now: Nanos, space: ProcessId, thread: u32) -> Option<()> {
        // Whatever makes this fail is likely to last.
        self.pairing.rests_until = now + SECOND / 10;
        let agent = self.host.spaces.agent(space);
        let agent = agent.filter(|agent| agent.shares_pids && !agent.chooses_processors)?;
        let processor = self.pairing.choose_processor(now)?;
        let mut pair = Pair {
            space,
            thread,
            processor,
            own_processors: processors::allowed(THIS_THREAD).ok()?,
            threads: agent.gauge.status.threads,
            clocks: [
                CpuClock::of(agent.pid).ok()?,
                CpuClock::of(agent.own_pid).ok()?,
            ],
            waits: WaitClock::open(agent.pid, thread).ok()?,
            ran: Duration::ZERO,
            waited: Duration::ZERO,
        };
        processors::includes(&pair.own_processors, processor).then_some(())?;
        agent.confine(thread, processor)?;
        // If this fails, the pair is merely of no use.
        let _ = processors::allow(THIS_THREAD, &only_processor(processor));
        pair.lost(Duration::ZERO);
        (self.pairing.pair, self.pairing.rests_until) = (Some(pair), now);
        Some(())
    }

    pub(super) fn end_pair(&mut self, now: Nanos) {
        let Some(pair) = self.pairing.pair.take() else {
            return;
        };
        // Threads for I/O that were started meanwhile have inherited the one processor.
        processors::free_threads(std::process::id(), pair.processor, &pair.own_processors);
        let agent = self.host.spaces.agent(pair.space);
        agent.iter().for_each(|agent| agent.free_threads());
        let notices = &mut self.pairing.notices;
        notices.retain(|notice| notice.0 != pair.space);
        notices.push((pair.space, now + AFTERMATH));
    }
}
