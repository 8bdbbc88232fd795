//! Runtimes that size themselves from their cgroup's limit, and so give up before they would swap.
//!
//! Each is given a larger default through a setting that yields to the user's own. The limit that
//! programs read from the cgroup stays true, since scripts choose their number of workers by it.

use std::env;
use std::ffi::OsString;
use std::process::Command;
use std::str::FromStr;

use hybridswap_core::stats::RuntimeStats;
use hybridswap_protocol::{Progress, parse_size};
use hybridswap_shim::java;

use crate::runtime::Limits;

const MIB: u64 = 1 << 20;
/// The room that a runtime is shown is at most this many times the limit. A collector lets more
/// garbage gather in a larger heap, and that garbage would be swapped.
const MOST_LIMITS: u64 = 4;
/// No runtime starts in much less.
const LEAST_HEAP_BYTES: u64 = 16 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heap {
    Auto,
    Off,
    Bytes(u64),
}

impl FromStr for Heap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "off" | "0" => Ok(Self::Off),
            _ => match parse_size(text) {
                Ok(bytes @ LEAST_HEAP_BYTES..) => Ok(Self::Bytes(bytes)),
                _ => Err("give auto, off, or a size of 16M or more, such as 4G".to_owned()),
            },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Sizes {
    /// What the runtimes would size themselves from.
    limit: u64,
    heap: u64,
}

pub struct Runtime {
    name: &'static str,
    setting: &'static str,
    /// Whether a file of this name is its code.
    is_its_code: fn(&str) -> bool,
    /// Whether an argument of its program sizes it.
    is_sized_by: fn(&str) -> bool,
    variable: &'static str,
    /// Whether that value of the variable sizes a process with these mappings.
    obeys: fn(&str, &str) -> bool,
    /// The variable's value and the heap that it gives. `None` where the user has chosen.
    value: fn(Sizes) -> Option<(OsString, u64)>,
}

const RUNTIMES: [Runtime; 4] = [
    Runtime {
        name: "Java",
        setting: "-Xmx",
        is_its_code: |file| file == "libjvm.so",
        is_sized_by: |word| java::sizes_heap(word.as_bytes()),
        variable: java::HEAP_VARIABLE,
        // The shim needs the launcher, and glibc's loader to come before it.
        obeys: |_, maps| maps.contains("/libjli.so") && !maps.contains("/ld-musl"),
        value: for_java,
    },
    Runtime {
        name: "Node",
        setting: "--max-old-space-size",
        is_its_code: |file| ["node", "nodejs"].contains(&file) || file.starts_with("libnode.so"),
        is_sized_by: sizes_node,
        variable: "NODE_OPTIONS",
        obeys: |value, _| value.split(' ').any(sizes_node),
        value: for_node,
    },
    Runtime {
        name: ".NET",
        setting: "DOTNET_GCHeapHardLimit",
        is_its_code: |file| file == "libcoreclr.so",
        is_sized_by: |_| false,
        variable: "DOTNET_GCTotalPhysicalMemory",
        obeys: |_, _| true,
        value: for_dotnet,
    },
    Runtime {
        name: "DuckDB",
        setting: "memory_limit",
        is_its_code: |file| file.contains("duckdb"),
        is_sized_by: |_| false,
        variable: "SLURM_MEM_PER_NODE",
        obeys: |_, _| true,
        value: for_duckdb,
    },
];

impl Runtime {
    /// As it is in a process with these arguments, variables and mappings.
    pub fn describe(&self, arguments: &[String], environment: &str, maps: &str) -> RuntimeStats {
        let mut entries = environment
            .split('\0')
            .filter_map(|entry| entry.split_once('='));
        let is_reached =
            entries.any(|(name, value)| name == self.variable && (self.obeys)(value, maps));
        RuntimeStats {
            name: self.name.to_owned(),
            setting: self.setting.to_owned(),
            keeps_own_limit: !is_reached || arguments.iter().any(|word| (self.is_sized_by)(word)),
            heap_bytes: None,
        }
    }
}

/// Those whose code is among the lines of a `/proc/PID/maps`.
pub fn runtimes_in(maps: &str) -> impl Iterator<Item = &'static Runtime> {
    let code = maps.lines().filter(|line| line.contains(" r-xp "));
    let files = code.filter_map(|line| line.trim_end_matches(" (deleted)").rsplit_once('/'));
    let files: Vec<_> = files.map(|(_, file)| file).collect();
    (RUNTIMES.iter()).filter(move |runtime| files.iter().any(|file| (runtime.is_its_code)(file)))
}

/// The heaps that a command's runtimes have been given, by their names.
#[derive(Default)]
pub struct Heaps(Vec<(&'static str, u64)>);

impl Heaps {
    /// `pool` is asked only under a cgroup's limit.
    pub fn give(heap: Heap, command: &mut Command, pool: impl Fn() -> Option<Progress>) -> Self {
        let lowest = || Limits::of_this_process().lowest().ok();
        let sizes = match heap {
            Heap::Off => None,
            Heap::Bytes(heap) => lowest().map(|lowest| Sizes {
                limit: lowest.limit,
                heap,
            }),
            Heap::Auto => lowest()
                .filter(|lowest| lowest.is_cgroup())
                .and_then(|lowest| with_swap(lowest.limit, &pool()?)),
        };
        let mut given = Vec::new();
        for runtime in &RUNTIMES {
            if let Some((value, bytes)) = sizes.and_then(runtime.value) {
                command.env(runtime.variable, value);
                given.push((runtime.name, bytes));
            }
        }
        Self(given)
    }

    pub fn describe(&self, runtimes: &mut [RuntimeStats]) {
        for runtime in runtimes.iter_mut().filter(|own| !own.keeps_own_limit) {
            let given = self.0.iter().find(|(name, _)| *name == runtime.name);
            runtime.heap_bytes = given.map(|&(_, bytes)| bytes);
        }
    }
}

/// Three quarters of the room, which is the limit and half of the free swap.
fn with_swap(limit: u64, pool: &Progress) -> Option<Sizes> {
    let room = (limit + pool.swap_free_bytes / 2).min(MOST_LIMITS * limit);
    let heap = room / 4 * 3 / MIB * MIB;
    // A pool outside this cgroup might let a larger heap fill it.
    (heap > limit && pool.budget_bytes <= limit).then_some(Sizes { limit, heap })
}

fn is_set(name: &str) -> bool {
    env::var_os(name).is_some_and(|value| !value.is_empty())
}

fn has_word(variable: &str, is_wanted: fn(&str) -> bool) -> bool {
    let value = env::var_os(variable).unwrap_or_default();
    let words = value.to_string_lossy().replace(['"', '\''], "");
    words.split_whitespace().any(is_wanted)
}

/// The young generation stays as large as it would have been. All of it is touched between two
/// collections, so one that grew with the heap would make a job that fits swap.
fn for_java(Sizes { limit, heap }: Sizes) -> Option<(OsString, u64)> {
    /// In a larger heap each reference takes twice the room.
    const COMPRESSED_REFERENCES: u64 = 31 << 30;
    /// From here on the collector is G1, whose young generation is larger.
    const SERVER_CLASS: u64 = 1792 * MIB;
    let default = (limit / 4).max((limit / 2).min(126 * MIB));
    let heap = match default < COMPRESSED_REFERENCES && heap <= MOST_LIMITS * limit {
        true => heap.min(COMPRESSED_REFERENCES),
        false => heap,
    };
    let young = match limit {
        SERVER_CLASS.. => default.min(heap) / 5 * 3,
        _ => default.min(heap) / 3,
    };
    let is_sized = |name| has_word(name, |word| java::sizes_heap(word.as_bytes()));
    let is_chosen = java::USER_VARIABLES.into_iter().any(is_sized);
    let value = format!("{} {}", heap / MIB, young / MIB);
    (!is_chosen && !is_set(java::HEAP_VARIABLE)).then(|| (value.into(), heap))
}

fn sizes_node(word: &str) -> bool {
    let word = word.replace('_', "-");
    word.starts_with("--max-old-space-size") || word.starts_with("--max-heap-size")
}

fn for_node(Sizes { limit, heap }: Sizes) -> Option<(OsString, u64)> {
    /// V8 allows itself this much under any limit.
    const LEAST_DEFAULT: u64 = 256 * MIB;
    let mut value = OsString::from(format!("--max-old-space-size={}", heap / MIB));
    if let Some(others) = env::var_os("NODE_OPTIONS").filter(|others| !others.is_empty()) {
        value.extend([" ".into(), others]);
    }
    let would_shrink = (limit..LEAST_DEFAULT).contains(&heap);
    (!would_shrink && !has_word("NODE_OPTIONS", sizes_node)).then_some((value, heap))
}

/// It takes three quarters of this. Unlike `GCHeapHardLimit`, that yields to a program's own file.
fn for_dotnet(Sizes { heap, .. }: Sizes) -> Option<(OsString, u64)> {
    let is_chosen = env::vars_os().any(|(name, _)| {
        let name = name.to_string_lossy();
        let setting = name
            .strip_prefix("DOTNET_")
            .or(name.strip_prefix("COMPlus_"));
        setting
            .is_some_and(|own| own.starts_with("GCHeapHardLimit") || own == "GCTotalPhysicalMemory")
    });
    let memory = (heap / 3).saturating_mul(4);
    (!is_chosen).then(|| (format!("{memory:#x}").into(), heap))
}

/// It takes four fifths of this, the only setting that it reads from outside its own program.
/// Slurm reads it too, so it is left alone wherever that is.
fn for_duckdb(Sizes { heap, .. }: Sizes) -> Option<(OsString, u64)> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let has_slurm = env::vars_os().any(|(name, _)| name.as_encoded_bytes().starts_with(b"SLURM_"))
        || env::split_paths(&folders).any(|folder| folder.join("srun").exists());
    let megabytes = heap / 1_000_000 * 5 / 4;
    (!has_slurm).then(|| (megabytes.to_string().into(), heap))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heap_grows_only_by_swap_that_the_pool_can_use() {
        let heap = |budget: u64, free: u64| {
            let pool = Progress {
                budget_bytes: budget * MIB,
                swap_free_bytes: free * MIB,
                ..Progress::default()
            };
            with_swap(400 * MIB, &pool).map(|sizes| sizes.heap / MIB)
        };
        assert_eq!(heap(350, 100_000), Some(1200));
        assert_eq!(heap(350, 800), Some(600));
        assert_eq!(heap(350, 100), None);
        assert_eq!(heap(8000, 100_000), None);
    }

    #[test]
    fn a_default_is_not_claimed_where_it_cannot_have_arrived() {
        let keeps_own = |argument: &str, environment, maps| {
            let java = RUNTIMES[0].describe(&[argument.to_owned()], environment, maps);
            java.keeps_own_limit
        };
        let (given, launched) = ("A=1\0HYBRIDSWAP_JAVA_HEAP=900 40\0", "/jdk/libjli.so");
        assert!(!keeps_own("-jar", given, launched));
        assert!(keeps_own("-Xmx1g", given, launched));
        assert!(keeps_own("-jar", "A=1\0", launched));
        assert!(keeps_own("-jar", given, "/jdk/libjvm.so"));
    }

    #[test]
    fn a_runtime_is_known_by_its_code_and_not_by_a_data_file() {
        let maps = "1-2 r-xp 0 fe:00 7   /opt/my jdk/libjvm.so (deleted)\n\
                    2-3 r--s 0 fe:00 8   /data/sales.duckdb\n\
                    3-4 r-xp 0 fe:00 9   /node/bin/python3\n";
        let names: Vec<_> = runtimes_in(maps).map(|runtime| runtime.name).collect();
        assert_eq!(names, ["Java"]);
    }
}
