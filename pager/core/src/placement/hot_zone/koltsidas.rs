//! `koltsidas`, the baseline of `hot-zone`, for replay: the cost-based placement of Koltsidas and
//! Viglas's "Flashing Up the Storage Layer", which `hot-zone` extends.
//!
//! A page starts on the disk. As it leaves memory it moves to the other device, if its accesses
//! since its last move would have cost less there by more than a write to each. There is no heat
//! and no decay, and one `q` serves all pages: the share of them that memory cannot hold. A full SSD
//! takes no more pages.

use super::{Counts, cheaper};
use crate::device::Tier;
use crate::placement::interface::{Locality, Mobility, Placement, Situation};
use crate::placement::tiers::{Notes, Source, Stay, Tiers, Victim, Visitor};

#[derive(Clone, Copy, Default)]
struct Note {
    counts: Counts,
    on_ssd: bool,
}

#[derive(Default)]
pub(crate) struct Koltsidas(Notes<Note>);

impl Placement for Koltsidas {
    fn mobility(&self) -> Mobility {
        Mobility::OneCopy
    }

    fn visit(&mut self, visitor: Visitor, _: &Tiers<'_>) -> Stay {
        let note = self.0.at(visitor.id.index());
        let was_on_ssd = note.on_ssd;
        match visitor.source {
            Source::Nowhere => *note = Note::default(),
            Source::Memory => {}
            Source::Device(tier) => note.on_ssd = tier == Tier::Ssd,
        }
        if note.on_ssd && !was_on_ssd {
            note.counts = Counts::default();
        }
        note.counts.count(visitor.source);
        Stay::Ordinary
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let tiers = &situation.tiers;
        let q = 1.0 - tiers.budget as f64 / (tiers.budget + tiers.swap.used()) as f64;
        tiers.place(sequence, |victim| {
            let (note, costs) = (self.0.at(victim.id.index()), tiers.costs()?);
            note.counts.count_write(victim);
            let present = if note.on_ssd { Tier::Ssd } else { Tier::Disk };
            let tier = cheaper(note.counts.excess_on_ssd(q, costs), costs).unwrap_or(present);
            // A move to the SSD may find it full, so it counts only once the page is read there.
            if (present, tier) == (Tier::Ssd, Tier::Disk) {
                *note = Note::default();
            }
            Some(tier)
        });
        Locality::Weak
    }
}
