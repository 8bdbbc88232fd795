//! Words that the kernel writes without waiting for a pager.
//!
//! If their page is out, a futex call fails with `EFAULT`. An exiting thread silently skips its last
//! writes, which go to its descriptor and to the robust mutexes that it holds.

use core::ops::Range;

use super::link::Link;
use super::sys::{self, Errno, MADV_POPULATE_READ, MADV_POPULATE_WRITE, Result, nr};
use crate::abi::Call;

const COMMAND: usize = 0x7f;
const WAKE_OP: usize = 5;
const LOCK_PI: usize = 6;
const TRYLOCK_PI: usize = 8;
const WAIT_REQUEUE_PI: usize = 11;
const CMP_REQUEUE_PI: usize = 12;
const LOCK_PI2: usize = 13;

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
    /// A page that is there by then has some other fault, such as a protection key.
    const TRIES: usize = 16;
    let [_, operation, _, _, second, _] = arguments;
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
        LOCK_PI..=LOCK_PI2 => pin_futex(arguments),
        _ => {}
    }
    make()
}

/// For a word that the program has named, rightly or not.
pub fn pin_word(address: usize) {
    if address != 0 {
        pin(sys::pages(address, size_of::<usize>()));
    }
}

/// Before a call that writes, and that the program makes by itself.
pub fn pin_futex([first, operation, _, _, second, _]: [usize; 6]) {
    match operation & COMMAND {
        LOCK_PI..=TRYLOCK_PI | LOCK_PI2 => pin(page_of(first)),
        WAKE_OP | WAIT_REQUEUE_PI | CMP_REQUEUE_PI => pin(page_of(second)),
        _ => {}
    }
}

fn page_of(word: usize) -> Range<usize> {
    sys::pages(word, size_of::<u32>())
}

/// The word that the kernel clears when this thread ends, or 0.
pub fn thread_id_word() -> Result {
    const PR_GET_TID_ADDRESS: usize = 40;
    let mut word = 0_usize;
    // SAFETY: the kernel writes one pointer.
    unsafe { syscall!(nr::PRCTL, PR_GET_TID_ADDRESS, &raw mut word) }.map(|_| word)
}

/// Before a thread ends whose memory no hook has seen being made.
pub fn pin_last_writes() {
    if let Ok(word @ 1..) = thread_id_word() {
        pin(page_of(word));
    }
    pin_robust_mutexes();
}

/// Follows the list of those that this thread holds, as the kernel is about to.
pub fn pin_robust_mutexes() {
    /// The kernel's own limit.
    const MOST: usize = 2048;
    let (mut head, mut bytes) = (0_usize, 0_usize);
    // SAFETY: the kernel fills in the two words.
    let _ = unsafe { syscall!(nr::GET_ROBUST_LIST, 0, &raw mut head, &raw mut bytes) };
    let word = |address: usize| {
        // SAFETY: the kernel has just found it readable.
        let read = || unsafe { (address as *const usize).read_unaligned() };
        sys::is_readable(address, size_of::<usize>()).then(read)
    };
    // The lowest bit of a link says that the mutex inherits priority.
    let next = |&entry: &usize| Some(word(entry)? & !1).filter(|&next| next != head);
    let Some((first, offset)) = next(&head).and_then(|it| Some((it, word(head + 8)?))) else {
        return;
    };
    for entry in core::iter::successors(Some(first), next).take(MOST) {
        pin_word(entry);
        pin(page_of(entry.wrapping_add(offset)));
    }
}
