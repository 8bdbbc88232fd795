//! Forked children that run a closure.

use std::os::unix::process::ExitStatusExt;
use std::panic;
use std::process::ExitStatus;

use crate::syscall::{self, Route, must};

/// Makes a failed check in any thread end its process at once with status 1, without unwinding
/// into code that a forked child shares with its parent.
pub fn exit_on_panic() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        print(panic);
        exit(1);
    }));
}

/// Ends the process without running anything else.
pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status) }
}

/// The status of a check that cannot run on this machine, as in Automake.
pub const SKIPPED: i32 = 77;

pub fn skip(reason: &str) -> ! {
    eprintln!("{reason}");
    exit(SKIPPED)
}

/// Has this process killed after so many seconds, even while it blocks every signal.
pub fn die_after(seconds: u32) {
    // SAFETY: zeros are valid for all three, which outlive the calls.
    unsafe {
        let (mut event, mut timer, mut time): (libc::sigevent, libc::timer_t, libc::itimerspec) =
            std::mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGKILL);
        time.it_value.tv_sec = seconds.into();
        must(libc::timer_create(
            libc::CLOCK_MONOTONIC,
            &mut event,
            &mut timer,
        ));
        must(libc::timer_settime(timer, 0, &time, std::ptr::null_mut()));
    }
}

#[must_use = "a child's checks count only if its status is read"]
pub struct Child(pub libc::pid_t);

impl Child {
    pub fn fork(body: impl FnOnce()) -> Self {
        Self::fork_by(Route::Library, body)
    }

    /// Any route but the library's skips the allocator's fork handlers, so `body` may deadlock if
    /// it allocates while the parent has other threads.
    pub fn fork_by(route: Route, body: impl FnOnce()) -> Self {
        const FLAGS: usize = libc::SIGCHLD as usize;
        const NONE: usize = 0;
        // SAFETY: the child has its own copy of the memory, and never returns from here.
        let pid = unsafe {
            match route {
                Route::Library => must(libc::fork()).into(),
                Route::Syscall => must(libc::syscall(
                    libc::SYS_clone,
                    FLAGS,
                    NONE,
                    NONE,
                    NONE,
                    NONE,
                )),
                Route::Inline => syscall::inline(libc::SYS_clone, [FLAGS, 0, 0, 0, 0, 0]) as i64,
            }
        };
        if pid == 0 {
            body();
            exit(0);
        }
        Self(pid.try_into().expect("a process id fits its type"))
    }

    pub fn kill(&self) {
        // SAFETY: the child has not been reaped, so the id is still its own.
        must(unsafe { libc::kill(self.0, libc::SIGKILL) });
    }

    pub fn wait(self) -> ExitStatus {
        let mut status = 0;
        // SAFETY: `status` outlives the call.
        must(unsafe { libc::waitpid(self.0, &mut status, 0) });
        ExitStatus::from_raw(status)
    }

    #[track_caller]
    pub fn expect_success(self) {
        let status = self.wait();
        assert!(status.success(), "the child ended with {status}");
    }
}
