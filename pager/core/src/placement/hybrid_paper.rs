//! `hybrid-paper`: section III of the HybridSwap paper, to the letter.
//!
//! A candidate sequence is one process's share of the last `N = p * 32` inactive pages. It is
//! strong if every page has a history and their access times lie within the average lifetime.
//! A strong sequence is sorted by access time; its first `T_disk-latency / T_compt` pages go to
//! the SSD and the rest to the disk. A weak one goes to the SSD.
//!
//! It departs from the paper in one place: a page that a device still holds is not written again.

use super::interface::{Locality, Placement, Situation, changed};
use super::tiers::Victim;
use crate::device::Tier;

/// 128 KiB for each process.
const PAGES_PER_PROCESS: usize = 32;

#[derive(Default)]
pub(crate) struct HybridPaper;

impl Placement for HybridPaper {
    fn candidates(&self, processes: usize) -> Option<usize> {
        Some(processes * PAGES_PER_PROCESS)
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let age = |victim: &Victim| situation.tiers.clock.since(victim.accessed);
        let ages = || sequence.iter().map(age);
        let spread = ages().max().unwrap_or(0) - ages().min().unwrap_or(0);
        let all_known = sequence.iter().all(|victim| victim.has_history);
        if !all_known || f64::from(spread) > situation.lifetime {
            return Locality::Weak;
        }
        sequence.sort_by_key(|victim| std::cmp::Reverse(age(victim)));
        let head = ssd_segment(situation).min(sequence.len());
        changed(&mut sequence[head..]).for_each(|victim| victim.target = Some(Tier::Disk));
        Locality::Strong
    }
}

/// How many pages the process needs to stay busy while the disk seeks.
fn ssd_segment(situation: &Situation<'_>) -> usize {
    let (Some(disk), Some(compute)) = (
        situation.tiers.swap.meter(Tier::Disk),
        situation.compute_time,
    ) else {
        return usize::MAX;
    };
    let pages = disk.latency() / compute.max(1.0);
    let shifted = match situation.bound {
        None => pages,
        Some(qos) if qos.disk_share() == 0.0 => return usize::MAX,
        Some(qos) => pages * qos.shift_ratio(),
    };
    crate::whole(shifted.ceil())
}
