//! Seccomp filters that make chosen calls fail.

use libc::{BPF_ABS, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W};
use libc::{c_long, sock_filter};

use crate::syscall::must;

/// Where the kernel shows a filter the call's number, and the low half of its first argument.
const NUMBER: u32 = 0;
const FIRST_ARGUMENT: u32 = 16;

/// The first rule that fits a call decides. A call that none fits is allowed.
#[derive(Default)]
pub struct Filter(Vec<sock_filter>);

fn narrow(call: c_long) -> u32 {
    call.try_into().expect("call numbers are small")
}

impl Filter {
    pub fn refuse(self, calls: &[c_long], errno: i32) -> Self {
        let rule = |filter: Self, &call| filter.test(NUMBER, BPF_JEQ, narrow(call), 1).fail(errno);
        calls.iter().fold(self, rule)
    }

    pub fn refuse_newer_than(self, call: c_long, errno: i32) -> Self {
        self.test(NUMBER, BPF_JGT, narrow(call), 1).fail(errno)
    }

    /// Refuses a call if its first argument has any of these flags.
    pub fn refuse_flags(self, call: c_long, flags: i32, errno: i32) -> Self {
        self.test(NUMBER, BPF_JEQ, narrow(call), 3)
            .test(FIRST_ARGUMENT, BPF_JSET, flags.cast_unsigned(), 1)
            .fail(errno)
    }

    pub fn kill_for(self, call: c_long) -> Self {
        self.test(NUMBER, BPF_JEQ, narrow(call), 1).add(
            BPF_RET | BPF_K,
            libc::SECCOMP_RET_KILL_PROCESS,
            0,
        )
    }

    /// `otherwise` is the action for every other call.
    pub fn allow_only(self, calls: &[c_long], otherwise: u32) -> Self {
        let rule = |filter: Self, &call| {
            let filter = filter.test(NUMBER, BPF_JEQ, narrow(call), 1);
            filter.add(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0)
        };
        calls
            .iter()
            .fold(self, rule)
            .add(BPF_RET | BPF_K, otherwise, 0)
    }

    /// Binds all threads of the process, and all that they start.
    pub fn install(self) {
        let mut code = self.add(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0).0;
        let program = libc::sock_fprog {
            len: code.len().try_into().expect("a filter is short"),
            filter: code.as_mut_ptr(),
        };
        let (mode, flags) = (
            libc::SECCOMP_SET_MODE_FILTER,
            libc::SECCOMP_FILTER_FLAG_TSYNC,
        );
        // SAFETY: the filter outlives the calls, which copy it.
        unsafe {
            let install = || libc::syscall(libc::SYS_seccomp, mode, flags, &program);
            // Root need not give up set-uid programs for it.
            if install() != 0 {
                let none = 0_usize;
                must(libc::prctl(
                    libc::PR_SET_NO_NEW_PRIVS,
                    1_usize,
                    none,
                    none,
                    none,
                ));
                must(install());
            }
        }
    }

    fn test(self, field: u32, comparison: u32, value: u32, skip_if_false: u8) -> Self {
        self.add(BPF_LD | BPF_W | BPF_ABS, field, 0).add(
            BPF_JMP | comparison | BPF_K,
            value,
            skip_if_false,
        )
    }

    fn fail(self, errno: i32) -> Self {
        let action = libc::SECCOMP_RET_ERRNO | errno.cast_unsigned();
        self.add(BPF_RET | BPF_K, action, 0)
    }

    fn add(mut self, code: u32, k: u32, jf: u8) -> Self {
        let code = code.try_into().expect("opcodes have 16 bits");
        self.0.push(sock_filter { code, jt: 0, jf, k });
        self
    }
}
