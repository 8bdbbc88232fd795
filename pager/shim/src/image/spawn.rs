//! Starts the agent as a process that shares only the program's address space.
//!
//! It is an orphan from its birth, so that the program finds it neither among its threads nor among
//! its children. But a paged program that adopts orphans, as an init does, would then mistake it
//! for a child that it waits for. So there and in all its descendants the agent stays a child, of
//! a kind that a plain `wait` ignores.

use core::ffi::CStr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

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

const PR_GET_CHILD_SUBREAPER: usize = 37;
const SIGCONT: usize = 18;
const PATIENCE_MILLISECONDS: usize = 100;

/// The agent's stages. The kernel writes 0 when it ends.
const STARTING: u32 = 1;
const READY: u32 = 2;

/// Tells the next program that it is below an adopter, and names the agent that it has to wait for.
pub const ADOPTED: &str = "HYBRIDSWAP_ADOPTED";

static IS_BELOW_ADOPTER: AtomicBool = AtomicBool::new(false);
/// The agent's id, if it is a child.
static CHILD: AtomicUsize = AtomicUsize::new(0);

pub fn note_adopter() {
    IS_BELOW_ADOPTER.store(true, Relaxed);
}

/// The value for [`ADOPTED`], if it is needed.
pub fn adopted() -> Option<usize> {
    IS_BELOW_ADOPTER.load(Relaxed).then(|| CHILD.load(Relaxed))
}

/// Waits a moment for an agent that has been told to leave, if it is a child.
pub fn reap(agent: usize) {
    const NO_HANG: usize = 1;
    const TRIES: usize = 1000;
    for _ in (0..TRIES)
        .take_while(|_| agent != 0 && sys::wait(agent, WAIT_FOR_CLONES | NO_HANG) == Ok(None))
    {
        sys::sleep(100);
    }
}

/// For the agent of the program that has executed this one. A forked child is told its parent's.
pub fn reap_unless_own(agent: usize) {
    if Some(agent) != adopted() {
        reap(agent);
    }
}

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
    if IS_BELOW_ADOPTER.load(Relaxed) || adopts_orphans() {
        // SAFETY: the caller answers for it.
        unsafe { birth.give() };
        note_adopter();
        CHILD.store(birth.result.unwrap_or(0), Relaxed);
    } else {
        // The lowest page of the stack, which the agent does not reach while it joins.
        let call = [FLAGS | CLONE_VFORK, area.stack().start + PAGE, 0];
        // SAFETY: this thread sleeps until the parent has ended, and so `birth` stays.
        let parent = unsafe { clone(call, be_parent, (&raw mut birth).expose_provenance()) }?;
        let _ = sys::wait(parent, WAIT_FOR_CLONES);
    }
    let agent = birth.result?;
    let is_starting = || stage(area).load(Acquire) == STARTING;
    while is_starting() {
        sys::futex_wait(stage(area), STARTING, PATIENCE_MILLISECONDS);
        if is_starting() {
            // It may have been stopped with the program's group, and have left that since.
            // SAFETY: it takes no pointer.
            let _ = unsafe { syscall!(nr::KILL, agent, SIGCONT) };
        }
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

pub fn has_ended(area: Area) -> bool {
    stage(area).load(Acquire) == 0
}

pub fn await_end(area: Area) {
    sys::futex_wait(stage(area), READY, PATIENCE_MILLISECONDS);
    reap(CHILD.load(Relaxed));
}

/// Whether a filter that the next program inherits would kill it for starting its agent.
pub fn is_fatal() -> bool {
    let calls = [
        (nr::CLONE, FLAGS | CLONE_VFORK),
        (nr::WAIT4, 0),
        (nr::FUTEX, 0),
        (nr::SIGPROCMASK, 2),
        (nr::PRCTL, PR_GET_CHILD_SUBREAPER),
        (nr::GETPID, 0),
        (nr::MADVISE, 0),
        (nr::MUNLOCK, 0),
        (nr::FSTATAT, AT_FDCWD),
    ];
    calls
        .into_iter()
        .any(|(number, first)| filters::kill_for(number, &sys::pad([first])))
}
