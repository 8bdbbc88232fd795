//! Which threads have had the faults of a period.

use hybridswap_core::Nanos;
use hybridswap_core::ids::ProcessId;

/// No more threads than this share one processor. The faults of further ones count as strangers'.
const MOST_THREADS: usize = 32;
/// A thread with less than this fraction of an equal share of the faults has other work to do.
const SMALLEST_SHARE: u64 = 8;
/// The threads that are left out may have this fraction of the faults.
const STRANGERS_FRACTION: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Thread {
    pub space: ProcessId,
    pub id: u32,
}

#[derive(Default)]
pub struct Tally {
    counts: Vec<(Thread, u64)>,
    faults: u64,
}

impl Tally {
    pub fn add(&mut self, thread: Thread) {
        self.faults += 1;
        let has_room = self.counts.len() < MOST_THREADS;
        match self.counts.iter_mut().find(|own| own.0 == thread) {
            Some((_, count)) => *count += 1,
            None if has_room => self.counts.push((thread, 1)),
            None => {}
        }
    }

    /// The mean time between two faults, if the period was so long.
    pub fn interval(&self, period: Nanos) -> Nanos {
        period.checked_div(self.faults).unwrap_or(Nanos::MAX)
    }

    /// The threads that have nearly all of the faults, in order. There may be no such threads.
    pub fn leaders(&self) -> Vec<Thread> {
        let is_nearly_all = |count: u64| self.faults - count <= self.faults / STRANGERS_FRACTION;
        if let Some((thread, _)) = self.counts.iter().find(|own| is_nearly_all(own.1)) {
            return vec![*thread];
        }
        let shares = SMALLEST_SHARE * self.counts.len() as u64;
        let busy = (self.counts.iter()).filter(|own| own.1 * shares >= self.faults);
        let mut threads: Vec<_> = busy.clone().map(|own| own.0).collect();
        if !is_nearly_all(busy.map(|own| own.1).sum()) {
            threads.clear();
        }
        threads.sort_unstable();
        threads
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaders(counts: &[u64]) -> Vec<u32> {
        let (mut tally, space) = (Tally::default(), ProcessId(0));
        for (id, &count) in (0..).zip(counts) {
            (0..count).for_each(|_| tally.add(Thread { space, id }));
        }
        tally.leaders().iter().map(|own| own.id).collect()
    }

    #[test]
    fn threads_with_few_faults_are_left_out() {
        assert_eq!(leaders(&[10, 90]), [1]);
        assert_eq!(leaders(&[30, 2, 70]), [0, 2]);
        assert!(leaders(&[]).is_empty());
        assert!(leaders(&[10; 2 * MOST_THREADS]).is_empty());
    }
}
