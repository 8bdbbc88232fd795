//! A memory cgroup (v1 or v2) below our own.

use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{fs, io};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{wait_until, wrap};

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// Dropping it kills what still runs in it.
pub struct Cgroup {
    folder: PathBuf,
    version: Version,
}

/// The folder in which to make memory cgroups.
fn parent_folder() -> io::Result<(PathBuf, Version)> {
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let own_path = |controller: &str| {
        memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
            controllers
                .split(',')
                .any(|name| name == controller)
                .then_some(path)
        })
    };
    if let Some(path) = own_path("memory") {
        // A container sees its own cgroup as the root of the mount.
        let root = Path::new("/sys/fs/cgroup/memory");
        let own = Some(root.join(path)).filter(|own| own.is_dir());
        return Ok((own.unwrap_or(root.to_owned()), Version::One));
    }
    // In v2 a cgroup that holds processes cannot pass controllers down, so use the nearest that does.
    let own = Path::new("/sys/fs/cgroup").join(own_path("").unwrap_or_default());
    let passes_memory_down = |folder: &&Path| {
        fs::read_to_string(folder.join("cgroup.subtree_control"))
            .is_ok_and(|names| names.split_whitespace().any(|name| name == "memory"))
    };
    match own.ancestors().find(passes_memory_down) {
        Some(folder) => Ok((folder.to_owned(), Version::Two)),
        None => Err(io::Error::other("no cgroup offers the memory controller")),
    }
}

impl Cgroup {
    /// Limited to `limit_bytes`, and kept from the kernel's swap.
    pub fn new(limit_bytes: u64) -> io::Result<Self> {
        let cgroup = Self::with_swap(limit_bytes)?;
        match cgroup.version {
            Version::One => cgroup.write("memory.swappiness", 0)?,
            Version::Two if cgroup.folder.join("memory.swap.max").exists() => {
                cgroup.write("memory.swap.max", 0)?;
            }
            Version::Two => {}
        }
        Ok(cgroup)
    }

    /// Limited to `limit_bytes`, and free to use the kernel's swap beyond that.
    pub fn with_swap(limit_bytes: u64) -> io::Result<Self> {
        let cgroup = Self::unlimited()?;
        cgroup.set_limit(limit_bytes)?;
        Ok(cgroup)
    }

    pub fn set_limit(&self, bytes: u64) -> io::Result<()> {
        self.write(self.choose("memory.limit_in_bytes", "memory.max"), bytes)
    }

    /// For measuring only.
    pub fn unlimited() -> io::Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let (parent, version) = parent_folder()?;
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let folder = parent.join(format!("hybridswap-test-{}-{count}", process::id()));
        fs::create_dir(&folder)?;
        Ok(Self { folder, version })
    }

    /// `command`, started inside the cgroup.
    pub fn wrap(&self, command: &Command) -> Command {
        let join = r#"echo $$ >"$0/cgroup.procs" && exec "$@""#;
        wrap(&[&"sh", &"-c", &join, &self.folder], command)
    }

    /// The most that was ever charged, page cache and kernel memory included.
    pub fn peak_bytes(&self) -> io::Result<u64> {
        let text = self.read(self.choose("memory.max_usage_in_bytes", "memory.peak"))?;
        text.trim().parse().map_err(io::Error::other)
    }

    /// The anonymous memory in RAM now.
    pub fn anonymous_bytes(&self) -> io::Result<u64> {
        self.field("memory.stat", self.choose("rss", "anon"))
    }

    /// How many processes the kernel has killed for passing the limit.
    pub fn oom_kills(&self) -> io::Result<u64> {
        self.field(
            self.choose("memory.oom_control", "memory.events"),
            "oom_kill",
        )
    }

    pub fn processes(&self) -> Vec<Pid> {
        let list = self.read("cgroup.procs").unwrap_or_default();
        list.lines()
            .filter_map(|line| line.parse().ok())
            .filter(|&pid| pid > 0)
            .map(Pid::from_raw)
            .collect()
    }

    fn choose(&self, one: &'static str, two: &'static str) -> &'static str {
        if self.version == Version::One {
            one
        } else {
            two
        }
    }

    fn read(&self, file: &str) -> io::Result<String> {
        fs::read_to_string(self.folder.join(file))
    }

    fn write(&self, file: &str, value: u64) -> io::Result<()> {
        fs::write(self.folder.join(file), value.to_string())
    }

    fn field(&self, file: &str, name: &str) -> io::Result<u64> {
        let value = |line: &str| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok();
        let found = self.read(file)?.lines().find_map(value);
        found.ok_or_else(|| io::Error::other(format!("{file} has no field {name}")))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let removed = wait_until(Duration::from_secs(10), || {
            for pid in self.processes() {
                let _ = kill(pid, Signal::SIGKILL);
            }
            fs::remove_dir(&self.folder).is_ok()
        });
        if !removed {
            eprintln!("cannot remove the cgroup {}", self.folder.display());
        }
    }
}
