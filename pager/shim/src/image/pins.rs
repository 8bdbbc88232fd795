//! Words that the kernel writes without waiting for a pager.
//!
//! If their page is out, a futex call fails with `EFAULT`. An exiting thread silently skips its last
//! writes, which go to its descriptor and to the robust mutexes that it holds.

use core::ops::Range;

use super::link::Link;
use super::sys::{self, Errno, MADV_POPULATE_READ, MADV_POPULATE_WRITE, Result, nr};
use crate::abi::Call;

/// Keeps the pages in memory for as long as they are mapped.
pub fn pin(range: Range<usize>) {
    if let Some(link) = Link::lock() {
        link.call(Call::Pin, range.clone());
        // Writing also ends the protection of a page that a fork shares.
        let _ = sys::advise(range.clone(), MADV_POPULATE_WRITE)
            .or_else(|_| sys::advise(range, MADV_POPULATE_READ));
    }
}

/// # Safety
/// As for the system call.
#[inline]
pub unsafe fn futex(arguments: [usize; 6]) -> Result {
    const COMMAND: usize = 0x7f;
    const WAKE_OP: usize = 5;
    const LOCK_PI: usize = 6;
    const TRYLOCK_PI: usize = 8;
    const WAIT_REQUEUE_PI: usize = 11;
    const CMP_REQUEUE_PI: usize = 12;
    const LOCK_PI2: usize = 13;
    /// A page that is there by then has some other fault, such as a protection key.
    const TRIES: usize = 16;
    let [first, operation, _, _, second, _] = arguments;
    let page_of = |word| sys::pages(word, size_of::<u32>());
    // SAFETY: it is the program's own call.
    let make = || unsafe { sys::raw(nr::FUTEX, arguments) };
    match operation & COMMAND {
        // It has done nothing when it fails.
        WAKE_OP => {
            for _ in 0..TRIES {
                let result = make();
                if result != Err(Errno::FAULT)
                    || sys::advise(page_of(second), MADV_POPULATE_WRITE).is_err()
                {
                    return result;
                }
            }
        }
        // These may write again after a long wait, and cannot then be repeated.
        LOCK_PI..=TRYLOCK_PI | LOCK_PI2 => pin(page_of(first)),
        WAIT_REQUEUE_PI | CMP_REQUEUE_PI => pin(page_of(second)),
        _ => {}
    }
    make()
}
