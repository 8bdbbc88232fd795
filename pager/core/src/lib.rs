//! The paging core. Events and the time go in, actions come out.
//!
//! A [`Pool`] makes every decision and touches nothing: it has no system calls, threads or clock,
//! and never sees a page's bytes. A [`host::Host`] carries out what it asks for.
//!
//! ```text
//! pool                           takes events, and calls the parts below
//! paging                         the steps that a page goes through, in and out
//! policy                         named presets of the three advisers
//! prefetch  reclaim  placement   advise: what to read ahead, what leaves, and where to
//! load                           which processes wait while others run
//! forecast                       how long they would stall in another budget
//! qos  order  hints  accounts    what is known of each process
//! memory                         the page store, which alone changes a page's state; the budget
//! compressed  swap               where the bytes are
//! ```
//! A module imports only from the lines below its own.
#![forbid(unsafe_code)]

mod accounts;
mod arch;
mod average;
mod compressed;
pub mod device;
mod forecast;
mod hints;
pub mod host;
pub mod ids;
pub mod journal;
mod load;
mod memory;
pub mod model;
mod named;
mod order;
mod paging;
mod placement;
pub mod policy;
mod pool;
mod prefetch;
mod process_map;
mod qos;
mod reclaim;
mod stall;
pub mod stats;
mod swap;

pub use arch::PAGE_SIZE;
pub use compressed::LARGEST_ITEM;
pub use hints::Hint;
pub use load::{Activity, Observer};
pub use pool::{Compression, Config, Pool, Usage};

/// Nanoseconds since a moment of the driver's choice.
pub type Nanos = u64;

const SECOND: Nanos = 1_000_000_000;

fn bytes(pages: usize) -> u64 {
    pages as u64 * PAGE_SIZE as u64
}

/// For counts that the size of a batch, a queue or a device bounds.
#[inline]
fn narrow(count: usize) -> u32 {
    u32::try_from(count).expect("a count of pages fits 32 bits")
}

/// Rounds down, and saturates.
#[expect(clippy::cast_possible_truncation, reason = "that is its job")]
fn whole(value: f64) -> usize {
    value as usize
}
