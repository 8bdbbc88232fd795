//! A process that outlives a pager which is killed.
//!
//! When the last descriptor of a userfaultfd closes, the pages that were out read as zeros. The
//! guardian shares the pager's table of descriptors, so it has each from the moment it exists.
//! After the pager's death it stops each [`Ward`], and keeps each userfaultfd until its address
//! space has gone. It closes the others, which tells the agents to stop what it could not.
//!
//! It is a copy of a process with threads, so it must not allocate or take a lock.

use std::ffi::CStr;
use std::io::IoSlice;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{io, mem, thread};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::stat::Mode;
use nix::sys::uio::writev;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, setsid};

use crate::process::{self, PidFd};
use crate::uffd::{LINK_TARGET, Message, Uffd};

/// The agents get this long to name the cause, before their programs die of SIGBUS.
const GRACE: Duration = Duration::from_millis(300);
const ROUND: Duration = Duration::from_millis(50);

/// A program that cannot go on without the pager. The guardian knows it by its open folder.
pub struct Ward {
    _folder: OwnedFd,
}

impl Ward {
    pub fn new(pid: u32) -> io::Result<Self> {
        let _folder = std::fs::File::open(format!("/proc/{pid}"))?.into();
        Ok(Self { _folder })
    }
}

/// Dropping it ends the guardian. Forget it instead while any program depends on the pager.
pub struct Guardian {
    pid: Pid,
    _pager: PidFd,
}

impl Guardian {
    pub fn start(pool: &str) -> io::Result<Self> {
        let cause = format!("hybridswap: the pager of pool {pool} has died, so process ");
        let pager = PidFd::open(std::process::id())?;
        // SAFETY: the child has its own copy of the memory, keeps to system calls, and never
        // returns. It closes shared descriptors only once their owners have gone.
        let child = unsafe { libc::syscall(libc::SYS_clone, libc::CLONE_FILES, 0_u64, 0_u64) };
        match Errno::result(child)? {
            0 => guard(&pager, &cause),
            pid => Ok(Self {
                pid: Pid::from_raw(pid.try_into().map_err(io::Error::other)?),
                _pager: pager,
            }),
        }
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        // It is a child that has not been waited for, so the id is still its own.
        let _ = kill(self.pid, Signal::SIGKILL);
        let _ = waitpid(self.pid, Some(WaitPidFlag::__WALL));
    }
}

fn guard(pager: &PidFd, cause: &str) -> ! {
    let _ = SigSet::all().thread_block();
    let _ = setsid();
    // Whoever kills the pager by its name should not hit this process too.
    let _ = nix::sys::prctl::set_name(c"hswap-guardian");
    let mut watched = [PollFd::new(pager.as_fd(), PollFlags::POLLIN)];
    while poll(&mut watched, PollTimeout::NONE).is_err() {}
    // SAFETY: its owner has gone. This leaves room to list the others, however many there are.
    unsafe { libc::close(pager.as_fd().as_raw_fd()) };
    stop_wards(cause);
    let mut waited = Duration::ZERO;
    while tend(waited >= GRACE) {
        thread::sleep(ROUND);
        waited += ROUND;
    }
    // SAFETY: it has no preconditions.
    unsafe { libc::_exit(0) }
}

fn stop_wards(cause: &str) {
    let Ok(folder) = open(c"/proc/self/fd", OFlag::O_DIRECTORY, Mode::empty()) else {
        return;
    };
    for_each_descriptor(&folder, |descriptor, name| {
        let mut buffer = [0; _];
        let pid = target_of(&folder, name, &mut buffer).strip_prefix(b"/proc/");
        let Some(pid) = pid.filter(|pid| pid.iter().all(u8::is_ascii_digit)) else {
            return;
        };
        // SAFETY: nothing closes it meanwhile.
        let ward = unsafe { BorrowedFd::borrow_raw(descriptor) };
        // Opening anew cannot block on a full pipe, but does not work for a socket.
        let flags = OFlag::O_WRONLY | OFlag::O_APPEND | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let stream = openat(ward, c"fd/2", flags, Mode::empty());
        // SAFETY: if it is closed, the write fails.
        let own_stream = unsafe { BorrowedFd::borrow_raw(libc::STDERR_FILENO) };
        let line = [cause.as_bytes(), pid, b" is stopped\n"].map(IoSlice::new);
        // Whoever waits for the program should find the message when it has ended.
        let is_told = stream.is_ok_and(|stream| writev(stream, &line).is_ok());
        if process::kill(ward).is_ok() && !is_told {
            let _ = writev(own_stream, &line);
        }
    });
}

/// Closes what need not be kept, and returns whether anything is left.
fn tend(answer: bool) -> bool {
    let Ok(folder) = open(c"/proc/self/fd", OFlag::O_DIRECTORY, Mode::empty()) else {
        return true;
    };
    let mut any_left = false;
    for_each_descriptor(&folder, |descriptor, name| {
        if target_of(&folder, name, &mut [0; _]) == LINK_TARGET.as_bytes() {
            // SAFETY: it is a userfaultfd, and its owner has gone.
            let uffd = ManuallyDrop::new(unsafe { Uffd::own(descriptor) });
            any_left |= answer && refuse_faults(&uffd);
            if !uffd.has_gone() {
                any_left = true;
                return;
            }
        }
        // SAFETY: its owner has gone.
        unsafe { libc::close(descriptor) };
    });
    any_left
}

/// Returns whether there is a new child to tend.
fn refuse_faults(uffd: &Uffd) -> bool {
    let mut has_forked = false;
    let _ = uffd.read(|message| match message {
        Message::Missing { address, .. } => uffd.poison(address),
        Message::Protected(address) => uffd.unprotect(address),
        // The next round finds it in the table.
        Message::Fork(child) => {
            has_forked = true;
            mem::forget(child);
        }
        _ => {}
    });
    has_forked
}

fn target_of<'a>(folder: &OwnedFd, name: &CStr, buffer: &'a mut [u8; 64]) -> &'a [u8] {
    let (folder, room) = (folder.as_raw_fd(), buffer.len());
    // SAFETY: the name ends in a zero byte, and the kernel writes within `buffer`.
    let length =
        unsafe { libc::readlinkat(folder, name.as_ptr(), buffer.as_mut_ptr().cast(), room) };
    buffer.get(..length.cast_unsigned()).unwrap_or_default()
}

/// All but `folder` itself, with their names in it.
fn for_each_descriptor(folder: &OwnedFd, mut each: impl FnMut(RawFd, &CStr)) {
    /// Where a `struct linux_dirent64` has its own length, and its name.
    const LENGTH: usize = 16;
    const NAME: usize = 19;
    let mut buffer = [0_u8; 4096];
    loop {
        let (list, room) = (buffer.as_mut_ptr(), buffer.len());
        // SAFETY: the kernel writes within the buffer.
        let bytes = unsafe { libc::syscall(libc::SYS_getdents64, folder.as_raw_fd(), list, room) };
        let Ok(bytes @ 1..) = usize::try_from(bytes) else {
            return;
        };
        let mut entries = &buffer[..bytes];
        while let Some(&[low, high]) = entries.get(LENGTH..LENGTH + 2) {
            let name = CStr::from_bytes_until_nul(&entries[NAME..]).unwrap_or_default();
            let descriptor = name.to_str().ok().and_then(|name| name.parse().ok());
            if let Some(descriptor) = descriptor.filter(|&other| other != folder.as_raw_fd()) {
                each(descriptor, name);
            }
            entries = &entries[usize::from(u16::from_ne_bytes([low, high]))..];
        }
    }
}
