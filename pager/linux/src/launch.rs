//! Starting a command as if nothing stood between it and its caller.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::OnceLock;
use std::{fs, io};

use hybridswap_shim::executable::{Kind, TRACE_VARIABLE};
use nix::NixPath;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::Pid;

/// What this process inherited, before Rust's runtime opened `/dev/null` on closed standard
/// streams and ignored SIGPIPE.
#[derive(Clone, Copy)]
struct Inherited {
    closed_streams: [bool; 3],
    ignored: [(Signal, bool); 2],
    blocked: SigSet,
}

static INHERITED: OnceLock<Inherited> = OnceLock::new();

#[used]
// SAFETY: the loader calls each entry of this section once, before `main`, as a C function.
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn record() {
        INHERITED.get_or_init(Inherited::observe);
    }
    record
};

impl Inherited {
    fn observe() -> Self {
        // SAFETY: F_GETFD only reads a descriptor's flags, and fails on a closed one.
        let is_closed = |stream| unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0;
        Self {
            closed_streams: [0, 1, 2].map(is_closed),
            ignored: [Signal::SIGPIPE, Signal::SIGCHLD].map(|which| (which, is_ignored(which))),
            blocked: SigSet::thread_get_mask().unwrap_or(SigSet::empty()),
        }
    }
}

fn is_ignored(which: Signal) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(which as i32, std::ptr::null(), &raw mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

fn set_ignored(which: Signal, ignored: bool) -> nix::Result<()> {
    let handler = if ignored {
        SigHandler::SigIgn
    } else {
        SigHandler::SigDfl
    };
    // SAFETY: neither disposition runs any code of ours.
    unsafe { signal(which, handler) }.map(drop)
}

/// Undoes an inherited `SIG_IGN` for SIGCHLD, under which the kernel discards exit statuses.
pub fn keep_exit_statuses() -> nix::Result<()> {
    set_ignored(Signal::SIGCHLD, false)
}

/// Gives `command` the signal state and the closed streams that this process started with, and
/// has it killed if the calling thread ends first.
pub fn stand_in_for(command: &mut Command) {
    let inherited = *INHERITED.get_or_init(Inherited::observe);
    let restore = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        for (which, ignored) in inherited.ignored {
            set_ignored(which, ignored)?;
        }
        for (stream, closed) in (0..).zip(inherited.closed_streams) {
            if closed {
                // SAFETY: this only marks the runtime's `/dev/null` to be closed by `exec`.
                unsafe { libc::fcntl(stream, libc::F_SETFD, libc::FD_CLOEXEC) };
            }
        }
        Ok(inherited.blocked.thread_set_mask()?)
    };
    // SAFETY: `restore` makes only async-signal-safe system calls, and does not allocate.
    unsafe { command.pre_exec(restore) };
}

/// Has the pool in `join_token` trace `command` from before its `exec`, or else warn about the
/// program of this name and kind.
pub fn trace_from_start(command: &mut Command, join_token: &str, name: &[u8], kind: Kind) {
    let (token, name) = (join_token.to_owned(), name.to_owned());
    let wish = std::env::var_os(TRACE_VARIABLE).map(std::ffi::OsString::into_encoded_bytes);
    let ask = move || {
        // SAFETY: the forked child has one thread, and uses nothing else of the shim.
        unsafe {
            hybridswap_shim::linked::ask_for_tracer(token.as_bytes(), &name, kind, wish.as_deref())
        };
        Ok(())
    };
    // SAFETY: `ask` makes only system calls, and does not allocate.
    unsafe { command.pre_exec(ask) };
}

/// Unlike nix's `kill`, this knows real-time signals. A process that has gone is no error.
pub fn send_signal(pid: Pid, number: i32) {
    // SAFETY: `kill` takes no pointer.
    unsafe { libc::kill(pid.as_raw(), number) };
}

/// A child of the calling thread that has ended, stopped or continued, if there is one. Fails if
/// the thread has no children. Unlike nix's `waitpid`, this knows real-time signals.
pub fn changed_child() -> nix::Result<Option<(Pid, ExitStatus)>> {
    let flags = libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED | libc::__WNOTHREAD;
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, flags) })?;
    Ok((pid > 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status))))
}

/// Closes the descriptors that this process was handed beyond its standard streams, so that it
/// holds no pipe or lock of its caller's. A file with a POSIX lock stays open: no child inherits
/// that lock, and closing any descriptor of the file would release it.
pub fn close_inherited_descriptors() -> io::Result<()> {
    let entries = fs::read_dir("/proc/self/fd")?.flatten();
    let open: Vec<i32> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    let file = |descriptor: &i32| {
        let found = fs::metadata(format!("/proc/self/fd/{descriptor}")).ok()?;
        Some((found.dev(), found.ino()))
    };
    let has_posix_lock = |descriptor: &&i32| {
        let details = fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}"));
        details.is_ok_and(|details| details.contains(" POSIX "))
    };
    let handed = || {
        open.iter()
            .filter(|&&descriptor| descriptor > 2 && is_inherited(descriptor))
    };
    let locked: Vec<_> = handed().filter(has_posix_lock).map(file).collect();
    for &descriptor in handed().filter(|it| locked.is_empty() || !locked.contains(&file(it))) {
        // SAFETY: no value owns an inherited descriptor.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}

/// All that this program opens is close-on-exec.
fn is_inherited(descriptor: i32) -> bool {
    // SAFETY: F_GETFD only reads a descriptor's flags, and fails on a closed one.
    unsafe { libc::fcntl(descriptor, libc::F_GETFD) == 0 }
}

/// Blocks until a process, which need not be a child, has ended.
pub fn wait_for_exit(pid: u32) -> nix::Result<()> {
    // SAFETY: `pidfd_open` takes no pointer.
    let descriptor = match Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) }) {
        Err(Errno::ESRCH) => return Ok(()),
        result => i32::try_from(result?).map_err(|_| Errno::EBADF)?,
    };
    // SAFETY: the descriptor is new, and nothing else owns it.
    let process = unsafe { OwnedFd::from_raw_fd(descriptor) };
    let mut watched = [PollFd::new(process.as_fd(), PollFlags::POLLIN)];
    loop {
        match poll(&mut watched, PollTimeout::NONE) {
            Err(Errno::EINTR) => {}
            result => return result.map(drop),
        }
    }
}

/// Whether executing the file grants capabilities.
pub fn grants_capabilities(path: &Path) -> bool {
    let name = c"security.capability";
    // SAFETY: both strings end in a zero byte, and with a size of 0 nothing is written.
    let length = path.with_nix_path(|path| unsafe {
        libc::getxattr(path.as_ptr(), name.as_ptr(), std::ptr::null_mut(), 0)
    });
    length.is_ok_and(|length| length > 0)
}
