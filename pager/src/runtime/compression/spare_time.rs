//! The time that the pager may spend on compression that saves only writes.
//!
//! A page that is written and read again all the same is only delayed by the codec. So such pages
//! are compressed only in time that the programs will hardly miss.

use hybridswap_core::Nanos;

use crate::runtime::MILLISECOND;

/// This fraction of all time is spare, as is half of that in which it waits for a slow device.
const SPARE_FRACTION: Nanos = 20;
/// The most that is saved up.
const SAVINGS: Nanos = 50 * MILLISECOND;
/// Once it has run out, this much has to come together, so that streams are not cut into shreds.
const RESTART: Nanos = 4 * MILLISECOND;

pub struct SpareTime {
    left: Nanos,
    has_run_out: bool,
}

impl Default for SpareTime {
    fn default() -> Self {
        Self {
            left: SAVINGS,
            has_run_out: false,
        }
    }
}

impl SpareTime {
    pub fn earn(&mut self, elapsed: Nanos, held_up: Nanos) {
        self.left = (self.left + elapsed / SPARE_FRACTION + held_up / 2).min(SAVINGS);
        self.has_run_out &= self.left < RESTART;
    }

    pub fn is_left(&self) -> bool {
        !self.has_run_out
    }

    /// Returns whether there was that much.
    pub fn spend(&mut self, time: Nanos) -> bool {
        self.has_run_out |= time > self.left;
        if !self.has_run_out {
            self.left -= time;
        }
        !self.has_run_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that are spent in a second, once the savings have gone.
    fn spent_in_a_second(held_up_percent: u64) -> usize {
        let mut spare = SpareTime::default();
        while spare.spend(MILLISECOND) {}
        let is_spent = |_: &usize| {
            spare.earn(MILLISECOND, held_up_percent * MILLISECOND / 100);
            spare.spend(MILLISECOND)
        };
        (0..1000).filter(is_spent).count()
    }

    #[test]
    fn little_is_spare_unless_a_device_holds_the_programs_up() {
        assert!((46..=50).contains(&spent_in_a_second(0)));
        assert!((543..=551).contains(&spent_in_a_second(100)));
    }
}
