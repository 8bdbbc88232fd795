//! `hybrid`: gives the disk as much as it can take without slowing the program down.
//!
//! Pages that came in as part of a long stream, or that are expected back in their order of first
//! touch, may go to the disk. The pages on which a stream started are not among them, so each
//! run's head lies on the SSD, and reading it hides the first seek.
//!
//! For each page that `ssd-only` writes, it takes
//!
//! ```text
//! allowed = max(ssd write, computing) + ssd read
//! ```
//! and the disk can move a page out and back in `disk write + disk read`, which includes seeks and
//! the pages that it reads in vain. So it keeps up with a share of
//! `allowed / (disk write + disk read)`. All of these are measured as the pool runs. A stream is
//! split in long runs, so that both devices work at once and the disk seeks little.
//! Under a stall bound the controller sets the share instead.
//!
//! Once the SSD has been full, it becomes a [cache](super::overflow).
//!
//! It departs from the paper in that runs are many MiB long and follow the order of faults.

use super::interface::{Locality, Mobility, Placement, Situation};
use super::overflow::Overflow;
use super::tiers::{Goal, Stay, Tiers, Victim, Visitor};
use crate::Nanos;
use crate::average::TimePerPage;
use crate::device::{Direction, Tier};
use crate::ids::PageId;
use crate::stall::Reading;
use crate::swap::Meter;

/// `ssd-only` pays the SSD's latency once for this many pages of a stream.
const BASELINE_READAHEAD: f64 = 8.0;
/// Leaves the disk some idle time, since programs do not fault evenly.
const UTILISATION: f64 = 0.85;
const MAX_SHARE: f64 = 0.95;
/// A run on the disk takes as long as this many seeks, if memory allows.
const SEEKS_PER_RUN: usize = 8;
/// Fewer pages are not written to the disk, if memory allows that many.
const SHORTEST_WRITE: usize = 32;
/// A pause says nothing about how fast pages will be wanted back.
const MAX_COMPUTE_NANOS: u64 = 200_000;

pub(crate) struct Hybrid {
    compute: TimePerPage,
    last: Reading,
    /// Pages that the disk is owed, to reach its share.
    credit: f64,
    in_disk_run: bool,
    overflow: Overflow,
}

impl Default for Hybrid {
    fn default() -> Self {
        Self {
            compute: TimePerPage::new(4096, 0),
            last: Reading::default(),
            credit: 0.0,
            in_disk_run: false,
            overflow: Overflow::default(),
        }
    }
}

impl Placement for Hybrid {
    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let Some(disk) = situation.tiers.swap.meter(Tier::Disk) else {
            return Locality::Weak;
        };
        let computed = situation.stall.computed_since(self.last);
        self.last = situation.stall;
        let limit = MAX_COMPUTE_NANOS * sequence.len() as u64;
        self.compute.add(computed.min(limit), sequence.len());

        let share = self.share(situation);
        let run = (SEEKS_PER_RUN * disk.pages_per_seek()).min(situation.write_room / 2) as f64;
        let to_disk = share > 0.0 && self.in_disk_run && repays_a_seek(sequence, situation);
        let ssd_has_room = situation.tiers.swap.vacant(Tier::Ssd) >= sequence.len();
        for victim in sequence.iter_mut() {
            victim.target = match victim.copy {
                None if victim.ordered && to_disk => Some(Tier::Disk),
                // It did not come back in order, and it would cost a seek again.
                Some(Tier::Disk) if victim.misplaced && ssd_has_room => Some(Tier::Ssd),
                _ => victim.target,
            };
            self.credit += match victim.target {
                Some(Tier::Disk) => share - 1.0,
                Some(Tier::Ssd) => share,
                None => 0.0,
            };
        }
        self.credit = self.credit.min(2.0 * run);
        let needed = if self.in_disk_run {
            0.0
        } else {
            run * (1.0 - share)
        };
        self.in_disk_run = self.credit >= needed;
        self.overflow.place(sequence, &situation.tiers);
        Locality::Weak
    }

    fn mobility(&self) -> Mobility {
        match self.overflow.has_begun() {
            true => Mobility::Homes,
            false => Mobility::InPlace,
        }
    }

    fn visit(&mut self, visitor: Visitor, _: &Tiers<'_>) -> Stay {
        self.overflow.visit(visitor);
        Stay::Ordinary
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        self.overflow.plan(tiers, moves);
        None
    }
}

/// Under a stall bound the controller answers for the seeks, and with hints the program does.
fn repays_a_seek(sequence: &[Victim], situation: &Situation<'_>) -> bool {
    let is_eligible = |victim: &&Victim| victim.ordered && victim.copy.is_none();
    let shortest = SHORTEST_WRITE.min(situation.write_room / 32);
    sequence.iter().filter(is_eligible).count() >= shortest
        || situation.bound.is_some()
        || situation.has_hints
}

impl Hybrid {
    /// The share of written pages that the disk should get.
    fn share(&self, situation: &Situation<'_>) -> f64 {
        if let Some(qos) = situation.bound {
            return qos.disk_share();
        }
        let swap = situation.tiers.swap;
        let Some(ssd) = swap.meter(Tier::Ssd) else {
            return 1.0;
        };
        let read = swap.cost(Tier::Ssd, Direction::Read);
        let read = read + ssd.nominal().latency as f64 / BASELINE_READAHEAD;
        let write = swap.cost(Tier::Ssd, Direction::Write);
        let allowed = write.max(self.compute.nanos()) + read;
        let reads = swap.meter(Tier::Disk).map_or(1.0, Meter::amplification);
        let disk = swap.cost(Tier::Disk, Direction::Write)
            + reads * swap.cost(Tier::Disk, Direction::Read);
        (UTILISATION * allowed / disk).min(MAX_SHARE)
    }
}
