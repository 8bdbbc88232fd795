//! The tier of compressed pages in memory.

mod backoff;
mod packs;
mod returns;
mod sizing;

pub(crate) use backoff::Backoff;
pub use packs::LARGEST_ITEM;
pub(crate) use packs::Packs;
pub(crate) use sizing::{Holdings, Sizing};
