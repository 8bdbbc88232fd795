//! Reads the limits on this process's memory: the machine's, and its cgroups' (v1 or v2).

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use hybridswap_core::stats::Filling;

use super::cache::Paging;

/// One limit, and what counts against it. Sizes are bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    /// Tells the limits apart: 0 is the machine's, and the others are cgroups'.
    pub level: usize,
    pub limit: u64,
    /// All that the kernel cannot drop, which is everything but its caches.
    pub held: u64,
    pub anonymous: u64,
    /// tmpfs files and shared memory.
    pub shared: u64,
    /// The page cache.
    pub cache: u64,
    /// Of the page cache and of `shared`, what some process has mapped.
    pub mapped: u64,
    /// Kernel memory among `held` that may be a cache after all. Cgroup v1 does not say.
    pub doubtful: u64,
    /// File pages that were dropped and read again. Only a cgroup's are known.
    pub refaults: Paging,
}

impl Reading {
    pub fn is_cgroup(&self) -> bool {
        self.level > 0
    }

    pub fn free(&self) -> u64 {
        self.limit.saturating_sub(self.held)
    }

    /// Page tables, kernel stacks, pipes, sockets and the like.
    pub fn kernel(&self) -> u64 {
        self.held.saturating_sub(self.anonymous + self.shared)
    }

    /// As seen by someone who knows nothing of a pool.
    pub fn filling(&self) -> Filling {
        Filling {
            is_cgroup: self.is_cgroup(),
            limit_bytes: self.limit,
            shared_bytes: self.shared,
            kernel_bytes: self.kernel(),
            other_bytes: self.anonymous,
            ..Filling::default()
        }
    }
}

pub struct Limits {
    meminfo: PathBuf,
    /// From the process's own outwards.
    cgroups: Vec<PathBuf>,
}

impl Limits {
    pub fn of_this_process() -> Self {
        Self::of_process("self")
    }

    pub fn of_process(pid: &str) -> Self {
        let [memberships, mounts] = [&format!("/proc/{pid}/cgroup"), "/proc/self/mountinfo"]
            .map(|path| text(path).unwrap_or_default());
        let mut cgroups = own_cgroups(&memberships, &mounts);
        // The root has no limit, and its statistics are slow to gather.
        cgroups.retain(|folder| {
            let has = |file| folder.join(file).exists();
            has("memory.max") || (has("memory.limit_in_bytes") && !has("release_agent"))
        });
        let meminfo = "/proc/meminfo".into();
        Self { meminfo, cgroups }
    }

    /// The machine's limit, and each cgroup's that is below it.
    pub fn read(&self) -> io::Result<Vec<Reading>> {
        let meminfo = text(&self.meminfo)?;
        let bytes = |name| field(&meminfo, name).map(|kib| kib << 10);
        let sizes = bytes("MemTotal:").zip(bytes("MemAvailable:"));
        let (limit, available) = sizes.ok_or(io::ErrorKind::InvalidData)?;
        let bytes = |name| bytes(name).unwrap_or(0);
        let mut readings = vec![Reading {
            level: 0,
            limit,
            held: limit.saturating_sub(available),
            anonymous: bytes("AnonPages:"),
            shared: bytes("Shmem:"),
            cache: bytes("Active(file):") + bytes("Inactive(file):"),
            mapped: bytes("Mapped:"),
            ..Reading::default()
        }];
        for level in 1..=self.cgroups.len() {
            let reading = self.read_cgroup(level, limit)?;
            readings.extend(reading.map(|reading| Reading {
                doubtful: reading.doubtful.min(bytes("SReclaimable:")),
                ..reading
            }));
        }
        Ok(readings)
    }

    /// The anonymous and shared memory under one limit, at a fraction of the cost of a reading.
    pub fn glance(&self, level: usize) -> io::Result<u64> {
        let Some(index) = level.checked_sub(1) else {
            let meminfo = text(&self.meminfo)?;
            let kib = ["AnonPages:", "Shmem:"].map(|name| field(&meminfo, name).unwrap_or(0));
            return Ok((kib[0] + kib[1]) << 10);
        };
        let (anonymous, shared) =
            anonymous_and_shared(&text(self.cgroups[index].join("memory.stat"))?);
        Ok(anonymous + shared)
    }

    pub fn lowest(&self) -> io::Result<Reading> {
        let lowest = self.read()?.into_iter().min_by_key(|reading| reading.limit);
        Ok(lowest.unwrap_or_default())
    }

    /// The two versions name their files differently, so reading both names finds the right one.
    fn read_cgroup(&self, level: usize, machine: u64) -> io::Result<Option<Reading>> {
        let file = |name: &str| text(self.cgroups[level - 1].join(name));
        let number = |name| file(name).map(|text| text.trim().parse::<u64>().ok());
        let version_one = number("memory.limit_in_bytes")?;
        let limits = match version_one {
            // The outermost in view stands for the ancestors that a container cannot see.
            Some(_) if level == self.cgroups.len() => {
                let inherited = field(&file("memory.stat")?, "hierarchical_memory_limit");
                [version_one, inherited]
            }
            Some(_) => [version_one, None],
            None => [number("memory.max")?, number("memory.high")?],
        };
        let limit = limits.into_iter().flatten().min();
        let Some(limit) = limit.filter(|&limit| limit < machine) else {
            return Ok(None);
        };
        let (used, doubtful) = match version_one {
            Some(_) => (
                number("memory.usage_in_bytes")?,
                number("memory.kmem.usage_in_bytes")?,
            ),
            None => (number("memory.current")?, None),
        };
        let stat = file("memory.stat")?;
        let cache = either(&stat, "total_active_file", "active_file")
            + either(&stat, "total_inactive_file", "inactive_file");
        let kernel_cache = field(&stat, "slab_reclaimable").unwrap_or(0);
        let (anonymous, shared) = anonymous_and_shared(&stat);
        // The files are not of one moment, and a cache can grow fast in between.
        let held = used.unwrap_or(0).saturating_sub(cache + kernel_cache);
        Ok(Some(Reading {
            level,
            limit,
            held: held.max(anonymous + shared + doubtful.unwrap_or(0)),
            anonymous,
            shared,
            cache,
            mapped: either(&stat, "total_mapped_file", "file_mapped"),
            doubtful: doubtful.unwrap_or(0),
            refaults: Paging {
                faults: either(&stat, "total_pgmajfault", "pgmajfault"),
                pages: either(
                    &stat,
                    "total_workingset_refault_file",
                    "workingset_refault_file",
                ),
            },
        }))
    }

    /// How many processes the kernel has ever killed for lack of memory: in this process's
    /// cgroup, or on the machine if it has none.
    pub fn kills(&self) -> Option<u64> {
        let files = match self.cgroups.first() {
            Some(own) => vec![own.join("memory.oom_control"), own.join("memory.events")],
            None => vec![self.meminfo.with_file_name("vmstat")],
        };
        let count = |file: &PathBuf| field(&text(file).ok()?, "oom_kill");
        files.iter().find_map(count)
    }
}

/// The folders of this process's memory cgroup and of those ancestors that are in view.
fn own_cgroups(memberships: &str, mounts: &str) -> Vec<PathBuf> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let own_path = |version_one: bool| {
        memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            (has_memory(controllers) == version_one && controllers.is_empty() != version_one)
                .then_some(Path::new(path))
        })
    };
    let folders_under = |mount: &str| {
        let (place, source) = mount.split_once(" - ")?;
        let own = match source.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup", _, options] if has_memory(options) => own_path(true)?,
            ["cgroup2", ..] => own_path(false)?,
            _ => return None,
        };
        let mut place = place.split(' ').skip(3);
        let (root, mount_point) = (place.next()?, Path::new(place.next()?));
        let below = own.strip_prefix(root).ok()?;
        Some(Vec::from_iter(
            below.ancestors().map(|path| mount_point.join(path)),
        ))
    };
    mounts.lines().filter_map(folders_under).flatten().collect()
}

/// Empty if the file is missing, as most of them are on any one machine.
fn text(path: impl AsRef<Path>) -> io::Result<String> {
    // These files claim to be empty, and would otherwise be read in many small pieces.
    let mut bytes = Vec::with_capacity(4096);
    match File::open(path) {
        Ok(file) => drop(file.take(u64::MAX).read_to_end(&mut bytes)?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
        Err(error) => return Err(error),
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let rest = line.strip_prefix(name)?.strip_prefix(' ')?;
        rest.split_whitespace().next()?.parse().ok()
    })
}

/// A figure of `memory.stat`, by its names in the two versions.
fn either(stat: &str, one: &str, two: &str) -> u64 {
    field(stat, one).or_else(|| field(stat, two)).unwrap_or(0)
}

fn anonymous_and_shared(stat: &str) -> (u64, u64) {
    (
        either(stat, "total_rss", "anon"),
        either(stat, "total_shmem", "shmem"),
    )
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    /// A machine of 9 KiB with these files, and the cgroups `outer/own` and `outer`.
    fn mock(files: &[(&str, &str)]) -> (TempDir, Limits) {
        let root = tempfile::tempdir().unwrap();
        let place = |name| root.path().join(name);
        fs::create_dir_all(place("outer/own")).unwrap();
        let machine = ("meminfo", "MemTotal: 9 kB\nMemAvailable:   8 kB\n");
        for (name, contents) in files.iter().chain([&machine]) {
            fs::write(place(name), contents).unwrap();
        }
        let limits = Limits {
            meminfo: place("meminfo"),
            cgroups: vec![place("outer/own"), place("outer")],
        };
        (root, limits)
    }

    fn limits_and_free(limits: &Limits) -> Vec<(u64, u64)> {
        let readings = limits.read().unwrap().into_iter();
        readings.map(|read| (read.limit, read.free())).collect()
    }

    #[test]
    fn version_two_is_followed_through_max_high_and_ancestors() {
        let stat = "anon 100\nanon_thp 0\nshmem 30\nfile_mapped 50\nactive_file 200\n\
                    inactive_file 300\nslab_reclaimable 50\npgmajfault 2\n\
                    workingset_refault_file 64\n";
        let (root, limits) = mock(&[
            ("outer/own/memory.max", "max\n"),
            ("outer/own/memory.high", "max\n"),
            ("outer/own/memory.current", "700\n"),
            ("outer/own/memory.stat", stat),
            ("outer/own/memory.events", "oom 5\noom_kill 2\n"),
            ("outer/memory.current", "1900\n"),
        ]);
        let set = |name, value| fs::write(root.path().join(name), value).unwrap();
        assert_eq!(limits_and_free(&limits), [(9216, 8192)]);
        set("outer/own/memory.max", "1000\n");
        assert_eq!(limits_and_free(&limits)[1..], [(1000, 850)]);
        set("outer/own/memory.high", "600\n");
        set("outer/memory.max", "2000\n");
        assert_eq!(limits_and_free(&limits)[1..], [(600, 450), (2000, 100)]);
        let own = limits.lowest().unwrap();
        assert_eq!(limits.glance(own.level).unwrap(), 130);
        assert_eq!((own.refaults.faults, own.refaults.pages), (2, 64));
        let parts = (own.anonymous, own.shared, own.kernel(), own.mapped);
        assert_eq!((parts, limits.kills()), ((100, 30, 20, 50), Some(2)));
    }

    #[test]
    fn version_one_shows_the_limit_of_an_ancestor_that_is_out_of_view() {
        let stat = "active_file 0\nhierarchical_memory_limit 1000\ntotal_active_file 600\n";
        let (_root, limits) = mock(&[
            ("outer/memory.limit_in_bytes", "9223372036854771712\n"),
            ("outer/memory.usage_in_bytes", "700\n"),
            ("outer/memory.stat", stat),
            (
                "outer/own/memory.oom_control",
                "oom_kill_disable 0\noom_kill 3\n",
            ),
        ]);
        assert_eq!(limits_and_free(&limits), [(9216, 8192), (1000, 900)]);
        assert_eq!(limits.kills(), Some(3));
    }

    #[test]
    fn cgroups_are_found_on_a_host_and_in_a_container() {
        let host = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";
        let expected = ["/sys/fs/cgroup/a/b", "/sys/fs/cgroup/a", "/sys/fs/cgroup"];
        assert_eq!(own_cgroups("0::/a/b\n", host), expected.map(PathBuf::from));

        let container = "8 7 0:31 /docker/x /cg/cpu ro - cgroup cgroup rw,cpu\n\
                         9 7 0:32 /docker/x /cg/memory ro - cgroup cgroup rw,memory\n";
        let memberships = "5:cpu:/docker/x\n4:memory:/docker/x\n0::/\n";
        assert_eq!(
            own_cgroups(memberships, container),
            [Path::new("/cg/memory")]
        );
    }
}
