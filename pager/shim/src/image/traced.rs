//! The shim's dealings with the pager's tracer: asking for it, and the filter that calls it.

use core::fmt;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::filters::{self, Instruction, Program, SET_MODE_FILTER};
use super::socket::Socket;
use super::sys::{self, Errno, INT, MADV_DONTNEED, Result, nr};
use super::text::{Lossy, Text};
use super::{arch, pool, spawn};
use crate::abi::{PAGE, Verdict};
use crate::petition::{Petition, Wish};
use crate::traps::{self, FILTER_DATA, MARK, RULES, Return, When};

const PR_SET_NO_NEW_PRIVS: usize = 38;
/// Otherwise some kernels slow the program down, as if it had asked for a sandbox.
const FLAG_SPEC_ALLOW: usize = 4;
const CLONE_NEWUSER: usize = 0x1000_0000;
const CLONE_NEWNET: usize = 0x4000_0000;

/// The tracer has this process, or at least each of its threads that has left the pool's reach.
static IS_TRACED: AtomicBool = AtomicBool::new(false);
static HAS_FILTER: AtomicBool = AtomicBool::new(false);
/// It was running before it joined, and what it executes is not paged.
static IS_ATTACHED: AtomicBool = AtomicBool::new(false);

pub fn is_traced() -> bool {
    IS_TRACED.load(Relaxed)
}

pub fn set_traced(is_traced: bool) {
    IS_TRACED.store(is_traced, Relaxed);
}

pub fn is_attached() -> bool {
    IS_ATTACHED.load(Relaxed)
}

pub fn note_attached() {
    IS_ATTACHED.store(true, Relaxed);
}

/// Lets one of the shim's calls through the filter.
#[inline]
pub fn mark(number: usize, arguments: &mut [usize; 6]) {
    if HAS_FILTER.load(Relaxed) && RULES.iter().any(|rule| rule.0 == number) {
        let argument = &mut arguments[traps::marked_argument(number)];
        *argument = *argument & INT | (MARK as usize) << 32;
    }
}

/// Finds out whether an ancestor has left this process the filter.
pub fn probe() -> bool {
    let question = [0, 0, MADV_DONTNEED, 0, 0, traps::PROBE];
    // SAFETY: the range is empty.
    if !HAS_FILTER.load(Relaxed) && unsafe { sys::own(nr::MADVISE, question) } == Ok(1) {
        HAS_FILTER.store(true, Relaxed);
        set_traced(true);
    }
    HAS_FILTER.load(Relaxed)
}

/// More than the rules take.
const MOST_INSTRUCTIONS: usize = 256;

/// Returns how many it has written.
fn write_filter(filter: &mut [Instruction; MOST_INSTRUCTIONS]) -> usize {
    const ARCHITECTURE: u32 = 4;
    let mut length = 0;
    let mut add = |instruction| {
        filter[length] = instruction;
        length += 1;
    };
    add(Instruction::load(ARCHITECTURE));
    add(Instruction::if_equal(arch::AUDIT_ARCH as usize, 1, 0));
    add(Instruction::ALLOW);
    add(Instruction::load(0));
    for &(number, when) in RULES {
        let tests = match when {
            When::Always => 0,
            When::HasAny(..) | When::HasNone(..) => 2,
            When::IsOneOf(.., values) => 2 + values.len(),
        };
        add(Instruction::if_equal(number, 0, tests + 4));
        add(Instruction::load_argument(
            traps::marked_argument(number),
            true,
        ));
        add(Instruction::if_equal(MARK as usize, tests + 1, 0));
        match when {
            When::Always => {}
            When::HasAny(index, bits) | When::HasNone(index, bits) => {
                let wants_any = matches!(when, When::HasAny(..));
                add(Instruction::load_argument(index, false));
                add(Instruction::if_any(
                    bits,
                    (!wants_any).into(),
                    wants_any.into(),
                ));
            }
            When::IsOneOf(index, mask, values) => {
                add(Instruction::load_argument(index, false));
                add(Instruction::and(mask));
                for (left, &value) in (0..values.len()).rev().zip(values) {
                    add(Instruction::if_equal(
                        value as usize,
                        left,
                        (left == 0).into(),
                    ));
                }
            }
        }
        add(Instruction::trace(FILTER_DATA));
        add(Instruction::ALLOW);
    }
    add(Instruction::ALLOW);
    length
}

/// For a process of one thread, which is traced.
pub fn install_filter() -> Result {
    let mut filter = [Instruction::ALLOW; _];
    let length = write_filter(&mut filter);
    let program = Program::of(&filter[..length]);
    let program = &raw const program;
    // SAFETY: the pointer is to a `struct sock_fprog`.
    let install = || unsafe { syscall!(nr::SECCOMP, SET_MODE_FILTER, FLAG_SPEC_ALLOW, program) };
    let result = install().or_else(|error| match error {
        // SAFETY: it takes no pointer.
        Errno::ACCES => unsafe { syscall!(nr::PRCTL, PR_SET_NO_NEW_PRIVS, 1) }.and(install()),
        _ => Err(error),
    });
    result.inspect(|_| HAS_FILTER.store(true, Relaxed))
}

/// Whether a filter that the next program inherits would kill it for the calls by which the tracer
/// puts the shim in, or for those that follow.
pub fn is_fatal() -> bool {
    const PRIVATE: usize = sys::MAP_PRIVATE | sys::MAP_ANONYMOUS;
    const PR_GET_TID_ADDRESS: usize = 40;
    let calls = [
        (
            nr::MMAP,
            [0, PAGE, sys::PROT_READ | sys::PROT_EXEC, PRIVATE],
        ),
        (nr::MPROTECT, [0, PAGE, sys::READ_WRITE, 0]),
        (nr::PRCTL, [PR_GET_TID_ADDRESS, 0, 0, 0]),
        (nr::PRCTL, [PR_SET_NO_NEW_PRIVS, 1, 0, 0]),
        (nr::SECCOMP, [SET_MODE_FILTER, FLAG_SPEC_ALLOW, 0, 0]),
        (nr::GET_ROBUST_LIST, [0; 4]),
        (nr::SOCKETPAIR, [1, 0, 0, 0]),
    ];
    let kills = |(number, arguments)| filters::kill_for(number, &sys::pad(arguments));
    spawn::is_fatal() || calls.into_iter().any(kills)
}

/// Why the pool does not trace a thread.
pub struct Untraced(Text<160>);

impl Untraced {
    pub fn because(reason: fmt::Arguments<'_>) -> Self {
        Self(Text::format(reason))
    }
}

impl fmt::Display for Untraced {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = self.0.bytes().split(|&byte| byte == b'\n').map(Lossy);
        lines.next().iter().try_for_each(|first| first.fmt(out))?;
        lines.try_for_each(|line| write!(out, "\n{line}"))
    }
}

/// Has the pool trace this thread, and all that it starts. It is safe between `vfork` and `exec`.
#[expect(clippy::result_large_err, reason = "there is no allocator")]
#[inline(never)]
pub fn ask() -> core::result::Result<(), Untraced> {
    const PR_SET_PTRACER: usize = 0x5961_6d61;
    let explain = |error| Untraced::because(format_args!("the pool is out of reach: {error}"));
    let socket = match pool::chosen().connect() {
        Err(_) if is_traced() => return Ok(()),
        socket => socket.map_err(explain)?,
    };
    let petition = Petition {
        wish: Wish::Trace,
        key: pool::KEY.load(Relaxed),
        id: sys::thread().try_into().unwrap_or(0),
    };
    // Under Yama only an ancestor may trace a process that has not named another.
    // SAFETY: it takes no pointer.
    let permit = |pid: usize| _ = unsafe { syscall!(nr::PRCTL, PR_SET_PTRACER, pid) };
    permit(socket.peer().map_or(0, |(pid, _)| pid));
    let mut buffer = [0; 160];
    let sent = socket.send(&petition.encode(), &[]);
    let answer = sent.and_then(|_| socket.receive(&mut buffer));
    permit(0);
    match answer.map_err(explain)?.0 {
        [verdict] if *verdict == Verdict::Welcome as u8 => Ok(()),
        message => Err(Untraced(Text::join(&[&message[1..]]))),
    }
}

/// Before a thread or its child enters these namespaces. From another network's the pool's socket
/// cannot be reached, and in another user's a foreign pager cannot be told from an impostor.
pub fn prepare_for_namespaces(flags: usize) {
    let is_foreign = || pool::chosen().owner() != sys::user();
    let secludes = flags & CLONE_NEWNET != 0 || (flags & CLONE_NEWUSER != 0 && is_foreign());
    if secludes && !is_attached() && super::link::shared().is_some() && ask().is_ok() {
        set_traced(true);
    }
}

/// A connection to the pool that the tracer has made. Signals must be blocked.
pub fn be_introduced() -> Result<Socket> {
    const SIG_BLOCK: usize = 0;
    const SIG_UNBLOCK: usize = 1;
    const SIGTRAP: u64 = 1 << 4;
    let (ours, theirs) = Socket::pair()?;
    let trap = SIGTRAP;
    // A breakpoint under a blocked signal would reset the program's handler.
    // SAFETY: the mask has the eight bytes that are announced.
    let mask = |how: usize| unsafe { syscall!(nr::SIGPROCMASK, how, &raw const trap, 0, 8) };
    mask(SIG_UNBLOCK)?;
    let result = arch::ask_tracer(Return::Introduce as usize, theirs.0.0);
    let _ = mask(SIG_BLOCK);
    sys::decode(result).map(|_| ours)
}

#[cfg(test)]
mod tests {
    use super::super::filters::{Verdict, evaluate};
    use super::*;

    #[test]
    fn the_filter_stops_the_calls_that_the_tracer_expects() {
        let mut filter = [Instruction::ALLOW; _];
        let length = write_filter(&mut filter);
        let values = (0..40).chain([102, 133, 0x1_0000, 0x80_0000, (MARK as usize) << 32 | 4]);
        let mut stopped = 0;
        for (number, value) in values.flat_map(|value| (0..512).map(move |it| (it, value))) {
            let verdict = evaluate(|at| filter[..length].get(at).copied(), number, &[value; 6]);
            let expected = traps::is_trapped(number, &[value; 6]);
            assert_eq!(verdict != Verdict::Allow, expected, "{number} {value:#x}");
            stopped += usize::from(expected);
        }
        assert!(stopped > RULES.len());
    }
}
