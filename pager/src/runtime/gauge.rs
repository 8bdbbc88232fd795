//! One program's memory, as it is seen from outside.

use std::io;
use std::time::Duration;

use hybridswap_linux::maps::Maps;
use hybridswap_linux::process::{CpuClock, Status, StatusFile};

use super::scan::Schedule;

pub struct Gauge {
    status_file: StatusFile,
    pub status: Status,
    /// A program may be closed to a pager without privileges.
    pub maps: Option<Maps>,
    pub clock: CpuClock,
    pub cpu_time: Duration,
    pub schedule: Schedule,
    /// Its size when it was last searched for runtimes.
    pub searched_at_bytes: u64,
    /// When it joined, so that the shim has not seen all of its stacks being made.
    pub had_threads: bool,
    code_bytes: u64,
}

impl Gauge {
    /// `offered` is for a pager that may not look into the program by itself.
    pub fn open(pid: u32, offered: impl FnOnce() -> Option<Maps>) -> io::Result<Self> {
        let (maps, status_file) = (Maps::open(pid).ok(), StatusFile::open(pid)?);
        let status = status_file.read()?;
        Ok(Self {
            maps: maps.or_else(offered),
            status_file,
            status,
            clock: CpuClock::of(pid)?,
            cpu_time: Duration::ZERO,
            schedule: Schedule::default(),
            searched_at_bytes: 0,
            had_threads: status.threads > 1,
            code_bytes: status.code_bytes,
        })
    }

    /// Whether the program has executed another by an inline call, and left the agent in its old address space.
    /// Anyone may read the size of its code, which hardly ever changes otherwise.
    pub fn has_left(&mut self, agent: u32) -> bool {
        if [0, self.code_bytes].contains(&self.status.code_bytes) {
            return false;
        }
        let read = |file: &StatusFile| file.read().map(|status| status.code_bytes);
        let sizes = StatusFile::open(agent)
            .and_then(|agent| Ok([read(&agent)?, read(&self.status_file)?, read(&agent)?]));
        sizes.is_ok_and(|[before, program, after]| {
            self.code_bytes = after;
            before == after && program != after
        })
    }

    /// Returns whether the program has run since the last time.
    pub fn refresh(&mut self) -> bool {
        let cpu_time = self.clock.read().unwrap_or(self.cpu_time);
        let has_run = std::mem::replace(&mut self.cpu_time, cpu_time) != cpu_time;
        if has_run && let Ok(status) = self.status_file.read() {
            self.status = status;
        }
        has_run
    }
}
