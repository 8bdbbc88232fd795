//! What a placement is asked, and what it may see.

use super::tiers::{Goal, Stay, Tiers, Victim, Visitor};
use crate::Nanos;
use crate::ids::PageId;
use crate::qos::{Controller, Means};

/// How things stand for the process whose pages are being placed.
pub(crate) struct Situation<'a> {
    pub bound: Option<&'a Controller>,
    /// Nanoseconds of its own work for each page that it is given.
    pub compute_time: Option<f64>,
    /// It has said how some of its pages are read.
    pub has_hints: bool,
    /// The moving average of the ticks that a page stays in memory.
    pub lifetime: f64,
    pub means: Means,
    /// The SSD may not take all that it is given.
    pub is_write_limited: bool,
    /// The pages that the disk has yet to write.
    pub disk_writes: usize,
    /// It has reads to do, or has just had some.
    pub disk_is_reading: bool,
    /// Each victim stands for a pack.
    pub holds_packs: bool,
    /// The most pages that can be on their way to the devices.
    pub write_room: usize,
    pub tiers: Tiers<'a>,
}

/// Whether a sequence's pages will be read back as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Locality {
    Weak,
    Strong,
}

/// Whether pages that have been placed may move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mobility {
    /// They stay where they were written, and the placement is asked only to place.
    #[default]
    InPlace,
    /// They may move to the other tier.
    OneCopy,
    /// The same, and one that moves to the SSD keeps its copy on the disk while it is unchanged.
    Homes,
}

pub(crate) trait Placement: Send {
    /// How many of the oldest inactive pages a sequence is drawn from, given how many processes
    /// have inactive pages. `None` leaves it to the pool, which takes a batch.
    fn candidates(&self, _processes: usize) -> Option<usize> {
        None
    }

    /// Sets the targets of a sequence from one process. It may reorder the pages.
    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality;

    /// Whether the disk has to do without memory for its queues, and gives up the pages that it
    /// has read in vain.
    fn is_thrifty(&self) -> bool {
        false
    }

    fn mobility(&self) -> Mobility {
        Mobility::InPlace
    }

    /// Hears of each page that is mapped.
    fn visit(&mut self, _visitor: Visitor, _tiers: &Tiers<'_>) -> Stay {
        Stay::Ordinary
    }

    /// Names up to a batch of pages to move. It is asked again once pages have come, gone or moved,
    /// or at the time that it returns.
    fn plan(&mut self, _tiers: &Tiers<'_>, _moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        None
    }

    /// Does a few microseconds of its own work, and says whether it had any.
    fn work_in_background(&mut self, _tiers: &Tiers<'_>) -> bool {
        false
    }
}

/// The pages that have to be written somewhere.
pub(super) fn changed(sequence: &mut [Victim]) -> impl Iterator<Item = &mut Victim> {
    sequence.iter_mut().filter(|victim| victim.copy.is_none())
}
