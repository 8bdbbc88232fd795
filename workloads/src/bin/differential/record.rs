//! Results in shared memory, which forked children add to and which outlive a crash.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use clap::ValueEnum;
use hybridswap_workloads::page::PAGE_BYTES;
use hybridswap_workloads::region::Region;

use crate::step::Kind;

/// A type for which zeros are a value.
///
/// # Safety
/// It must consist of atomic integers.
pub unsafe trait Shared: Sized {
    fn new() -> &'static Self {
        let region = Region::shared(size_of::<Self>().div_ceil(PAGE_BYTES));
        let start = region.as_ptr();
        std::mem::forget(region);
        // SAFETY: the memory is large enough, aligned, zeroed and never unmapped.
        unsafe { &*start.cast() }
    }
}

pub struct Transcript {
    length: AtomicUsize,
    text: [AtomicU8; 24 << 10],
}

// SAFETY: see its fields.
unsafe impl Shared for Transcript {}

impl Transcript {
    pub fn add(&self, text: &str) {
        let start = self.length.fetch_add(text.len(), Relaxed);
        let cells = self.text[start..][..text.len()].iter();
        cells
            .zip(text.bytes())
            .for_each(|(cell, byte)| cell.store(byte, Relaxed));
    }

    /// Empties it, and returns its lines, each after the seed.
    pub fn take(&self, seed: u64) -> String {
        let cells = self.text[..self.length.swap(0, Relaxed)].iter();
        let text: String = cells.map(|cell| char::from(cell.load(Relaxed))).collect();
        let lines = text.lines().filter(|line| !line.is_empty());
        lines.map(|line| format!("{seed} {line}\n")).collect()
    }
}

/// For each kind: its steps, and those that met a page that was out.
pub struct Tally([[AtomicUsize; 2]; Kind::Limited as usize + 1]);

// SAFETY: see its fields.
unsafe impl Shared for Tally {}

impl Tally {
    pub fn count(&self, kind: Kind, met_page_out: bool) {
        let [steps, met] = &self.0[kind as usize];
        steps.fetch_add(1, Relaxed);
        met.fetch_add(met_page_out.into(), Relaxed);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, counts) in Kind::value_variants().iter().zip(&self.0) {
            let [steps, met] = counts.each_ref().map(|count| count.load(Relaxed));
            if steps > 0 {
                writeln!(
                    f,
                    "{kind:?} met pages that were out in {met} of {steps} steps"
                )?;
            }
        }
        Ok(())
    }
}
