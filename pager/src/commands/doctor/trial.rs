//! Paging a small program for real, through `hybridswap run` itself.

use std::hint::black_box;
use std::process::{Command, Stdio};
use std::{env, io, thread};

use hybridswap_core::stats::Stats;
use hybridswap_linux::launch;
use hybridswap_protocol::PoolName;
use hybridswap_protocol::text::size;

use super::Finding;
use crate::commands::failure::{Failure, Outcome};
use crate::pool::{Memory, PoolOptions};
use crate::runtime::MIN_BUDGET_BYTES;

const DATA_BYTES: u64 = 3 * MIN_BUDGET_BYTES;

pub fn page(pool: Option<&PoolName>, options: &PoolOptions) -> Finding {
    let stats = match run(pool, options) {
        Ok(stats) => stats,
        Err(error) => return Finding::Failure(error.to_string()),
    };
    let (data, counters) = (size(DATA_BYTES), stats.counters);
    let read = counters.ssd.bytes_read + counters.disk.bytes_read;
    match pool {
        // A named pool may have room for it all.
        Some(_) if counters.minor_faults > 0 => Finding::Ok(format!("checked {data} in the pool")),
        None if counters.evicted_bytes > 0 => Finding::Ok(format!(
            "checked {data} in a budget of {}, of which {} came back from swap",
            size(stats.budget_bytes),
            size(read.min(DATA_BYTES)),
        )),
        _ => Finding::Failure(
            "a program ran without being paged\n  \
             see whether a security policy removes LD_PRELOAD"
                .to_owned(),
        ),
    }
}

fn run(pool: Option<&PoolName>, options: &PoolOptions) -> io::Result<Stats> {
    let this = env::current_exe()?;
    let mut command = Command::new(&this);
    command.args(["run", "--quiet", "--report=/dev/stdout"]);
    let small = PoolOptions {
        memory: Some(Memory::Bytes(MIN_BUDGET_BYTES)),
        ..options.clone()
    };
    match pool {
        Some(name) => command.arg(format!("--pool={name}")),
        None => command.args(small.arguments()),
    };
    let output = command
        .arg("--")
        .arg(this)
        .arg("trial")
        .stdin(Stdio::null())
        .output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr).replace("hybridswap: ", "");
        return Err(io::Error::other(format!(
            "{}\n  ({})",
            said.trim(),
            output.status
        )));
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// The program that is paged: the hidden subcommand `trial`.
pub fn fill_and_check() -> Outcome {
    let words = || {
        let mut random = fastrand::Rng::with_seed(1);
        (0..DATA_BYTES / 8).map(move |_| random.u64(..))
    };
    let memory: Vec<u64> = black_box(words().collect());
    // A command that stands in for this process is started by a real fork, as a shell's is.
    let mut child = Command::new(env::current_exe()?);
    launch::keep_exit_statuses()?;
    launch::stand_in_for(child.arg("--version").stdout(Stdio::null()));
    let status = child.status()?;
    if !status.success() {
        return Err(Failure::new(format!(
            "a paged program's child ended with {status}"
        )));
    }
    let is_intact = || memory.iter().copied().eq(words());
    let (here, there) = thread::scope(|scope| {
        let other = scope.spawn(is_intact);
        (is_intact(), other.join().unwrap_or(false))
    });
    if !(here && there) {
        return Err(Failure::new(
            "memory came back changed\n  do not use HybridSwap here, and please report this",
        ));
    }
    Ok(0)
}
