//! The shim as the `hybridswap` library uses it: inside the program's own executable, without hooks.
//!
//! Patching the C library is not safe once a program has threads. So the library says itself what
//! it maps and when the program forks, and the pager leaves all other memory alone.
//!
//! [`hint`] and [`membership`] are exported by the shared object too, for a linked program that runs
//! under `hybridswap run`. That may be another release, so their signatures and codes never change.

use core::fmt;
use core::ops::Range;

use super::link::{self, Link};
use super::sys::{self, MAP_ANONYMOUS, MAP_PRIVATE, READ_WRITE};
use super::{exec, fork, memory, pool, processors, remap, traced};
use crate::abi::{Call, UNKNOWN_CHILD};
use crate::executable::Kind;

/// Room for a pool's `UID/NAME`, followed by zeros.
pub type PoolText = [u8; 128];

/// Joins the pool of that owner and name.
///
/// # Safety
/// The process must be in no pool, and no other thread may join or fork meanwhile.
#[expect(clippy::result_large_err, reason = "there is no allocator")]
pub unsafe fn join(owner: u32, name: &str) -> Result<(), impl fmt::Display + use<>> {
    traced::probe();
    let _signals = sys::BlockedSignals::new();
    // SAFETY: the caller answers for it.
    unsafe { pool::set(owner as usize, name.as_bytes()) };
    // Without hooks, nothing could hide it if the pager confined a thread.
    link::establish().inspect(|()| processors::claim())
}

/// Has the pool of that token trace this thread, so that it can page the program that the thread
/// executes. Otherwise it warns, in the name of that program and of its kind.
///
/// # Safety
/// It is for a new process of one thread, in which nothing else of this module is used.
pub unsafe fn ask_for_tracer(token: &[u8], name: &[u8], kind: Kind, wish: Option<&[u8]>) -> bool {
    // SAFETY: the caller answers for it.
    unsafe { pool::set_from_token(token) };
    exec::ask_for_tracer(name, kind, wish)
}

/// The process's id as its pager sees it, or 0 if it has no pager.
#[cfg_attr(image, unsafe(export_name = "hybridswap_shim_membership"))]
pub extern "C" fn membership(text: &mut PoolText) -> u64 {
    let Some(link) = Link::lock() else { return 0 };
    let pid = link.call(Call::Identify, 0..0);
    // `text` may be in paged memory, which is not to be waited for under the lock.
    drop(link);
    let address = pool::chosen().address();
    text[..address.bytes().len()].copy_from_slice(address.bytes());
    pid
}

/// `code` is an index into [`Call::HINTS`], and the addresses are those of whole pages.
#[cfg_attr(image, unsafe(export_name = "hybridswap_shim_hint"))]
pub extern "C" fn hint(code: usize, start: usize, end: usize) {
    if let (Some(&call), Some(link)) = (Call::HINTS.get(code), Link::lock()) {
        link.call(call, start..end);
    }
}

/// The address of new zeroed memory, which is paged if the process is in a pool.
pub fn map(bytes: usize) -> Option<usize> {
    const MAP_NORESERVE: usize = 0x4000;
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    // SAFETY: the address is the kernel's choice, so nothing that exists is touched.
    unsafe { memory::map([0, bytes, READ_WRITE, flags, usize::MAX, 0]) }.ok()
}

/// # Safety
/// As for `mremap` with `MREMAP_MAYMOVE`.
pub unsafe fn remap(range: Range<usize>, bytes: usize) -> Option<usize> {
    const MAY_MOVE: usize = 1;
    // SAFETY: the caller answers for it.
    unsafe { remap::remap([range.start, range.len(), bytes, MAY_MOVE, 0, 0]) }.ok()
}

/// # Safety
/// As for `munmap`.
pub unsafe fn unmap(range: Range<usize>) -> bool {
    // SAFETY: the caller answers for it.
    unsafe { memory::unmap(range.start, range.len()) }.is_ok()
}

/// Lasts from before a `fork` until after it, and holds up every other function here.
pub struct Fork(Option<fork::Fork>);

impl Fork {
    /// A fork handler cannot refuse the fork. A child that has no pages says so and ends.
    pub fn begin() -> Self {
        Self(fork::Fork::begin().ok())
    }

    pub fn finish_in_parent(self) {
        if let Some(fork) = self.0 {
            fork.finish_in_parent(Some(UNKNOWN_CHILD as usize));
        }
    }

    pub fn finish_in_child(self) {
        match self.0 {
            Some(fork) => fork.finish_in_child(),
            None => drop(Link::lock()),
        }
    }
}
