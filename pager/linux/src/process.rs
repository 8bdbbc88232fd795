//! Other processes: whether they live, what they use, and how to end them.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use nix::unistd::{Pid, gettid};

/// One process, even after its id has been reused. It is readable once the process has ended.
pub struct PidFd(OwnedFd);

impl PidFd {
    pub fn open(pid: u32) -> nix::Result<Self> {
        // SAFETY: it takes no pointer.
        let descriptor = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
        let descriptor = descriptor.try_into().map_err(|_| Errno::EBADF)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor) }))
    }

    /// The id of the process of a pidfd that came from elsewhere.
    pub fn identify(descriptor: &OwnedFd) -> io::Result<u32> {
        let text = fs::read_to_string(format!("/proc/self/fdinfo/{}", descriptor.as_raw_fd()))?;
        let pid = text.lines().find_map(|line| line.strip_prefix("Pid:"));
        let pid = pid.and_then(|pid| pid.trim().parse().ok());
        Ok(pid.filter(|&pid| pid != 0).ok_or(Errno::ESRCH)?)
    }

    pub fn has_ended(&self) -> bool {
        let mut watched = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        poll(&mut watched, PollTimeout::ZERO) == Ok(1)
    }

    pub fn kill(&self) -> nix::Result<()> {
        kill(self.0.as_fd())
    }
}

/// `process` is a pidfd, or a process's folder in `/proc`.
pub(crate) fn kill(process: BorrowedFd<'_>) -> nix::Result<()> {
    let (call, no_details) = (libc::SYS_pidfd_send_signal, ptr::null::<libc::siginfo_t>());
    // SAFETY: the details may be null.
    let result = unsafe { libc::syscall(call, process.as_raw_fd(), libc::SIGKILL, no_details, 0) };
    Errno::result(result).map(drop)
}

impl AsFd for PidFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The name that a process has given itself. It is untrusted text.
pub fn name(pid: u32) -> String {
    let bytes = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(&bytes)).into_owned()
}

/// Its shared memory, with each page divided among all that map it.
pub fn share_of_shared_bytes(pid: u32) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    let size = text
        .lines()
        .find_map(|line| line.strip_prefix("Pss_Shmem:"))?;
    Some(size.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// Whether the process has a socket beyond its standard streams, or that cannot be ruled out.
pub fn may_have_sockets(pid: u32) -> bool {
    /// Looking at more descriptors would take over a millisecond.
    const MOST: usize = 256;
    let is_socket = |entry: fs::DirEntry| match fs::read_link(entry.path()) {
        Ok(target) => target
            .as_os_str()
            .as_encoded_bytes()
            .starts_with(b"socket:"),
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    };
    let Ok(entries) = fs::read_dir(format!("/proc/{pid}/fd")) else {
        return true;
    };
    let is_standard =
        |entry: &fs::DirEntry| ["0", "1", "2"].iter().any(|own| entry.file_name() == *own);
    let others = entries.flatten().filter(|entry| !is_standard(entry));
    (others.enumerate()).any(|(index, entry)| index == MOST || is_socket(entry))
}

/// A part of `/proc/PID/status`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub parent: u32,
    pub effective_user: u32,
    pub threads: u64,
    /// Its first thread runs, or waits only for a processor or a device.
    pub is_runnable: bool,
    pub anonymous_bytes: u64,
    pub shared_bytes: u64,
    /// Whether in memory or not.
    pub locked_bytes: u64,
    /// For io_uring's registered buffers, RDMA and the like.
    pub pinned_bytes: u64,
    /// Of the executable alone.
    pub code_bytes: u64,
    /// The kernel gives no sizes for a thread that has ended.
    has_memory: bool,
}

impl Status {
    fn parse(text: &[u8]) -> Self {
        let mut status = Self::default();
        let lines = text.split(|&byte| byte == b'\n');
        let lines = lines.filter_map(|line| str::from_utf8(line).ok()?.split_once(':'));
        for (key, values) in lines {
            let number = |index| {
                let word = values.split_ascii_whitespace().nth(index);
                word.and_then(|word| word.parse::<u64>().ok()).unwrap_or(0)
            };
            match key {
                "State" => status.is_runnable = values.trim_start().starts_with(['R', 'D']),
                "PPid" => status.parent = number(0).try_into().unwrap_or(0),
                "Uid" => status.effective_user = number(1).try_into().unwrap_or(u32::MAX),
                "Threads" => status.threads = number(0),
                "VmLck" => (status.locked_bytes, status.has_memory) = (number(0) << 10, true),
                "VmPin" => status.pinned_bytes = number(0) << 10,
                "VmExe" => status.code_bytes = number(0) << 10,
                "RssAnon" => status.anonymous_bytes = number(0) << 10,
                "RssShmem" => status.shared_bytes = number(0) << 10,
                _ => {}
            }
        }
        status
    }
}

pub struct StatusFile {
    pid: u32,
    file: File,
}

impl StatusFile {
    pub fn open(pid: u32) -> io::Result<Self> {
        let file = File::open(format!("/proc/{pid}/status"))?;
        Ok(Self { pid, file })
    }

    pub fn read(&self) -> io::Result<Status> {
        // A long list of groups comes before the sizes.
        let mut text = vec![0; 4096];
        let mut length = self.file.read_at(&mut text, 0)?;
        while length == text.len() {
            text.resize(2 * length, 0);
            length = self.file.read_at(&mut text, 0)?;
        }
        let status = Status::parse(&text[..length]);
        if status.has_memory {
            return Ok(status);
        }
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid))?.flatten();
        let texts = threads.flat_map(|thread| fs::read(thread.path().join("status")));
        let mut others = texts.map(|text| Status::parse(&text));
        Ok(others.find(|other| other.has_memory).unwrap_or(status))
    }
}

/// The processor time of all of a process's threads.
#[derive(Clone, Copy)]
pub struct CpuClock(ClockId);

impl CpuClock {
    pub fn of(pid: u32) -> nix::Result<Self> {
        ClockId::pid_cpu_clock_id(Pid::from_raw(pid.cast_signed())).map(Self)
    }

    pub fn read(self) -> nix::Result<Duration> {
        self.0.now().map(Duration::from)
    }

    /// The part that was spent outside the kernel, as sampled at each tick.
    pub fn read_user_time(self) -> nix::Result<Duration> {
        /// The lowest two bits of a process's clock say what it counts.
        const USER_TIME: i32 = 1;
        let clock = ClockId::from_raw(self.0.as_raw() & !3 | USER_TIME);
        clock.now().map(Duration::from)
    }
}

/// Becomes readable when an [`Alarm`] goes off. It serves only the thread that made it.
pub struct Alarms {
    signals: SignalFd,
    thread: Pid,
}

/// It is ignored by default, so a stray one does no harm.
const ALARM_SIGNAL: Signal = Signal::SIGURG;

/// A timer on a [`CpuClock`], which ends with this value.
pub struct Alarm(libc::c_int);

impl Alarms {
    pub fn for_this_thread() -> nix::Result<Self> {
        let set = SigSet::from(ALARM_SIGNAL);
        set.thread_block()?;
        Ok(Self {
            signals: SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
            thread: gettid(),
        })
    }

    /// Goes off when `clock` shows `time`.
    pub fn set(&self, clock: CpuClock, time: Duration) -> nix::Result<Alarm> {
        // SAFETY: zeros are a valid `sigevent`.
        let mut event: libc::sigevent = unsafe { mem::zeroed() };
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = ALARM_SIGNAL as i32;
        event.sigev_notify_thread_id = self.thread.as_raw();
        let setting = libc::itimerspec {
            it_interval: *TimeSpec::new(0, 0).as_ref(),
            it_value: *TimeSpec::from_duration(time).as_ref(),
        };
        let (mut id, clock, unwanted) = (0, clock.0.as_raw(), ptr::null_mut::<libc::itimerspec>());
        // SAFETY: each pointer is to a value of the type that the call expects, or may be null.
        unsafe {
            Errno::result(libc::syscall(
                libc::SYS_timer_create,
                clock,
                &event,
                &mut id,
            ))?;
            let (alarm, flags) = (Alarm(id), libc::TIMER_ABSTIME);
            let result = libc::syscall(libc::SYS_timer_settime, id, flags, &setting, unwanted);
            Errno::result(result).map(|_| alarm)
        }
    }

    pub fn acknowledge(&self) {
        while let Ok(Some(_)) = self.signals.read_signal() {}
    }
}

impl AsFd for Alarms {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer is this value's own.
        unsafe { libc::syscall(libc::SYS_timer_delete, self.0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_not_text_does_not_hide_the_sizes() {
        let text = b"Name:\t\xff\nPPid:\t7\nUid:\t1\t2\t3\t4\nVmLck:\t 8 kB\nRssAnon:\t 12 kB\n";
        let status = Status::parse(text);
        assert_eq!((status.parent, status.effective_user), (7, 2));
        assert_eq!((status.locked_bytes, status.anonymous_bytes), (8192, 12288));
    }

    #[test]
    fn an_alarm_goes_off_when_the_process_has_run() {
        let alarms = Alarms::for_this_thread().unwrap();
        let clock = CpuClock::of(std::process::id()).unwrap();
        let due = clock.read().unwrap() + Duration::from_millis(2);
        let _alarm = alarms.set(clock, due).unwrap();
        while alarms.signals.read_signal().unwrap().is_none() {
            assert!(clock.read().unwrap() < due + Duration::from_secs(5));
        }
        assert!(clock.read().unwrap() >= due);
    }
}
