//! Starts the agent as a process that shares only the program's address space.
//!
//! It is an orphan from its birth, so that the program finds it neither among its threads nor among
//! its children. A program that adopts orphans keeps it as a child that a plain `wait` ignores.

use core::ffi::CStr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::arch::{self, Entry};
use super::filters;
use super::sys::{self, *};
use crate::abi::{Area, PAGE};

/// The agent takes an empty table of its own at once. Sharing it till then spares a copy.
const CLONE_FILES: usize = 0x400;
const CLONE_CHILD_CLEARTID: usize = 0x20_0000;
/// A debugger would take it for a thread.
const CLONE_UNTRACED: usize = 0x80_0000;
const FLAGS: usize = CLONE_VM | CLONE_FILES | CLONE_UNTRACED;

/// The agent's stages. The kernel writes the first when it ends.
const ENDED: u32 = 0;
const STARTING: u32 = 1;
const READY: u32 = 2;

/// The top of the agent's stack is set aside for its stage.
fn stack_top(area: Area) -> usize {
    area.stack().end - 16
}

fn stage(area: Area) -> &'static AtomicU32 {
    // SAFETY: the place is aligned and writable, and is never unmapped.
    unsafe { AtomicU32::from_ptr(stack_top(area) as *mut u32) }
}

struct Birth {
    area: Area,
    entry: Entry,
    argument: usize,
    result: Result,
}

/// Returns whether the agent has reported that it is ready. Otherwise it has ended.
///
/// # Safety
/// `entry` must be safe to call with `argument` until then.
pub unsafe fn start(area: Area, entry: Entry, argument: usize) -> Result<bool> {
    filters::note_agent(area.stack());
    stage(area).store(STARTING, Release);
    let mut birth = Birth {
        area,
        entry,
        argument,
        result: Err(Errno::INTR),
    };
    if adopts_orphans() {
        // SAFETY: the caller answers for it.
        unsafe { birth.give() };
    } else {
        // The lowest page of the stack, which the agent does not reach while it joins.
        let call = [FLAGS | CLONE_VFORK, area.stack().start + PAGE, 0];
        // SAFETY: this thread sleeps until the parent has ended, and so `birth` stays.
        let parent = unsafe { clone(call, be_parent, (&raw mut birth).expose_provenance()) }?;
        let _ = sys::wait(parent, WAIT_FOR_CLONES);
    }
    birth.result?;
    while stage(area).load(Acquire) == STARTING {
        sys::futex_wait(stage(area), STARTING, None);
    }
    Ok(stage(area).load(Acquire) == READY)
}

impl Birth {
    /// # Safety
    /// As for [`start`].
    unsafe fn give(&mut self) {
        let top = stack_top(self.area);
        // SAFETY: the stack is unused, and the caller answers for the rest.
        self.result = unsafe {
            clone(
                [FLAGS | CLONE_CHILD_CLEARTID, top, top],
                self.entry,
                self.argument,
            )
        };
    }
}

/// # Safety
/// `birth` must be the address of a [`Birth`] that nobody else uses.
unsafe extern "C" fn be_parent(birth: usize) -> ! {
    // SAFETY: the caller answers for it.
    unsafe { (*(birth as *mut Birth)).give() };
    sys::exit_process(0)
}

/// # Safety
/// As for [`arch::clone`].
unsafe fn clone(call: [usize; 3], entry: Entry, argument: usize) -> Result {
    match filters::allow(nr::CLONE, &sys::pad([call[0], call[1]])) {
        // SAFETY: the caller answers for it.
        true => sys::decode(unsafe { arch::clone(call, entry, argument) }),
        false => Err(Errno::PERM),
    }
}

fn adopts_orphans() -> bool {
    const PR_GET_CHILD_SUBREAPER: usize = 37;
    let mut is_subreaper = 0_i32;
    // SAFETY: the kernel writes one `int`.
    let _ = unsafe { syscall!(nr::PRCTL, PR_GET_CHILD_SUBREAPER, &raw mut is_subreaper) };
    is_subreaper != 0 || sys::pid() == 1
}

/// Whether a child would be in another pid namespace. It might be the first there, whose end is
/// that of the namespace.
pub fn would_leave_namespace() -> bool {
    let inode = |path: &CStr| {
        let status = sys::file_status(AT_FDCWD, path.as_ptr().expose_provenance(), 0);
        status.map(|status| status.inode)
    };
    inode(c"/proc/thread-self/ns/pid") != inode(c"/proc/thread-self/ns/pid_for_children")
}

/// For the agent, once it no longer needs what [`start`] was given.
pub fn report_ready(area: Area) {
    stage(area).store(READY, Release);
    sys::futex_wake(stage(area));
}

pub fn await_end(area: Area, milliseconds: usize) {
    if stage(area).load(Acquire) != ENDED {
        sys::futex_wait(stage(area), READY, Some(milliseconds));
    }
}
