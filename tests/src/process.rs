//! Other processes, as `/proc` shows them. One that has gone has no children, files or memory.

use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::Pid;
use procfs::process::{Process, Stat};

fn entries(folder: String) -> Vec<PathBuf> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect()
}

fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn process(pid: Pid) -> Option<Process> {
    Process::new(pid.as_raw()).ok()
}

fn stat(pid: Pid) -> Option<Stat> {
    process(pid)?.stat().ok()
}

pub fn all() -> Vec<Pid> {
    let processes = procfs::process::all_processes().into_iter().flatten();
    processes
        .flatten()
        .map(|it| Pid::from_raw(it.pid))
        .collect()
}

/// Children come before their own children.
pub fn descendants(ancestor: Pid) -> Vec<Pid> {
    let parent = |pid| Some((pid, Pid::from_raw(stat(pid)?.ppid)));
    let parents: Vec<(Pid, Pid)> = all().into_iter().filter_map(parent).collect();
    let mut found = vec![ancestor];
    let mut next = 0;
    while let Some(&current) = found.get(next) {
        found.extend(
            parents
                .iter()
                .filter(|(_, parent)| *parent == current)
                .map(|(pid, _)| *pid),
        );
        next += 1;
    }
    found.split_off(1)
}

pub fn arguments(pid: Pid) -> Vec<String> {
    read(format!("/proc/{pid}/cmdline"))
        .split_terminator('\0')
        .map(str::to_owned)
        .collect()
}

pub fn is_agent(pid: Pid) -> bool {
    read(format!("/proc/{pid}/comm")) == "hswap-agent\n"
}

/// A zombie counts as dead, since only its parent keeps it.
pub fn is_alive(pid: Pid) -> bool {
    stat(pid).is_some_and(|stat| !matches!(stat.state, 'Z' | 'X'))
}

/// Whether it sleeps in a `read` of its standard input.
pub fn is_reading_input(pid: Pid) -> bool {
    read(format!("/proc/{pid}/syscall")).starts_with(&format!("{} 0x0 ", nix::libc::SYS_read))
}

pub fn anonymous_bytes(pid: Pid) -> u64 {
    let kibibytes = process(pid).and_then(|it| it.status().ok()?.rssanon);
    kibibytes.unwrap_or(0) << 10
}

/// How often its threads have left a processor, which an idle process never does.
pub fn context_switches(pid: Pid) -> u64 {
    let threads = process(pid).and_then(|it| it.tasks().ok());
    let statuses = threads
        .into_iter()
        .flatten()
        .flat_map(|thread| thread?.status());
    statuses
        .flat_map(|it| [it.voluntary_ctxt_switches, it.nonvoluntary_ctxt_switches])
        .flatten()
        .sum()
}

/// Each descriptor's path under `/proc`, with what it is open on.
pub fn descriptors(pid: Pid) -> Vec<(PathBuf, PathBuf)> {
    let with_target = |path: PathBuf| fs::read_link(&path).ok().map(|target| (path, target));
    entries(format!("/proc/{pid}/fd"))
        .into_iter()
        .filter_map(with_target)
        .collect()
}

/// Where each thread of a process and its descendants is waiting, to explain a hang.
pub(crate) fn describe_tree(root: Pid) -> String {
    let pids = [root].into_iter().chain(descendants(root));
    let threads = pids.flat_map(|pid| entries(format!("/proc/{pid}/task")));
    let describe = |thread: PathBuf| {
        let (name, place) = (read(thread.join("comm")), read(thread.join("wchan")));
        format!("  {} {}: {place}\n", thread.display(), name.trim())
    };
    threads.map(describe).collect()
}
