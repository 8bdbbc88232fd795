//! Who started whom, as `/proc` shows it.

use procfs::process::Process;

/// `None` for a process that has gone, and for the first one.
fn parent_of(pid: u32) -> Option<u32> {
    let stat = Process::new(pid.try_into().ok()?).ok()?.stat().ok()?;
    u32::try_from(stat.ppid).ok().filter(|&parent| parent != 0)
}

/// Whether `pid` is `ancestor` or one of its descendants.
pub fn is_within(pid: u32, ancestor: u32) -> bool {
    std::iter::successors(Some(pid), |&pid| parent_of(pid)).any(|pid| pid == ancestor)
}
