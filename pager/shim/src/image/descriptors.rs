//! Finds the descriptors of a running glibc's threads, by what it tells debuggers.
//!
//! Those of ended threads count too. They stay with their stacks, which later threads get.

use core::ffi::CStr;
use core::iter;
use core::ops::Range;

use super::glibc::Library;
use super::sys;

/// A list's head is two links.
const HEAD_BYTES: usize = 16;

pub struct Descriptors {
    /// Of three lists in a row: of threads on glibc's stacks, on the program's, and of spare stacks.
    first_head: usize,
    link_offset: usize,
    bytes: usize,
}

impl Descriptors {
    /// `None` before glibc 2.34, and for one that is laid out in another way.
    pub fn of(libc: &Library) -> Option<Self> {
        let number = |name: &CStr, index| {
            // SAFETY: each of these symbols is a size, a count and an offset, or else only a size.
            Some(unsafe { *(libc.symbol(name)?.start as *const u32).add(index) } as usize)
        };
        let used = number(c"_thread_db_rtld_global__dl_stack_used", 2)?;
        let own = number(c"_thread_db_rtld_global__dl_stack_user", 2)?;
        // SAFETY: it is a pointer.
        let loader = unsafe { *(libc.symbol(c"__nptl_rtld_global")?.start as *const usize) };
        (own == used + HEAD_BYTES && loader != 0).then_some(Self {
            first_head: loader + used,
            link_offset: number(c"_thread_db_pthread_list", 2)?,
            bytes: number(c"_thread_db_sizeof_pthread", 0)?,
        })
    }

    /// Whether a stopped thread holds the lists' lock, which follows them after two words.
    pub fn are_changing(&self) -> bool {
        // SAFETY: it lies within the loader's state.
        unsafe { *((self.first_head + 4 * HEAD_BYTES) as *const u32) != 0 }
    }

    /// The pages of each. The other threads must be stopped.
    pub fn pages(&self) -> impl Iterator<Item = Range<usize>> {
        const MOST: usize = 1 << 20;
        let heads = (0..3).map(|list| self.first_head + list * HEAD_BYTES);
        let links = heads.flat_map(|head| {
            let next = move |&link: &usize| {
                // SAFETY: the kernel has just found it readable.
                let read = || unsafe { *(link as *const usize) };
                sys::is_readable(link, HEAD_BYTES)
                    .then(read)
                    .filter(|&next| next != head)
            };
            iter::successors(next(&head), next).take(MOST)
        });
        links.map(|link| sys::pages(link.wrapping_sub(self.link_offset), self.bytes))
    }
}
