//! Memory that the pager's scans must leave alone: stacks, and the shim's own.
//!
//! It gets two hints, which end with the mapping whoever unmaps it. A program may give those hints
//! too, so the pager also gets a list of the addresses at which the shim has.

use core::ops::Range;

use super::link;
use super::sys::{self, MADV_NOHUGEPAGE, MADV_RANDOM};
use crate::abi::{Shared, Stacks};

/// A forked child inherits this copy.
static STACKS: Stacks = Stacks::empty();

/// Under the lock, or before the process has joined.
pub fn never_page(range: Range<usize>) {
    STACKS.cover(range.clone());
    link::shared().inspect(|shared| shared.stacks.cover(range.clone()));
    let _ = sys::advise(range.clone(), MADV_RANDOM);
    let _ = sys::advise(range, MADV_NOHUGEPAGE);
}

pub fn publish(shared: &Shared) {
    shared.stacks.fill(STACKS.ranges());
}
