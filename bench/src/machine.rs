//! What the machine is, and the kernel's counters for all of it.

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result};
use hybridswap_tests::run_tool;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use procfs::{CpuInfo, Current, CurrentSI, KernelStats, Meminfo};

/// The hardware and the kernel, in words. `scratch` is where the swap files go.
pub fn describe(scratch: &Path) -> Result<String> {
    let cores = thread::available_parallelism()?;
    let processors = CpuInfo::current()?;
    let processor = processors.model_name(0).unwrap_or("an unnamed processor");
    let is_virtual = processors
        .flags(0)
        .is_some_and(|all| all.contains(&"hypervisor"));
    let kind = if is_virtual {
        "a virtual machine"
    } else {
        "a machine"
    };
    let gibibytes = Meminfo::current()?.mem_total.div_ceil(1 << 30);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version = release.trim().split('-').next().unwrap_or_default();
    let mounts = run_tool(
        Command::new("findmnt")
            .args(["-no", "FSTYPE", "-T"])
            .arg(scratch),
    )?;
    let file_system = mounts.lines().last().unwrap_or_default();
    let zswap = fs::read_to_string("/sys/module/zswap/parameters/enabled");
    let zswap = if zswap.is_ok_and(|on| on.trim() == "Y") {
        ", zswap on"
    } else {
        ""
    };
    Ok(format!(
        "{kind} with {cores} cores of {processor}, {gibibytes} GiB, Linux {version}, {file_system}{zswap}"
    ))
}

/// The time that all processors have worked since boot.
pub fn cpu_seconds() -> Result<f64> {
    let time = KernelStats::current()?.total;
    let interrupts = time.irq.unwrap_or(0) + time.softirq.unwrap_or(0);
    let ticks = time.user + time.nice + time.system + interrupts;
    Ok(ticks as f64 / procfs::ticks_per_second() as f64)
}

/// The time that this process's descendants have worked, once they have been waited for.
pub fn descendants_cpu_seconds() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

/// The bytes that the kernel has swapped in and out since boot.
pub fn swapped_bytes() -> Result<(u64, u64)> {
    let counters = procfs::vmstat()?;
    let bytes = |name| {
        let pages = counters
            .get(name)
            .with_context(|| format!("/proc/vmstat has no {name}"));
        pages.map(|pages| pages.unsigned_abs() * procfs::page_size())
    };
    Ok((bytes("pswpin")?, bytes("pswpout")?))
}
