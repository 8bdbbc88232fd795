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
}

impl Gauge {
    pub fn open(pid: u32, uid: u32) -> io::Result<Self> {
        let (maps, status_file) = (Maps::open(pid).ok(), StatusFile::open(pid)?);
        let status = status_file.read()?;
        Ok(Self {
            // A caller that has since become a set-uid program must not learn that one's layout.
            maps: maps.filter(|_| status.effective_user == uid),
            status_file,
            status,
            clock: CpuClock::of(pid)?,
            cpu_time: Duration::ZERO,
            schedule: Schedule::default(),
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
