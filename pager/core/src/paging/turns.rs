//! Shows load control the processes that are large enough to matter.

use super::parts::Parts;
use super::take::Reclaimer;
use crate::Nanos;
use crate::load::{LoadControl, Observer, Sample};

pub(crate) fn review_load(
    parts: &mut Parts,
    reclaimer: &Reclaimer,
    now: Nanos,
    observer: &mut impl Observer,
) {
    let budget = parts.budget.total();
    let mut large: Vec<_> = (parts.store.spaces())
        .map(|(process, space)| (process, space.census()))
        .filter(|(_, own)| LoadControl::is_large(own.mapped() + own.unmapped(), budget))
        .collect();
    if large.len() == 1 && !parts.load.is_holding() {
        large.clear();
    }
    let samples = large.into_iter().filter_map(|(process, census)| {
        let sample = Sample {
            activity: observer.activity(process)?,
            stalled: parts.accounts.of(process).stall(now).stalled,
            mapped: census.mapped(),
            unmapped: census.unmapped(),
            may_wait: parts.bounds.of(process).is_none() && reclaimer.can_lend(parts, process),
        };
        Some((process, sample))
    });
    let samples: Vec<_> = samples.collect();
    parts.load.look(now, budget, &samples, observer);
}
