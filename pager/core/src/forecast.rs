//! Estimates how long the programs would have stalled in another budget.
//!
//! The time that a fault is measured to cost is filed under the extra memory that would have spared
//! it. With a *deficit* of D pages, by which the programs exceed the budget, that is:
//!
//! - for a page that is wanted alone, D (1 - e^(-d/K)), where d is its refault distance and K the
//!   number of its process's pages that have left. The distance counts a page again each time that
//!   it leaves, and this takes such repeats out. It is exact for uniformly random touches;
//! - for any other fault, anything from 0 to D alike. The replacement keeps what fits of a loop, so
//!   a stream's cost falls in proportion, as does the cost of making room for new pages.
//!
//! A run sees nothing of the pages that stayed mapped. So for a smaller budget the curve is only
//! continued at the slope that it has above the real one, and bent upwards a little.

use crate::ids::ProcessId;
use crate::memory::{State, Store};
use crate::stall::Reading;
use crate::stats::{Estimate, Forecast};
use crate::{Nanos, SECOND, bytes, whole};

const BINS_IN_AN_OCTAVE: f64 = 8.0;
const BINS: usize = 256;
/// The pool needs room to work in, so programs that just fit lack this fraction of the budget.
const LEAST_DEFICIT_FRACTION: usize = 8;
/// Less memory also makes each fault dearer, as there is less room to compress and to read ahead.
/// The stall grows by this power of the budget's inverse, which was fitted on real programs.
const BEND: f64 = 1.0 / 3.0;
/// Estimates begin at this share of the real budget.
const LEAST_SHARE: f64 = 0.375;
const STEPS_BELOW: u32 = 5;
const STEPS_ABOVE: u32 = 16;
/// Memory is enough once the time is within this factor of the least.
const NEARLY_BEST: f64 = 1.1;

#[derive(Clone, Copy, Default)]
struct Fault {
    budget: f64,
    deficit: f64,
    /// The extra pages that would have spared it, if its page was wanted alone.
    spared_by: Option<f64>,
}

pub(crate) struct Forecaster {
    /// The pool's stall from one fault to the next is the cost of the first. So threads that wait
    /// at the same time lose that time once.
    last: (Fault, Nanos),
    /// Nanoseconds by the logarithm of `spared_by`, and for the other faults of their deficit.
    alone: [f64; BINS],
    spread: [f64; BINS],
    /// The sum of all costs, and of each times its budget and its deficit.
    cost: f64,
    budgets: f64,
    deficits: f64,
    largest_deficit: f64,
}

impl Default for Forecaster {
    fn default() -> Self {
        Self {
            last: Default::default(),
            alone: [0.0; BINS],
            spread: [0.0; BINS],
            cost: 0.0,
            budgets: 0.0,
            deficits: 0.0,
            largest_deficit: 0.0,
        }
    }
}

fn bin(pages: f64) -> usize {
    whole(pages.max(1.0).log2() * BINS_IN_AN_OCTAVE).min(BINS - 1)
}

fn middle_of(bin: usize) -> f64 {
    ((bin as f64 + 0.5) / BINS_IN_AN_OCTAVE).exp2()
}

impl Forecaster {
    /// `distance` is the refault distance of a page that no stream expected.
    pub fn note_fault(
        &mut self,
        stall: Reading,
        store: &Store,
        budget: usize,
        process: ProcessId,
        distance: Option<usize>,
    ) {
        let held = store.census().mapped() + store.census().unmapped();
        let deficit = (held.saturating_sub(budget)).max(budget / LEAST_DEFICIT_FRACTION) as f64;
        let spared_by = distance.map(|distance| {
            let own = store.space(process).census();
            let left = (own[State::Packed] + own[State::Out]).max(1);
            deficit * (1.0 - (-(distance as f64) / left as f64).exp())
        });
        let fault = Fault {
            budget: budget as f64,
            deficit,
            spared_by,
        };
        self.add(fault, stall.stalled);
    }

    fn add(&mut self, next: Fault, stalled: Nanos) {
        let (fault, before) = std::mem::replace(&mut self.last, (next, stalled));
        if fault.budget == 0.0 {
            return;
        }
        let cost = stalled.saturating_sub(before) as f64;
        match fault.spared_by {
            Some(pages) => self.alone[bin(pages)] += cost,
            None => self.spread[bin(fault.deficit)] += cost,
        }
        self.cost += cost;
        self.budgets += cost * fault.budget;
        self.deficits += cost * fault.deficit;
        self.largest_deficit = self.largest_deficit.max(fault.deficit);
    }

    /// The budget in which the programs mostly stalled.
    fn budget(&self) -> f64 {
        self.budgets / self.cost
    }

    /// What the stall would have been with this many more pages, as a multiple of the real one.
    fn stall_with(&self, extra: f64) -> f64 {
        if extra < 0.0 {
            let span = self.deficits / self.cost / 2.0;
            let slope = (1.0 - self.stall_with(span)) / span;
            return (1.0 - slope * extra) * (self.budget() / (self.budget() + extra)).powf(BEND);
        }
        let remaining = (0..BINS).map(|bin| {
            let pages = middle_of(bin).min(self.largest_deficit);
            let alone = if pages > extra { self.alone[bin] } else { 0.0 };
            alone + self.spread[bin] * (1.0 - extra / pages).max(0.0)
        });
        remaining.sum::<f64>() / self.cost
    }

    /// In budgets. `None` until something has stalled.
    pub fn forecast(&self, stall: Reading) -> Option<Forecast> {
        if self.cost == 0.0 {
            return None;
        }
        let budget = self.budget();
        let share = |step: u32, steps: u32| f64::from(step) / f64::from(steps);
        let below = (1..=STEPS_BELOW).rev();
        let below = below.map(|step| (LEAST_SHARE - 1.0) * budget * share(step, STEPS_BELOW));
        let above = (0..=STEPS_ABOVE).map(|step| self.largest_deficit * share(step, STEPS_ABOVE));
        let computed = stall.computed_since(Reading::default()) as f64;
        let estimate = |extra: f64| Estimate {
            memory_bytes: bytes(whole((budget + extra).round())),
            seconds: (computed + stall.stalled as f64 * self.stall_with(extra)) / SECOND as f64,
        };
        let estimates: Vec<_> = below.chain(above).map(estimate).collect();
        let (real, best) = (estimate(0.0), estimates.last()?.seconds);
        let mut larger = (estimates.iter()).filter(|own| own.memory_bytes >= real.memory_bytes);
        let enough = larger.find(|own| own.seconds <= NEARLY_BEST * best)?;
        Some(Forecast {
            is_for_cgroup: false,
            memory_bytes: real.memory_bytes,
            enough_bytes: enough.memory_bytes,
            estimates,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 10 s of work and 90 s of faults, in 1,000 pages with 2,000 too few.
    fn forecast(spared_by: impl Fn(u32) -> Option<f64>) -> Forecast {
        let mut forecaster = Forecaster::default();
        for number in 0..=900 {
            let fault = Fault {
                budget: 1000.0,
                deficit: 2000.0,
                spared_by: spared_by(number),
            };
            forecaster.add(fault, u64::from(number) * SECOND / 10);
        }
        let (at, stalled) = (100 * SECOND, 90 * SECOND);
        forecaster.forecast(Reading { at, stalled }).unwrap()
    }

    #[test]
    fn a_loop_gains_in_proportion() {
        let forecast = forecast(|_| None);
        let seconds = |pages| forecast.seconds_in(bytes(pages)).unwrap();
        assert!((seconds(1000) - 100.0).abs() < 0.1 && (seconds(3000) - 10.0).abs() < 0.1);
        assert!((seconds(2000) - 55.0).abs() < 3.0, "{forecast:?}");
        assert!(seconds(500) > 122.0 && forecast.seconds_in(bytes(100)).is_none());
        assert_eq!(forecast.enough_bytes, bytes(3000));
    }

    #[test]
    fn a_hot_set_that_nearly_fits_needs_only_a_little_more() {
        let forecast = forecast(|number| Some(if number == 0 { 1900.0 } else { 200.0 }));
        assert_eq!(forecast.enough_bytes, bytes(1250));
    }
}
