//! The steps that a page goes through. Each keeps its own state, and works on the pool's [`Parts`].
//!
//! ```text
//! in:   faults ─▶ readahead ─▶ read ─▶ map        fetch: for hints and stall bounds
//! out:  take ─▶ evict ─▶ place ─▶ write           migration: between the devices
//! ```

mod evict;
mod faults;
mod fetch;
mod journal;
mod map;
mod migration;
mod packing;
mod parts;
mod place;
mod read;
mod readahead;
mod round;
mod take;
mod turns;
mod write;

pub(crate) use evict::{Evicted, Evictor};
pub(crate) use faults::Faults;
pub(crate) use fetch::{Recall, fetch_for_turn, fetch_needed};
pub(crate) use journal::Journal;
pub(crate) use migration::Migration;
pub(crate) use parts::{Parts, Purpose};
pub(crate) use place::review_returns;
pub(crate) use read::finish_read;
pub(crate) use readahead::ReadAhead;
pub(crate) use round::Round;
pub(crate) use take::Reclaimer;
pub(crate) use turns::review_load;
pub(crate) use write::{finish_pack_write, finish_write};
