//! A policy is a named preset of one prefetcher, one replacement and one placement.

use crate::device::Tier;
use crate::placement::{self, Placement};
pub use crate::placement::{MigrationKind, Selection, Tuning};
pub use crate::prefetch::PrefetchKind;
pub use crate::qos::{Fate, Foresight};
pub use crate::reclaim::ReplacementKind;

pub(crate) struct Preset {
    pub prefetch: PrefetchKind,
    pub replacement: ReplacementKind,
    pub placement: fn(Tuning) -> Box<dyn Placement>,
    /// Whether a bounded process's reads go first, and its pages are brought back unasked.
    pub favours_bounded: bool,
}

/// A placement, with Linux's read-ahead.
fn placing(placement: fn(Tuning) -> Box<dyn Placement>) -> Preset {
    Preset {
        prefetch: PrefetchKind::Cluster,
        replacement: ReplacementKind::default(),
        placement,
        favours_bounded: false,
    }
}

fn untuned<P: Placement + Default + 'static>(_: Tuning) -> Box<dyn Placement> {
    Box::<P>::default()
}

crate::named::named! {
    #[derive(Default)]
    pub enum PolicyKind -> Preset {
        #[default]
        Hybrid = "hybrid" => Preset {
            prefetch: PrefetchKind::Streams,
            favours_bounded: true,
            ..placing(untuned::<placement::hybrid::Hybrid>)
        },
        HybridPaper = "hybrid-paper" => Preset {
            prefetch: PrefetchKind::Paper,
            ..placing(untuned::<placement::hybrid_paper::HybridPaper>)
        },
        SsdOnly = "ssd-only" => placing(|_| Box::new(placement::baselines::Only(Tier::Ssd))),
        DiskOnly = "disk-only" => placing(|_| Box::new(placement::baselines::Only(Tier::Disk))),
        Raid = "raid" => placing(untuned::<placement::baselines::Raid>),
        HyPro = "hypro" => placing(|own| Box::new(placement::hypro::HyPro::new(own.seed))),
        Mining = "mining" => placing(|own| Box::new(placement::mining::Mining::new(own.selection))),
        HotZone = "hot-zone" => placing(untuned::<placement::hot_zone::HotZone>),
        // Only replay offers those from here on.
        Tac = "tac" => placing(untuned::<placement::caches::Tac>),
        Face = "face" => placing(untuned::<placement::caches::Face>),
        LazyCleaning = "lc" => placing(untuned::<placement::caches::LazyCleaning>),
        Koltsidas = "koltsidas" => placing(untuned::<placement::hot_zone::Koltsidas>),
    }
}

impl PolicyKind {
    pub const ALL: &[Self] = Self::LISTED.split_at(Self::Tac as usize).0;

    /// The baselines of other papers, which only replay offers.
    pub const REPLAY_ONLY: &[Self] = Self::LISTED.split_at(Self::Tac as usize).1;

    /// Whether the policy makes no sense without a disk.
    pub fn needs_disk(self) -> bool {
        !matches!(self, Self::Hybrid | Self::HybridPaper | Self::SsdOnly)
    }
}
