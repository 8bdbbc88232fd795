//! Placement: which device gets the pages that leave memory, and which pages move between devices.
//! [`crate::policy`] lists the placements.

pub(crate) mod baselines;
pub(crate) mod caches;
pub(crate) mod hot_zone;
pub(crate) mod hybrid;
pub(crate) mod hybrid_paper;
pub(crate) mod hypro;
mod interface;
pub(crate) mod mining;
mod overflow;
mod placer;
mod tiers;
mod tuning;

pub(crate) use interface::{Placement, Situation};
pub(crate) use placer::Placer;
pub(crate) use tiers::{Goal, Source, Stay, Tiers, Victim, Visitor};
pub use tuning::{MigrationKind, Selection, Tuning};
