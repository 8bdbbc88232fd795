//! Other processes, as `/proc` shows them. One that has gone has no children, files or memory.

use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::Pid;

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

/// The first word of a field of `/proc/PID/status`.
fn status_field(pid: Pid, name: &str) -> Option<String> {
    let status = read(format!("/proc/{pid}/status"));
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    value.split_whitespace().next().map(str::to_owned)
}

pub fn all() -> Vec<Pid> {
    let number = |path: &PathBuf| path.file_name()?.to_str()?.parse().ok();
    entries("/proc".to_owned())
        .iter()
        .filter_map(number)
        .map(Pid::from_raw)
        .collect()
}

/// Children come before their own children.
pub fn descendants(ancestor: Pid) -> Vec<Pid> {
    let parent = |pid| Some((pid, Pid::from_raw(status_field(pid, "PPid")?.parse().ok()?)));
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
    status_field(pid, "State").is_some_and(|state| state != "Z" && state != "X")
}

/// Whether it sleeps in a `read` of its standard input.
pub fn is_reading_input(pid: Pid) -> bool {
    read(format!("/proc/{pid}/syscall")).starts_with("0 0x0 ")
}

pub fn anonymous_bytes(pid: Pid) -> u64 {
    status_field(pid, "RssAnon")
        .and_then(|kib| kib.parse::<u64>().ok())
        .unwrap_or(0)
        << 10
}

/// How often its threads have left a processor, which an idle process never does.
pub fn context_switches(pid: Pid) -> u64 {
    let threads = entries(format!("/proc/{pid}/task"));
    let statuses: String = threads.iter().map(|at| read(at.join("status"))).collect();
    let count = |line: &str| {
        line.split_once("ctxt_switches:")?
            .1
            .trim()
            .parse::<u64>()
            .ok()
    };
    statuses.lines().filter_map(count).sum()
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
