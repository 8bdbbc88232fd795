//! Runs threads that fault all the time on the pager's own processor.
//!
//! Such a thread and the pager only take turns. Waking another processor for each turn costs more
//! than the fault itself, ten times more in some virtual machines, yet the scheduler prefers an
//! idle one. So both are *confined* to one processor for as long as that thread has nearly all of
//! the pool's faults, and nothing else wants the processor. So are several threads, while a
//! [trial] shows that they gain by it. The shim hides it from the program.

mod confine;
mod tally;
mod trial;

use std::time::Duration;

use hybridswap_core::Nanos;
use hybridswap_core::ids::ProcessId;
use hybridswap_linux::processors::{self, THIS_THREAD};
use hybridswap_shim::abi::{Processors, only_processor};

use super::space::Agent;
use super::{MICROSECOND, MILLISECOND, Pager, SECOND};
use confine::Crowding;
use tally::{Tally, Thread};
use trial::Trial;

/// Faults are counted over this long: briefly while there are few, and longer once there are many.
const PERIODS: [Nanos; 2] = [4 * MILLISECOND, 20 * MILLISECOND];
/// The longest mean time between one thread's faults: before it is paired, and while it is.
const INTERVALS: [Nanos; 2] = [500 * MICROSECOND, 1000 * MICROSECOND];
/// The same between the faults of several.
const JOINT_INTERVALS: [Nanos; 2] = [250 * MICROSECOND, 500 * MICROSECOND];
/// The rest after a pair has found its processor crowded. It doubles each time in a row.
const FIRST_REST: Nanos = 20 * MILLISECOND;
const LONGEST_REST: Nanos = 2 * SECOND;
/// A thread that was being made when its maker was freed has appeared within this time.
const AFTERMATH: Nanos = SECOND / 2;

#[derive(Default)]
pub struct Pairing {
    period_start: Nanos,
    /// The last period had many faults.
    is_busy: bool,
    tally: Tally,
    trial: Trial,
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
    threads: Vec<Thread>,
    /// How many threads the process of each has. A new one would inherit the one processor.
    siblings: Vec<Option<u64>>,
    processor: usize,
    own_processors: Processors,
    /// For one thread. Several always wait for each other.
    crowding: Option<Crowding>,
}

impl Pairing {
    pub fn is_paired(&self) -> bool {
        self.pair.is_some()
    }

    /// Whether the pager's processor has nothing else to run while so many faults wait.
    pub fn all_wait(&self, faults: usize) -> bool {
        (self.pair.as_ref()).is_some_and(|pair| faults >= pair.threads.len())
    }

    pub fn note_fault(&mut self, space: ProcessId, id: u32) {
        self.tally.add(Thread { space, id });
    }

    fn includes(&self, space: ProcessId) -> bool {
        let mut threads = self.pair.iter().flat_map(|pair| &pair.threads);
        threads.any(|thread| thread.space == space)
    }

    fn period(&self) -> Nanos {
        PERIODS[usize::from(self.is_busy)]
    }

    /// Ends a period, and returns the threads that should be confined in the next.
    fn choose_threads(&mut self, now: Nanos) -> Vec<Thread> {
        let period = now - std::mem::replace(&mut self.period_start, now);
        let tally = std::mem::take(&mut self.tally);
        let (mut threads, interval) = (tally.leaders(), tally.interval(period));
        let confined = self.pair.as_ref().map_or(0, |pair| pair.threads.len());
        let longest = match threads.len() {
            0 | 1 => INTERVALS,
            _ => JOINT_INTERVALS,
        };
        if interval > longest[usize::from(confined > 0)] {
            threads.clear();
        }
        let was_busy = std::mem::replace(&mut self.is_busy, !threads.is_empty());
        self.rest_if_crowded(now, Duration::from_nanos(period));
        if threads.len() < 2 {
            self.trial.skip();
        } else if !was_busy || !self.trial.judge(now, confined > 1, interval) {
            threads.clear();
        }
        threads
    }

    fn rest_if_crowded(&mut self, now: Nanos, period: Duration) {
        let Some(pair) = &mut self.pair else {
            return;
        };
        if (pair.crowding.as_mut()).is_some_and(|own| own.lost(period) > period / 3) {
            self.rest = (2 * self.rest).clamp(FIRST_REST, LONGEST_REST);
            (self.rests_until, self.choice) = (now + self.rest, None);
        } else {
            self.rest /= 2;
            if self.rest < FIRST_REST / 8 {
                self.rest = 0;
            }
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

impl Pager {
    /// Makes and ends pairs. Returns when to call again.
    pub(super) fn review_pairing(&mut self, now: Nanos) -> Option<Nanos> {
        if now >= self.pairing.period_start + self.pairing.period() {
            let threads = self.pairing.choose_threads(now);
            let (siblings, may_pair) = (self.siblings(&threads), now >= self.pairing.rests_until);
            let goes_on = |pair: &Pair| pair.threads == threads && pair.siblings == siblings;
            if !(may_pair && self.pairing.pair.as_ref().is_some_and(goes_on)) {
                self.end_pair(now);
                if may_pair && !threads.is_empty() && self.pair_with(now, threads).is_none() {
                    self.end_pair(now);
                    // Whatever has made this fail is likely to last.
                    self.pairing.rests_until = now + SECOND / 10;
                }
            }
        }
        let pairing = &mut self.pairing;
        while let Some(index) = (pairing.notices.iter())
            .position(|&(space, time)| time <= now && !pairing.includes(space))
        {
            let agent = self.host.spaces.agent(pairing.notices.swap_remove(index).0);
            agent.into_iter().for_each(Agent::withdraw_notice);
        }
        match pairing.is_paired() {
            true => Some(pairing.period_start + pairing.period()),
            false => pairing.notices.iter().map(|notice| notice.1).min(),
        }
    }

    pub(super) fn forbid_pairing(&mut self, space: ProcessId) {
        if self.pairing.includes(space) {
            self.end_pair(self.pairing.period_start);
        }
        if let Some(agent) = self.host.spaces.agent(space) {
            agent.withdraw_notice();
            agent.chooses_processors = true;
        }
    }

    fn siblings(&mut self, threads: &[Thread]) -> Vec<Option<u64>> {
        let spaces = &mut self.host.spaces;
        let count = |thread: &Thread| Some(spaces.agent(thread.space)?.gauge.status.threads);
        threads.iter().map(count).collect()
    }

    /// After a failure the pair has to be ended, since some threads may be confined.
    fn pair_with(&mut self, now: Nanos, threads: Vec<Thread>) -> Option<()> {
        let (processor, spaces) = (self.pairing.choose_processor(now)?, &mut self.host.spaces);
        let mut home = None;
        for thread in &threads {
            let agent = spaces.agent(thread.space)?;
            (agent.shares_pids && !agent.chooses_processors).then_some(())?;
            processors::is_thread_of(agent.pid, thread.id).then_some(())?;
            // They are all freed to the same processors.
            let own = processors::allowed(thread.id).ok()?;
            (*home.get_or_insert(own) == own).then_some(())?;
        }
        let crowding = match threads[..] {
            [only] => Some(Crowding::watch(spaces.agent(only.space)?, only.id)?),
            _ => None,
        };
        let own_processors = processors::allowed(THIS_THREAD).ok()?;
        processors::includes(&own_processors, processor).then_some(())?;
        let pair = Pair {
            siblings: self.siblings(&threads),
            threads,
            processor,
            own_processors,
            crowding,
        };
        for thread in &self.pairing.pair.insert(pair).threads {
            (self.host.spaces.agent(thread.space)?).confine(thread.id, processor)?;
        }
        // If this fails, the pair is merely of no use.
        let _ = processors::allow(THIS_THREAD, &only_processor(processor));
        Some(())
    }

    pub(super) fn end_pair(&mut self, now: Nanos) {
        let Some(mut pair) = self.pairing.pair.take() else {
            return;
        };
        // Threads for I/O that were started meanwhile have inherited the one processor.
        processors::free_threads(std::process::id(), pair.processor, &pair.own_processors);
        pair.threads.dedup_by_key(|thread| thread.space);
        for Thread { space, .. } in pair.threads {
            let agent = self.host.spaces.agent(space);
            agent.iter().for_each(|agent| agent.free_threads());
            let notices = &mut self.pairing.notices;
            notices.retain(|notice| notice.0 != space);
            notices.push((space, now + AFTERMATH));
        }
    }
}
