//! Waiting for a command, while passing on the signals that were meant for it.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use hybridswap_linux::{launch, process};
use hybridswap_shim::abi::AGENT_NAME;
use nix::errno::Errno;
use nix::libc::SI_KERNEL;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, getpid, getsid};

/// The parent of a running command. It belongs on the main thread, which adopts orphans.
pub struct Supervisor {
    child: Pid,
    signals: SignalFd,
    child_is_stopped: bool,
    /// A stop signal came. This process obeys it only once the command has.
    asked_to_stop: bool,
}

impl Supervisor {
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        launch::keep_exit_statuses()?;
        // Adopting orphans is how `has_descendants` knows of daemons.
        prctl::set_child_subreaper(true)?;
        SigSet::all().thread_block()?;
        let signals = SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC)?;
        launch::stand_in_for(&mut command);
        Ok(Self {
            child: Pid::from_raw(command.spawn()?.id().cast_signed()),
            signals,
            child_is_stopped: false,
            asked_to_stop: false,
        })
    }

    pub fn child(&self) -> Pid {
        self.child
    }

    pub fn wait(mut self) -> io::Result<ExitStatus> {
        loop {
            match self.signals.read_signal() {
                Ok(Some(signal)) => self.pass_on(&signal),
                Ok(None) | Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
            if let Some(status) = self.reap()? {
                return Ok(status);
            }
            if self.asked_to_stop && self.child_is_stopped {
                self.asked_to_stop = false;
                raise(Signal::SIGSTOP)?;
            }
        }
    }

    fn pass_on(&mut self, info: &siginfo) {
        use Signal::{
            SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH,
        };
        let number = info.ssi_signo.cast_signed();
        let signal = Signal::try_from(number);
        match signal {
            Ok(SIGTSTP | SIGTTIN | SIGTTOU) => self.asked_to_stop = true,
            Ok(SIGCONT) => self.asked_to_stop = false,
            _ => {}
        }
        // A terminal signals the whole foreground group, so the command has its own copy. Only a
        // hang-up goes to the session's leader alone.
        let from_terminal = info.ssi_code == SI_KERNEL;
        let is_duplicate = match signal {
            Ok(SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH) => from_terminal,
            Ok(SIGHUP | SIGCONT) => from_terminal && getsid(None) != Ok(getpid()),
            _ => false,
        };
        let is_our_own = signal == Ok(SIGCHLD) || info.ssi_pid == std::process::id();
        if !is_duplicate && !is_our_own {
            launch::send_signal(self.child, number);
        }
    }

    fn reap(&mut self) -> io::Result<Option<ExitStatus>> {
        while let Some((pid, status)) = launch::changed_child()? {
            if pid != self.child {
                continue;
            }
            if status.code().or(status.signal()).is_some() {
                return Ok(Some(status));
            }
            self.child_is_stopped = status.stopped_signal().is_some();
        }
        Ok(None)
    }
}

/// Whether anything that the command started has outlived it. Agents do for a moment, and are
/// waited for.
pub fn has_descendants() -> bool {
    /// For the kernel to free the memory of a large program.
    const PATIENCE: Duration = Duration::from_secs(10);
    let (start, mut pause) = (Instant::now(), Duration::from_micros(50));
    loop {
        match launch::changed_child() {
            Ok(Some(_)) => {}
            Ok(None) if start.elapsed() < PATIENCE && has_only_agents() => {
                thread::sleep(pause);
                pause += pause / 4;
            }
            Ok(None) => return true,
            Err(_) => return false,
        }
    }
}

/// Among the main thread's children, which the pager is not.
fn has_only_agents() -> bool {
    let is_agent = |pid: u32| process::name(pid).as_bytes() == AGENT_NAME.to_bytes();
    if let Ok(children) = fs::read_to_string("/proc/thread-self/children") {
        let mut children = children.split_ascii_whitespace().flat_map(str::parse);
        return children.all(is_agent);
    }
    // Not every kernel has that list. This asks for the status of each process, and reaps none.
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    let is_child = |pid: &u32| {
        let process = Id::Pid(Pid::from_raw(pid.cast_signed()));
        waitid(process, flags | WaitPidFlag::__WNOTHREAD) != Err(Errno::ECHILD)
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(is_child).all(is_agent)
}
