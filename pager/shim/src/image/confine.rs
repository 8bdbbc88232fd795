//! What the agent gives up.
//!
//! The program can write to the agent's memory, and so make it do anything. Whatever the program
//! gives up later, the agent must then be worth nothing to it.

use super::filters::{Instruction, Program, SET_MODE_FILTER};
use super::sys::{Result, nr};
use super::{arch, pagemap, uffd};

/// Lets go of the program's descriptors, folder and process group, but for `kept`.
pub fn detach(kept: Option<usize>) -> Result {
    const CLOSE_RANGE_UNSHARE: usize = 2;
    const PR_SET_NAME: usize = 15;
    allow_descriptors();
    // SAFETY: the strings end in zero bytes. The program keeps its own table of descriptors.
    unsafe {
        let _ = syscall!(nr::PRCTL, PR_SET_NAME, crate::abi::AGENT_NAME.as_ptr());
        let _ = syscall!(nr::CHDIR, c"/".as_ptr());
        // A stop from the terminal is not for the agent.
        let _ = syscall!(nr::SETPGID, 0, 0);
        let first = kept.map_or(0, |kept| kept + 1);
        syscall!(nr::CLOSE_RANGE, first, u32::MAX, CLOSE_RANGE_UNSHARE)?;
        match kept {
            Some(kept @ 1..) => syscall!(nr::CLOSE_RANGE, 0, kept - 1),
            _ => Ok(0),
        }
    }
}

/// The limit is the agent's own, so the program gains nothing by this.
fn allow_descriptors() {
    const RLIMIT_NOFILE: usize = 7;
    const ENOUGH: usize = 1024;
    let mut limits = [0_usize; 2];
    // SAFETY: each pointer is to a `struct rlimit`.
    let set =
        |limit: usize| unsafe { syscall!(nr::PRLIMIT, 0, RLIMIT_NOFILE, [limit; 2].as_ptr()) };
    // SAFETY: the same.
    if unsafe { syscall!(nr::PRLIMIT, 0, RLIMIT_NOFILE, 0, &raw mut limits) }.is_ok() {
        // Only a privileged process may raise the hard limit.
        let _ = set(limits[1].max(ENOUGH)).or_else(|_| set(limits[1]));
    }
}

/// All that a serving agent calls, most used first. None of them opens a file or names a process.
const CALLS: [usize; 17] = [
    nr::RECVMSG,
    nr::SENDMSG,
    nr::MADVISE,
    nr::VMSPLICE,
    nr::WRITEV,
    nr::PREAD,
    nr::FUTEX,
    nr::MINCORE,
    nr::MSYNC,
    nr::MUNLOCK,
    nr::CLOSE,
    nr::EXIT_GROUP,
    // For stopping the program when the pager has died.
    nr::PPOLL,
    nr::RESTART_SYSCALL,
    nr::PIDFD_SEND_SIGNAL,
    nr::READ,
    nr::WRITE,
];

const RULES: usize = 3 + CALLS.len() + 4 + 2 + uffd::REQUESTS.len() + 1 + 2;

fn rules() -> [Instruction; RULES] {
    const NUMBER: u32 = 0;
    const ARCHITECTURE: u32 = 4;
    const SECOND_ARGUMENT: u32 = 24;
    let (refuse, allow) = (RULES - 2, RULES - 1);
    let (mut rules, mut length) = ([Instruction::ALLOW; RULES], 0);
    let mut add = |make: &dyn Fn(usize) -> Instruction| {
        rules[length] = make(length);
        length += 1;
    };
    let allow_if = |value: usize| move |at| Instruction::if_equal(value, allow - at - 1, 0);
    let refuse_unless = |value: usize| move |at| Instruction::if_equal(value, 0, refuse - at - 1);
    add(&|_| Instruction::load(ARCHITECTURE));
    add(&refuse_unless(arch::AUDIT_ARCH as usize));
    add(&|_| Instruction::load(NUMBER));
    CALLS.into_iter().for_each(|call| add(&allow_if(call)));
    // It may borrow the program's standard error, and no other descriptor.
    add(&|_| Instruction::if_equal(nr::PIDFD_GETFD, 0, 3));
    add(&|_| Instruction::load(SECOND_ARGUMENT));
    add(&refuse_unless(2));
    add(&|_| Instruction::ALLOW);
    add(&refuse_unless(nr::IOCTL));
    add(&|_| Instruction::load(SECOND_ARGUMENT));
    let requests = uffd::REQUESTS.into_iter().chain([pagemap::SCAN]);
    requests.for_each(|request| add(&allow_if(request)));
    add(&|_| Instruction::REFUSE);
    rules
}

/// Each step fails only where the program cannot take it either.
pub fn give_up_rights() {
    const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
    const PR_SET_NO_NEW_PRIVS: usize = 38;
    /// Otherwise some kernels slow the agent down, to protect secrets that it shares anyway.
    const FLAG_SPEC_ALLOW: usize = 4;
    let (header, no_capabilities) = ([CAPABILITY_VERSION_3, 0], [0_u32; 6]);
    let rules = rules();
    let program = Program::of(&rules);
    // SAFETY: each pointer is to the structure that its call expects.
    unsafe {
        let _ = syscall!(nr::CAPSET, header.as_ptr(), no_capabilities.as_ptr());
        let _ = syscall!(nr::PRCTL, PR_SET_NO_NEW_PRIVS, 1);
        let _ = syscall!(
            nr::SECCOMP,
            SET_MODE_FILTER,
            FLAG_SPEC_ALLOW,
            &raw const program
        );
    }
}

#[cfg(test)]
mod tests {
    use super::super::filters::{Verdict, evaluate};
    use super::*;

    fn allows(number: usize, second: usize) -> bool {
        let arguments = [0, second, 0, 0, 0, 0];
        evaluate(|at| rules().get(at).copied(), number, &arguments) == Verdict::Allow
    }

    #[test]
    fn the_agent_keeps_only_its_own_calls() {
        for number in 0..512 {
            assert_eq!(allows(number, 0), CALLS.contains(&number), "call {number}");
        }
        assert!(uffd::REQUESTS.iter().all(|&it| allows(nr::IOCTL, it)));
        assert!(allows(nr::IOCTL, pagemap::SCAN) && allows(nr::PIDFD_GETFD, 2));
        assert!(!allows(nr::IOCTL, 2) && !allows(nr::PIDFD_GETFD, pagemap::SCAN));
    }
}
