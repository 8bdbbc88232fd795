//! Finding out which system calls a seccomp filter refuses.

use linux_raw_sys::general as kernel;
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

pub struct Call {
    pub name: &'static str,
    number: u32,
    /// What is lost without it, if programs can be paged all the same.
    pub loss: Option<&'static str>,
}

macro_rules! calls {
    ($($number:ident $(=> $loss:literal)?,)*) => {
        &[$(Call {
            name: stringify!($number).split_at("__NR_".len()).1,
            number: kernel::$number,
            loss: calls!(@loss $($loss)?),
        }),*]
    };
    (@loss) => { None };
    (@loss $loss:literal) => { Some($loss) };
}

/// The calls of the pager and of its library, but for those without which hardly any program
/// starts. Each must be harmless when all its arguments are -1. The rights to userfaultfd and
/// io_uring depend on more than a filter, and are tried by using them.
pub const USED: &[Call] = calls![
    __NR_accept4,
    __NR_bind,
    __NR_capset => "each program's agent keeps its capabilities",
    __NR_close_range,
    __NR_connect,
    __NR_epoll_create1,
    __NR_epoll_ctl,
    __NR_eventfd2,
    __NR_fallocate => "swap files keep their space until the pool ends",
    __NR_getsockopt,
    __NR_ioctl,
    __NR_listen,
    __NR_madvise,
    __NR_memfd_create,
    __NR_mincore,
    __NR_mremap,
    __NR_msync,
    __NR_munlock,
    __NR_pidfd_getfd => "a program that is stopped when its pager dies cannot say why",
    __NR_pidfd_open,
    __NR_pidfd_send_signal,
    __NR_ppoll,
    __NR_prctl,
    __NR_preadv,
    __NR_preadv2,
    __NR_pwritev,
    __NR_ptrace => "static, Go and musl programs are not paged, and none can be attached",
    __NR_recvmsg,
    __NR_sched_setaffinity => "faults are slower",
    __NR_seccomp => "each program's agent is not confined to its few calls",
    __NR_sendmsg,
    __NR_signalfd4,
    __NR_socket,
    __NR_socketpair,
    __NR_timer_create,
    __NR_timerfd_create,
    __NR_vmsplice => "pages are copied once more on their way out",
];

impl Call {
    /// Makes the call in a child, since a filter may kill whoever tries.
    pub fn is_refused(&self) -> nix::Result<bool> {
        // SAFETY: the child makes only system calls, and never returns.
        match unsafe { fork() }? {
            ForkResult::Child => {
                let _ = prctl::set_dumpable(false);
                let invalid = -1_isize;
                // SAFETY: with these arguments the call fails before it touches any memory.
                unsafe {
                    let number = self.number.into();
                    let result =
                        libc::syscall(number, invalid, invalid, invalid, invalid, invalid, invalid);
                    let errno = Errno::result(result).err();
                    libc::_exit(
                        matches!(errno, Some(Errno::EPERM | Errno::EACCES | Errno::ENOSYS)).into(),
                    )
                }
            }
            ForkResult::Parent { child } => {
                Ok(waitpid(child, None)? != WaitStatus::Exited(child, 0))
            }
        }
    }
}
