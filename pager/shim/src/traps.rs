//! What the shim and the pager's tracer say to each other.
//!
//! A program without hooks is *traced*. A seccomp filter stops a thread at each of the [`RULES`]'
//! calls, and the tracer sends it to the shim's [`ENTRY`], on a stack of the shim's and with
//! signals blocked. The call's number and arguments stay in their registers. The shim does what its
//! hook would, and ends at a breakpoint with a [`Return`].

pub use crate::image::nr;

pub const ENTRY: &str = "hybridswap_shim_enter";
/// Takes up a transfer, and needs no tracer for that.
pub const FINISH_TRANSFER: &str = "hybridswap_shim_finish_transfer";
/// The stacks lie behind the image. Further threads wait for one.
pub const STACKS: usize = 16;
pub const STACK_BYTES: usize = 32 << 10;

/// Enters a program before its first instruction. The arguments are the address of the job's token
/// and the program's name, each ending in a zero byte, a random number, and [`Return::Execute`]'s.
pub const START: usize = usize::MAX;
/// Enters a running program, whose threads are stopped. The arguments are the first two of
/// [`START`], the address of its glibc or 0, and the address and the count of its [`Thread`]s.
pub const ATTACH: usize = usize::MAX - 1;

/// Where it is, and the call that it is in or else all ones.
pub type Thread = [usize; 2];

/// In the last argument at each of the shim's breakpoints, whose first is the code below.
pub const BREAKPOINT: usize = 0x6873_7761_705f_6270;
/// In the last argument of an empty `MADV_DONTNEED`, to which a tracer answers 1.
pub const PROBE: usize = 0x6873_7761_705f_7072;

codes! {
    /// The second and third argument at a breakpoint are the values that these speak of.
    Return {
        /// The call's result, and the stack of a new process that is to have its own.
        Done,
        /// The program is to make the call itself.
        Native,
        /// The same for `exec`. One more than the value of `HYBRIDSWAP_ADOPTED`, or 0; and whether
        /// the program's own filters would kill the next for joining.
        Execute,
        /// The program has joined, and is followed as [`Following`] says.
        Joined,
        /// It has not, for the reason at this address and of this length.
        Alone,
        /// A thread is in code that would change. Nothing has been done.
        Busy,
        /// No return: the pool is to hear from the other end of this descriptor.
        Introduce,
    }
}

codes! {
    /// How a program's calls reach the shim.
    Following {
        ByFilter,
        /// The tracer stops it at every call, which leaves nothing behind.
        ByEveryCall,
        /// It needs no tracer any more.
        ByHooks,
    }
}

/// The upper half of an argument in the shim's own calls, which the kernel ignores there.
pub const MARK: u32 = 0x6873_7770;

/// The argument that bears the mark.
pub const fn marked_argument(number: usize) -> usize {
    if number == nr::MMAP { 4 } else { 5 }
}

/// Each looks at the lower half of the argument that it names.
#[derive(Clone, Copy)]
pub enum When {
    Always,
    HasAny(usize, u32),
    HasNone(usize, u32),
    /// Under a mask.
    IsOneOf(usize, u32, &'static [u32]),
}

const MAP_FIXED_OR_ANONYMOUS: u32 = 0x30;
const CLONE_THREAD_OR_UNTRACED: u32 = 0x81_0000;
/// Those that discard pages, or change what a child gets.
const ADVICE: &[u32] = &[4, 8, 10, 11, 18, 19, 24, 102];
/// Those that write to their word.
const FUTEX_COMMANDS: &[u32] = &[5, 6, 7, 8, 11, 12, 13];
const SECCOMP_OR_SUBREAPER: &[u32] = &[22, 36];

pub const RULES: &[(usize, When)] = &[
    (nr::FUTEX, When::IsOneOf(1, 0x7f, FUTEX_COMMANDS)),
    (nr::MMAP, When::HasAny(3, MAP_FIXED_OR_ANONYMOUS)),
    (nr::MADVISE, When::IsOneOf(2, u32::MAX, ADVICE)),
    (nr::MUNMAP, When::Always),
    (nr::MREMAP, When::Always),
    (nr::MPROTECT, When::Always),
    (nr::BRK, When::Always),
    (nr::MSEAL, When::Always),
    (nr::PROCESS_MADVISE, When::Always),
    (nr::MLOCKALL, When::Always),
    (nr::SHMAT, When::Always),
    (nr::PRCTL, When::IsOneOf(0, u32::MAX, SECCOMP_OR_SUBREAPER)),
    (nr::SECCOMP, When::Always),
    (nr::FORK, When::Always),
    (nr::CLONE, When::HasNone(0, CLONE_THREAD_OR_UNTRACED)),
    (nr::CLONE3, When::Always),
    (nr::EXECVE, When::Always),
    (nr::EXECVEAT, When::Always),
    (nr::SCHED_SETAFFINITY, When::Always),
    (nr::SCHED_GETAFFINITY, When::Always),
    (nr::SET_ROBUST_LIST, When::Always),
    (nr::EXIT, When::Always),
    (nr::EXIT_GROUP, When::Always),
];

/// The data with which the filter hands a call over. A program's own filters have other.
pub const FILTER_DATA: u16 = 0x6873;

/// Whether the filter stops this call.
#[expect(clippy::cast_possible_truncation, reason = "a filter sees halves")]
pub fn is_trapped(number: usize, arguments: &[usize; 6]) -> bool {
    let low = |index: usize| arguments[index] as u32;
    let rule = RULES.iter().find(|rule| rule.0 == number);
    arguments[marked_argument(number)] >> 32 != MARK as usize
        && rule.is_some_and(|rule| match rule.1 {
            When::Always => true,
            When::HasAny(index, bits) => low(index) & bits != 0,
            When::HasNone(index, bits) => low(index) & bits == 0,
            When::IsOneOf(index, mask, values) => values.contains(&(low(index) & mask)),
        })
}
