//! Runs work in a cgroup's limit, under the kernel's swap or under HybridSwap.

use std::path::{self, Path};

use anyhow::{Result, ensure};
use hybridswap_tests::{Cgroup, built};

use super::programs::Launch;
use super::swap_file::SwapFile;
use super::{pool, supervise};
use crate::case::Variant;
use crate::machine;
use crate::measurement::Measurement;

pub const KILLED: &str = "killed for lack of memory";
/// Room for all that any case swaps under the kernel, several times over.
const KERNEL_SWAP_BYTES: u64 = 8 << 30;

pub fn under_kernel(mut launch: Launch, limit_bytes: u64, scratch: &Path) -> Result<Measurement> {
    // Dropped last: by then nothing is left in it, so turning it off reads nothing back.
    let _swap = SwapFile::turn_on(&scratch.join("kernel.swap"), KERNEL_SWAP_BYTES)?;
    let cgroup = Cgroup::with_swap(limit_bytes)?;
    for command in &mut launch.commands {
        *command = cgroup.wrap(command);
    }
    let before = machine::swapped_bytes()?;
    let run = supervise::run(launch, |_, _| check_alive(&cgroup));
    check_alive(&cgroup)?;
    let after = machine::swapped_bytes()?;
    Ok(Measurement {
        limit_bytes,
        peak_bytes: cgroup.peak_bytes()?,
        bytes_read: after.0 - before.0,
        bytes_written: after.1 - before.1,
        ..run?
    })
}

pub fn under_hybridswap(
    launch: Launch,
    limit_bytes: u64,
    variant: &Variant,
) -> Result<Measurement> {
    let cgroup = Cgroup::new(limit_bytes)?;
    let binary = match &variant.binary {
        Some(binary) => path::absolute(binary)?,
        None => built("hybridswap"),
    };
    let run = pool::in_private_pool(launch, &binary, None, &variant.options, Some(&cgroup));
    check_alive(&cgroup)?;
    Ok(Measurement {
        limit_bytes,
        ..pool::with_totals(run?)
    })
}

/// A job may wait for ever for a worker that was killed, so this is asked while it runs too.
pub fn check_alive(cgroup: &Cgroup) -> Result<()> {
    ensure!(cgroup.oom_kills()? == 0, KILLED);
    Ok(())
}
