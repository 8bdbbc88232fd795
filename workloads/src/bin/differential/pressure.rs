//! Pushes the arenas' pages out of memory.

use hybridswap_workloads::region::Region;

use crate::arena::{Arena, PageSet};

/// The smallest budget: 4 MiB.
const BALLAST_PAGES: usize = 1024;
const MOST_ROUNDS: usize = 3;

/// Touches ballast until half of the data is out. Locked, shared and file pages never leave.
pub fn page_out<'a>(arenas: impl Iterator<Item = &'a Arena> + Clone) {
    let filled: u32 = arenas.clone().map(|arena| arena.filled.count_ones()).sum();
    for _ in 0..MOST_ROUNDS {
        // New ballast each time, since a pager rightly keeps the older pages of a loop.
        let mut ballast = Region::new(2 * BALLAST_PAGES);
        // Zeros leave memory without a write.
        for page in &mut ballast[..BALLAST_PAGES] {
            *std::hint::black_box(&mut page[0]) = 0;
        }
        let out: usize = arenas
            .clone()
            .map(|arena| arena.count_out(PageSet::MAX))
            .sum();
        if 2 * out >= filled as usize {
            return;
        }
    }
}
