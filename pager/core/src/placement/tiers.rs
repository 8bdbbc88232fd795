//! What the placements that move pages between the devices have in common.

use crate::Nanos;
use crate::device::Tier;
use crate::ids::{PageId, Slot, Tick};
use crate::memory::{Budget, Pages, Store};
use crate::qos::Quote;
use crate::swap::Swap;

/// After a search for pages to move has found none, this many are left out.
const SWEEP_BACKOFF: u8 = 16;

/// Where the pool's pages are.
pub(crate) struct Tiers<'a> {
    pub pages: &'a Pages,
    pub swap: &'a Swap,
    pub clock: Tick,
    pub now: Nanos,
    pub budget: usize,
    /// The most pages that move at once.
    pub batch: usize,
}

/// A page that is leaving memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Victim {
    pub id: PageId,
    pub accessed: Tick,
    /// It has been out before.
    pub has_history: bool,
    /// It is expected back in its order of leaving.
    pub ordered: bool,
    /// Its copy is on a disk, among pages that it does not come back with.
    pub misplaced: bool,
    /// What it would cost the disk.
    pub quote: Quote,
    /// The tier that holds its bytes already.
    pub copy: Option<Tier>,
    /// Where to write it. A page without a copy starts with the SSD, and one with a copy with
    /// `None`, which drops it. If the tier is full, a page without a copy goes to the other.
    pub target: Option<Tier>,
}

/// A page that has just been mapped.
#[derive(Clone, Copy)]
pub(crate) struct Visitor {
    pub id: PageId,
    pub source: Source,
    /// Ticks since it was last mapped.
    pub age: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// It is new, so nothing that was noted of its record counts.
    Nowhere,
    /// It was unmapped, and had not left memory.
    Memory,
    Device(Tier),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stay {
    Ordinary,
    /// It is the next to leave.
    Brief,
    /// It gives up its slot on the SSD.
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    Move(Tier),
    /// It stays on the SSD, and gets a copy on the disk.
    Home,
}

impl Goal {
    /// Where the page's bytes are written.
    pub fn tier(self) -> Tier {
        match self {
            Self::Move(tier) => tier,
            Self::Home => Tier::Disk,
        }
    }
}

/// Nanoseconds for one page.
#[derive(Clone, Copy)]
pub(crate) struct Costs {
    pub ssd_read: f64,
    pub ssd_write: f64,
    pub disk_read: f64,
    pub disk_write: f64,
}

impl<'a> Tiers<'a> {
    pub fn new(store: &'a Store, budget: &Budget, now: Nanos) -> Self {
        Self {
            pages: store.pages(),
            swap: store.swap(),
            clock: store.clock(),
            now,
            budget: budget.total(),
            batch: budget.batch(),
        }
    }

    pub fn tier(&self, id: PageId) -> Option<Tier> {
        self.swap.tier(self.pages[id].slot())
    }

    pub fn age(&self, id: PageId) -> u32 {
        self.clock.since(self.pages[id].accessed())
    }

    pub fn ssd_capacity(&self) -> usize {
        let ssds = self
            .swap
            .capacities()
            .filter(|&(tier, _)| tier == Tier::Ssd);
        ssds.map(|(_, slots)| slots).sum()
    }

    /// The slots of the SSD that are kept free for the next pages.
    pub fn reserve(&self) -> usize {
        self.batch.min(self.ssd_capacity() / 8).max(1)
    }

    pub fn ssd_is_short(&self) -> bool {
        self.swap.vacant(Tier::Ssd) < self.reserve()
    }

    /// Reads land anywhere. The disk is written as a log, but a full SSD is written in its holes.
    pub fn costs(&self) -> Option<Costs> {
        let ssd = self.swap.meter(Tier::Ssd)?.nominal();
        let disk = self.swap.meter(Tier::Disk)?.nominal();
        Some(Costs {
            ssd_read: (ssd.latency + ssd.read_per_page) as f64,
            ssd_write: (ssd.latency + ssd.write_per_page) as f64,
            disk_read: (disk.latency + disk.read_per_page) as f64,
            disk_write: disk.write_per_page as f64,
        })
    }

    /// Sends each page to the tier that `choose` names, unless it is there or that is full. A page
    /// for which it names none stays where it is, or goes to the disk.
    pub fn place(&self, sequence: &mut [Victim], mut choose: impl FnMut(&Victim) -> Option<Tier>) {
        let mut room = self.swap.vacant(Tier::Ssd);
        for victim in sequence {
            let wanted = choose(victim).filter(|&tier| tier == Tier::Disk || room > 0);
            let tier = wanted.or(victim.copy).unwrap_or(Tier::Disk);
            victim.target = Some(tier).filter(|_| victim.copy != Some(tier));
            room -= usize::from(victim.target == Some(Tier::Ssd));
        }
    }

    /// Moving a page out of a pack, or one that a fork shares, would free no slot.
    fn movable_in(&self, slot: Slot) -> Option<PageId> {
        let id = self.swap.owner(slot);
        let page = self.pages.get(id).filter(|page| page.slot() == slot)?;
        (!page.slot_is_pack() && self.swap.holders(slot) == 1).then_some(id)
    }
}

/// A hand that goes round the SSD's slots. It finds cold pages without keeping a list of them.
#[derive(Default)]
pub(crate) struct Sweep {
    device: usize,
    index: usize,
    resting: u8,
}

impl Sweep {
    /// Looks at the next `breadth` reserves of slots, and returns one reserve of their pages: those
    /// with the lowest `worth`. A page without a worth is passed over.
    pub fn cheapest<W: Ord + Copy>(
        &mut self,
        tiers: &Tiers<'_>,
        breadth: usize,
        worth: impl Fn(PageId) -> Option<W>,
    ) -> Vec<PageId> {
        if self.resting > 0 {
            self.resting -= 1;
            return Vec::new();
        }
        let count = tiers.reserve();
        let slots = (0..tiers.ssd_capacity().min(breadth * count)).map(|_| self.next(tiers));
        let mut found: Vec<_> = slots
            .filter_map(|slot| tiers.movable_in(slot))
            .enumerate()
            .filter_map(|(order, id)| Some((worth(id)?, order, id)))
            .collect();
        if found.len() > count {
            found.select_nth_unstable(count);
            found.truncate(count);
        }
        found.sort_unstable_by_key(|&(_, order, _)| order);
        self.resting = if found.is_empty() { SWEEP_BACKOFF } else { 0 };
        found.into_iter().map(|(_, _, id)| id).collect()
    }

    fn next(&mut self, tiers: &Tiers<'_>) -> Slot {
        loop {
            match tiers.swap.capacities().nth(self.device) {
                Some((Tier::Ssd, slots)) if self.index < slots => break,
                Some(_) => (self.device, self.index) = (self.device + 1, 0),
                None => self.device = 0,
            }
        }
        self.index += 1;
        Slot::new(self.device, crate::narrow(self.index - 1))
    }
}

/// Each of the pages goes to the disk.
pub(crate) fn demote(ids: Vec<PageId>) -> impl Iterator<Item = (PageId, Goal)> {
    ids.into_iter().map(|id| (id, Goal::Move(Tier::Disk)))
}

/// What a policy keeps for each page, or for each group of pages.
#[derive(Default)]
pub(crate) struct Notes<T>(Vec<T>);

impl<T: Copy + Default> Notes<T> {
    pub fn get(&self, index: usize) -> T {
        self.0.get(index).copied().unwrap_or_default()
    }

    pub fn at(&mut self, index: usize) -> &mut T {
        if self.0.len() <= index {
            self.0.resize(index + 1, T::default());
        }
        &mut self.0[index]
    }
}
