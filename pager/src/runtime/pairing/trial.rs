//! Whether several threads get more done on the pager's processor than on their own.
//!
//! That depends on what a wake-up costs on this machine, and on how much the threads compute. So
//! both ways are tried in neighbouring periods, and the one that serves more faults is kept: the
//! longer, the more clearly it wins.

use hybridswap_core::Nanos;

use crate::runtime::MILLISECOND;

/// The weight of the last comparison.
const RECENCY: f64 = 0.3;
/// A larger difference is more likely to come from the program.
const LARGEST_FACTOR: f64 = 2.0;
/// The worse way is tried again after this long, for each percent that it has lost by.
const WAIT_PER_PERCENT: Nanos = 20 * MILLISECOND;

#[derive(Default)]
pub struct Trial {
    /// The logarithm of the speed together over that apart.
    advantage: f64,
    /// Whether they were together in the last period, and the time between their faults.
    last: Option<(bool, Nanos)>,
    /// When they came together, or went apart.
    changed_at: Nanos,
}

impl Trial {
    /// A period says nothing about several threads.
    pub fn skip(&mut self) {
        self.last = None;
    }

    /// Takes the period that has just ended, and says whether to spend the next one together.
    pub fn judge(&mut self, now: Nanos, was_together: bool, interval: Nanos) -> bool {
        let last = self.last.replace((was_together, interval));
        if let Some((_, other)) = last.filter(|last| last.0 != was_together) {
            let factor = other as f64 / interval.max(1) as f64;
            let gain = factor.clamp(1.0 / LARGEST_FACTOR, LARGEST_FACTOR).ln();
            let gain = if was_together { gain } else { -gain };
            self.advantage += RECENCY * (gain - self.advantage);
        }
        let is_better = was_together == (self.advantage > 0.0);
        let wait = 100.0 * self.advantage.abs() * WAIT_PER_PERCENT as f64;
        let stays = is_better && ((now - self.changed_at) as f64) < wait;
        if !stays {
            self.changed_at = now;
        }
        was_together == stays
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The periods out of 500 that are spent together, given the intervals apart and together.
    fn together(trial: &mut Trial, start: Nanos, intervals: [Nanos; 2]) -> usize {
        let mut is_together = false;
        let next = |period: &Nanos| {
            let interval = intervals[usize::from(is_together)];
            is_together = trial.judge(period * 20 * MILLISECOND, is_together, interval);
            is_together
        };
        (start..start + 500).filter(next).count()
    }

    #[test]
    fn the_faster_way_is_kept_and_a_change_is_noticed() {
        let mut trial = Trial::default();
        assert!(together(&mut trial, 0, [90, 60]) > 470);
        assert!(together(&mut trial, 500, [40, 60]) < 70);
    }
}
