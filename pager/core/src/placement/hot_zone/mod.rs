//! `hot-zone`: the SSD and the disk are peers, and a page lives on one of them. After a proposal
//! for hybrid storage by hot-zone tracing.
//!
//! Each read of a page from a device compares its zone's [heat] with that of the read before.
//! More moves the page one step along cold, warm, hot, and less one step back. So one burst does
//! not make a page hot. When it leaves memory, its *trend* is what it would have cost on the SSD
//! less what it would have cost on the disk:
//!
//! ```text
//! trend = (q lr + pr) (r_s - r_h) + pw (w_s - w_h) + pretrend,   q = 1 - lr / accesses
//! ```
//! A warm or hot page moves to the SSD if that saves more than a write to each device. A page moves
//! back if the opposite holds, or if it is cold and the SSD's writes cost more. On becoming hot or
//! cold it starts counting anew, with a tenth of its trend as `pretrend`.
//!
//! **As swap.** A zone is 16 neighbouring pages. A physical read (`pr`) is a read from a device, a
//! logical one (`lr`) is a minor fault, and a write (`pw`) is counted when a page leaves changed.
//! A new page is cold, so it starts on the disk. The paper moves a page only as it leaves memory,
//! and so never frees the slot of one that is not used again. Here a full SSD gives its coldest
//! zones to the disk, and takes a page only from a zone that is warmer than those.

mod heat;
mod koltsidas;

use super::interface::{Locality, Mobility, Placement, Situation};
use super::tiers::{Costs, Goal, Notes, Source, Stay, Sweep, Tiers, Victim, Visitor, demote};
use crate::Nanos;
use crate::device::Tier;
use crate::ids::PageId;
use heat::HeatTree;
pub(crate) use koltsidas::Koltsidas;

const ZONE_PAGES: usize = 16;
/// The paper's β: the part of a trend that outlives a change of state.
const DECAY: f64 = 0.1;
/// The coldest zone is sought among this many.
const SAMPLE: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Warmth {
    #[default]
    Cold,
    Warm,
    Hot,
}

/// A page's accesses since it last started counting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counts {
    logical_reads: u8,
    reads: u8,
    writes: u8,
}

impl Counts {
    fn count(&mut self, source: Source) {
        match source {
            Source::Nowhere => {}
            Source::Memory => self.logical_reads = self.logical_reads.saturating_add(1),
            Source::Device(_) => self.reads = self.reads.saturating_add(1),
        }
    }

    fn count_write(&mut self, victim: &Victim) {
        self.writes = self.writes.saturating_add(victim.copy.is_none().into());
    }

    /// Their cost on the SSD less that on the disk, if a logical read would have been a physical
    /// one by the chance `q`.
    fn excess_on_ssd(self, q: f64, costs: Costs) -> f64 {
        let reads = q * f64::from(self.logical_reads) + f64::from(self.reads);
        reads * (costs.ssd_read - costs.disk_read)
            + f64::from(self.writes) * (costs.ssd_write - costs.disk_write)
    }
}

/// The tier that is cheaper by more than a move costs.
fn cheaper(excess_on_ssd: f64, costs: Costs) -> Option<Tier> {
    let tier = if excess_on_ssd < 0.0 {
        Tier::Ssd
    } else {
        Tier::Disk
    };
    (excess_on_ssd.abs() > costs.ssd_write + costs.disk_write).then_some(tier)
}

#[derive(Clone, Copy, Default)]
struct Note {
    pretrend: f32,
    /// Its zone's, when it last came in.
    heat: u16,
    warmth: Warmth,
    /// It has become hot or cold since it last left memory.
    changed: bool,
    counts: Counts,
    on_ssd: bool,
}

impl Note {
    fn update_warmth(&mut self, heat: u16) {
        use std::cmp::Ordering::{Greater, Less};
        let before = self.warmth;
        self.warmth = match (heat.cmp(&self.heat), before) {
            (Greater, Warmth::Cold) | (Less, Warmth::Hot) => Warmth::Warm,
            (Greater, Warmth::Warm) => Warmth::Hot,
            (Less, Warmth::Warm) => Warmth::Cold,
            (_, same) => same,
        };
        self.changed |= before == Warmth::Warm && self.warmth != before;
        self.heat = heat;
    }

    fn trend(&self, costs: Costs) -> f64 {
        let counts = self.counts;
        let logical = f64::from(counts.logical_reads);
        let accesses = logical + f64::from(counts.reads) + f64::from(counts.writes);
        let q = 1.0 - logical / accesses.max(1.0);
        counts.excess_on_ssd(q, costs) + f64::from(self.pretrend)
    }

    #[expect(clippy::cast_possible_truncation, reason = "a trend needs few digits")]
    fn start_anew(&mut self, pretrend: f64) {
        (self.pretrend, self.counts) = (pretrend as f32, Counts::default());
    }

    /// Where it lives from now on.
    fn leave_memory(&mut self, costs: Costs) -> Tier {
        let trend = self.trend(costs);
        if self.warmth != Warmth::Warm && std::mem::take(&mut self.changed) {
            self.start_anew(trend * DECAY);
        }
        let is_cold = self.warmth == Warmth::Cold;
        self.on_ssd = match (self.on_ssd, cheaper(trend, costs)) {
            (false, place) => place == Some(Tier::Ssd) && !is_cold,
            (true, Some(Tier::Disk)) => false,
            (true, _) => !(is_cold && costs.ssd_write > costs.disk_write),
        };
        if self.on_ssd { Tier::Ssd } else { Tier::Disk }
    }
}

#[derive(Default)]
pub(crate) struct HotZone {
    tree: HeatTree,
    notes: Notes<Note>,
    sweep: Sweep,
    /// The warmest of the zones that last left the SSD.
    bar: Option<usize>,
}

fn zone(id: PageId) -> usize {
    id.index() / ZONE_PAGES
}

impl Placement for HotZone {
    fn mobility(&self) -> Mobility {
        Mobility::OneCopy
    }

    fn visit(&mut self, visitor: Visitor, tiers: &Tiers<'_>) -> Stay {
        let note = self.notes.at(visitor.id.index());
        // An average page is needed once in this many accesses.
        let all_pages = tiers.swap.used() + tiers.budget;
        if visitor.source == Source::Nowhere {
            *note = Note::default();
        } else {
            self.tree.warm(zone(visitor.id), all_pages);
        }
        let heat = self.tree.heat(zone(visitor.id));
        if let (Source::Device(tier), Some(costs)) = (visitor.source, tiers.costs()) {
            note.on_ssd = tier == Tier::Ssd;
            if note.warmth == Warmth::Cold && visitor.age as usize > all_pages {
                // It is too cold for its past to count for much.
                note.start_anew(
                    note.trend(costs) * DECAY * all_pages as f64 / f64::from(visitor.age),
                );
            }
            note.update_warmth(heat);
        } else if visitor.source == Source::Nowhere {
            note.heat = heat;
        }
        note.counts.count(visitor.source);
        Stay::Ordinary
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let (tiers, costs) = (&situation.tiers, situation.tiers.costs());
        let is_full = tiers.swap.vacant(Tier::Ssd) <= 2 * tiers.reserve();
        let bar = self.bar.filter(|_| is_full).map(|own| self.tree.heat(own));
        tiers.place(sequence, |victim| {
            let note = self.notes.at(victim.id.index());
            note.counts.count_write(victim);
            let (was_on_ssd, tier) = (note.on_ssd, note.leave_memory(costs?));
            if !was_on_ssd && bar >= Some(self.tree.heat(zone(victim.id))) {
                note.on_ssd = false;
                return None;
            }
            Some(tier)
        });
        Locality::Weak
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        if tiers.ssd_is_short() {
            let coldest = self
                .sweep
                .cheapest(tiers, SAMPLE, |id| Some(self.tree.path(zone(id))));
            coldest
                .iter()
                .for_each(|id| self.notes.at(id.index()).on_ssd = false);
            let zones = coldest.iter().map(|&id| zone(id));
            self.bar = zones.max_by_key(|&own| self.tree.heat(own)).or(self.bar);
            moves.extend(demote(coldest));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::Warmth::{Cold, Hot, Warm};
    use super::*;

    const COSTS: Costs = Costs {
        ssd_read: 1.0,
        ssd_write: 6.0,
        disk_read: 11.0,
        disk_write: 2.0,
    };

    fn note(warmth: Warmth, on_ssd: bool, reads: u8, writes: u8) -> Note {
        let counts = Counts {
            logical_reads: 0,
            reads,
            writes,
        };
        Note {
            warmth,
            on_ssd,
            counts,
            ..Note::default()
        }
    }

    #[test]
    fn a_page_goes_through_warm_each_way() {
        let mut note = Note::default();
        let states = [5, 4, 5, 6, 7, 7, 3, 1, 0].map(|heat| {
            note.update_warmth(heat);
            (note.warmth, std::mem::take(&mut note.changed))
        });
        assert_eq!(
            states.map(|state| state.0),
            [Warm, Cold, Warm, Hot, Hot, Hot, Warm, Cold, Cold]
        );
        let changes = (0..).zip(states).filter(|(_, state)| state.1);
        assert_eq!(changes.map(|(at, _)| at).collect::<Vec<_>>(), [1, 3, 7]);
    }

    #[test]
    fn a_page_moves_only_if_its_warmth_and_its_trend_agree() {
        for (mut note, expected) in [
            (note(Warm, false, 1, 0), Tier::Ssd),
            (note(Cold, false, 9, 0), Tier::Disk),
            // A saving of 6 does not pay for a move of 8, either way.
            (note(Hot, false, 1, 1), Tier::Disk),
            (note(Hot, true, 1, 4), Tier::Ssd),
            (note(Hot, true, 1, 5), Tier::Disk),
            (note(Cold, true, 9, 0), Tier::Disk),
        ] {
            assert_eq!(note.leave_memory(COSTS), expected, "{:?}", note.counts);
        }
    }

    #[test]
    fn a_change_of_state_keeps_a_tenth_of_the_trend() {
        let mut note = note(Hot, false, 4, 0);
        (note.counts.logical_reads, note.changed) = (4, true);
        assert_eq!(note.trend(COSTS), -60.0);
        note.leave_memory(COSTS);
        assert_eq!((note.trend(COSTS), note.counts), (-6.0, Counts::default()));
    }
}
