//! The addresses that one sequence plays with, and how to look at them without crashing.

use std::fmt;
use std::ops::Range;

use hybridswap_workloads::arch::UNUSED_ADDRESS;
use hybridswap_workloads::page::{Content, PAGE_BYTES, Page, mix};
use hybridswap_workloads::syscall::{Route, must};

use crate::invoke::invoke;

pub const ARENA_PAGES: usize = 48;
/// Room for a huge page, and for the gap that the kernel keeps below a stack.
const SPACING: usize = 8 << 20;

/// A bit for each page of an arena.
pub type PageSet = u64;

/// What a program finds at a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    Hole,
    Unreadable,
    Zeros,
    Data(u32),
}

impl fmt::Display for Sight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hole => f.write_str("."),
            Self::Unreadable => f.write_str("-"),
            Self::Zeros => f.write_str("0"),
            Self::Data(digest) => write!(f, "{digest:08x}"),
        }
    }
}

/// The first word stays zero, to serve as a lock.
pub fn fill(page: &mut Page, index: usize, version: u32) {
    // Some pages are all zeros, and some compress, so that each way out of memory is taken.
    let content = Content::new(index, version.into());
    match mix(u64::from(version) + index as u64) % 16 {
        0 => Content::ZEROS.write(page),
        1..6 => content.compressible().write(page),
        _ => content.write(page),
    }
    page[..8].fill(0);
}

pub fn look(address: usize) -> Sight {
    // The kernel reads the set before it refuses the request.
    // SAFETY: the call fails either way.
    let probe = unsafe {
        invoke(
            Route::Syscall,
            libc::SYS_rt_sigprocmask,
            [99, address, 0, 8],
        )
    };
    if probe == Err(libc::EFAULT) {
        return is_resident(address).map_or(Sight::Hole, |_| Sight::Unreadable);
    }
    // SAFETY: the page is readable, and nothing changes it meanwhile.
    let words = unsafe { &*(address as *const [u64; PAGE_BYTES / 8]) };
    let step =
        |sum: u64, &word: &u64| (sum.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    match words.iter().fold(0, step) {
        0 => Sight::Zeros,
        sum => Sight::Data((sum >> 32) as u32),
    }
}

/// `None` for a hole.
fn is_resident(address: usize) -> Option<bool> {
    let mut state = 0;
    // SAFETY: there is a byte for the one page.
    let result = unsafe { libc::mincore(address as _, PAGE_BYTES, &mut state) };
    (result == 0).then_some(state & 1 == 1)
}

pub struct Arena {
    pub base: usize,
    /// Pages that hold data for certain.
    pub filled: PageSet,
}

impl Arena {
    pub fn numbered(number: usize) -> Self {
        let base = UNUSED_ADDRESS + number * SPACING;
        Self { base, filled: 0 }
    }

    /// An arena that starts at the break. The allocator must not need the break afterwards.
    pub fn at_the_break() -> Self {
        const ROOM: i32 = 8 << 20;
        // SAFETY: the memory between the old break and the new is nobody's.
        let base = unsafe {
            libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
            libc::mallopt(libc::M_MMAP_MAX, 0);
            libc::free(std::hint::black_box(libc::malloc(ROOM as usize)));
            let base = (libc::sbrk(0).addr() + SPACING).next_multiple_of(SPACING);
            must(libc::brk(base as _));
            // The heap would otherwise be one mapping with the arena's first pages.
            must(libc::munmap((base - SPACING / 2) as _, SPACING / 2));
            base
        };
        Self { base, filled: 0 }
    }

    pub fn address(&self, page: usize) -> usize {
        self.base + page * PAGE_BYTES
    }

    /// Where an address is, if it is in the arena.
    pub fn offset(&self, address: usize) -> Option<usize> {
        let offset = address.wrapping_sub(self.base);
        (offset <= ARENA_PAGES * PAGE_BYTES).then_some(offset)
    }

    /// Fills those of the pages that can be written, and returns them.
    pub fn store(&mut self, pages: Range<usize>, version: u32) -> PageSet {
        let mut written = 0;
        for page in pages {
            let address = self.address(page);
            // SAFETY: the kernel writes only what is overwritten at once, and so shows that the
            // page is writable. Nothing refers to it.
            unsafe {
                if invoke(Route::Syscall, libc::SYS_rt_sigpending, [address, 8]).is_ok() {
                    fill(&mut *(address as *mut Page), page, version);
                    written |= 1 << page;
                }
            }
        }
        self.filled |= written;
        written
    }

    pub fn look_at_all(&mut self) -> Vec<Sight> {
        let sights = (0..ARENA_PAGES).map(|page| look(self.address(page)));
        let sights: Vec<_> = sights.collect();
        for (page, sight) in sights.iter().enumerate() {
            self.filled |= PageSet::from(matches!(sight, Sight::Data(_))) << page;
        }
        sights
    }

    /// How many of these pages hold data that is not in memory.
    pub fn count_out(&self, pages: PageSet) -> usize {
        (0..ARENA_PAGES)
            .filter(|page| (pages & self.filled) >> page & 1 == 1)
            .filter(|&page| is_resident(self.address(page)) == Some(false))
            .count()
    }
}
