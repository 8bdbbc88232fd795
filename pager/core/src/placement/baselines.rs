//! The paper's baselines. They write pages in the order of eviction, and read as Linux does.

use super::interface::{Locality, Placement, Situation, changed};
use super::tiers::Victim;
use crate::device::Tier;

/// `ssd-only` and `disk-only`.
pub(crate) struct Only(pub Tier);

impl Placement for Only {
    fn place(&mut self, sequence: &mut [Victim], _: &Situation<'_>) -> Locality {
        changed(sequence).for_each(|victim| victim.target = Some(self.0));
        Locality::Weak
    }
}

/// Linux moves on to the next swap area after this many slots. It also keeps disk writes long.
const STRIPE_PAGES: u64 = 256;

/// `raid`: stripes go to the SSD and the disk in turn.
#[derive(Default)]
pub(crate) struct Raid {
    written: u64,
}

impl Placement for Raid {
    fn place(&mut self, sequence: &mut [Victim], _: &Situation<'_>) -> Locality {
        for victim in changed(sequence) {
            let even = (self.written / STRIPE_PAGES).is_multiple_of(2);
            victim.target = Some(if even { Tier::Ssd } else { Tier::Disk });
            self.written += 1;
        }
        Locality::Weak
    }
}
