//! Runs work under HybridSwap, through the commands that a user would type.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{fs, slice};

use anyhow::{Context, Result, ensure};
use hybridswap_core::stats::Stats;
use hybridswap_tests::{Cgroup, Running, built, run_tool, wrap};
use nix::sys::signal::Signal;

use super::programs::Launch;
use super::{cgroup_for, limited, supervise};
use crate::case::{Bound, PoolSetup, Watch};
use crate::measurement::{DiskRequest, Measurement};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
/// How much of the log of disk requests is kept.
const DISK_WINDOW_SECONDS: f64 = 1.0;

pub fn run(
    launch: Launch,
    pool: &PoolSetup,
    options: &[String],
    budget_bytes: u64,
) -> Result<Measurement> {
    let run = if launch.commands.len() == 1 && pool.watch.is_none() {
        let cgroup = cgroup_for(&launch.work, Some(budget_bytes));
        in_private_pool(
            launch,
            &built("hybridswap"),
            pool.bound,
            options,
            cgroup.as_ref(),
        )?
    } else {
        in_named_pool(launch, pool, options)?
    };
    Ok(with_totals(run))
}

pub fn with_totals(mut run: Measurement) -> Measurement {
    let (ssd, disk) = (run.pool.counters.ssd, run.pool.counters.disk);
    run.bytes_read = ssd.bytes_read + disk.bytes_read;
    run.bytes_written = ssd.bytes_written + disk.bytes_written;
    // No table shows these, and they would be most of the saved file.
    run.pool.fault_latency.buckets.clear();
    run.pool.processes.clear();
    run
}

/// `command` under `hybridswap run`.
fn paged(
    hybridswap: &Path,
    command: &Command,
    options: &[String],
    bound: Option<Bound>,
) -> Command {
    let mut words = vec!["run".to_owned(), "--quiet".to_owned()];
    words.extend_from_slice(options);
    let from_start = bound.filter(|bound| bound.from_second == 0);
    words.extend(from_start.map(|bound| format!("--qos={}%", bound.percent)));
    words.push("--".to_owned());
    let mut launcher = vec![&hybridswap as _];
    launcher.extend(words.iter().map(|word| word as &dyn AsRef<OsStr>));
    wrap(&launcher, command)
}

pub fn in_private_pool(
    mut launch: Launch,
    hybridswap: &Path,
    bound: Option<Bound>,
    options: &[String],
    cgroup: Option<&Cgroup>,
) -> Result<Measurement> {
    let report = tempfile::NamedTempFile::new()?;
    let options = [options, &[format!("--report={}", report.path().display())]].concat();
    let command = &mut launch.commands[0];
    *command = paged(hybridswap, command, &options, bound);
    if let Some(cgroup) = cgroup {
        *command = cgroup.wrap(command);
    }
    let run = supervise::run(launch, |_, _| cgroup.map_or(Ok(()), limited::check_alive))?;
    let pool =
        serde_json::from_slice(&fs::read(report.path())?).context("cannot read the report")?;
    let peak_bytes = cgroup
        .and_then(|cgroup| cgroup.peak_bytes().ok())
        .unwrap_or(0);
    Ok(Measurement {
        pool,
        peak_bytes,
        ..run
    })
}

fn in_named_pool(mut launch: Launch, pool: &PoolSetup, options: &[String]) -> Result<Measurement> {
    let server = Server::start(options, pool.watch == Some(Watch::DiskRequests))?;
    for (instance, command) in launch.commands.iter_mut().enumerate() {
        let bound = pool.bound.filter(|_| instance == 0);
        *command = paged(
            &built("hybridswap"),
            command,
            slice::from_ref(&server.pool_option),
            bound,
        );
    }
    let mut stalls = StallWatch {
        server: &server,
        late_bound: pool.bound.filter(|bound| bound.from_second > 0),
        next_sample: SAMPLE_INTERVAL,
        pids: Vec::new(),
        ratios: vec![Vec::new(); launch.commands.len()],
    };
    let run = supervise::run(launch, |now, instances| match pool.watch {
        Some(Watch::StallRatios) => stalls.look(now, instances),
        _ => Ok(()),
    });
    let mut run = run.with_context(|| server.last_words())?;
    for (instance, ratios) in run.instances.iter_mut().zip(stalls.ratios) {
        instance.stall_ratios = ratios;
    }
    run.pool = server.status()?;
    run.disk_requests = disk_requests(&server.stop()?);
    Ok(run)
}

struct Server {
    process: Running,
    pool_option: String,
}

impl Server {
    fn start(options: &[String], log_requests: bool) -> Result<Self> {
        let pool_option = format!("--pool=bench-{}", process::id());
        let mut serve = Command::new(built("hybridswap"));
        serve.arg("serve").arg(&pool_option).args(options);
        if log_requests {
            serve.env("HYBRIDSWAP_LOG", "trace");
        }
        let server = Self {
            process: Running::start(&mut serve)?,
            pool_option,
        };
        supervise::poll(Instant::now(), || {
            ensure!(!server.process.has_ended(), "{}", server.last_words());
            Ok(server.status().is_ok())
        })?;
        Ok(server)
    }

    fn qosctl(&self, arguments: &[&str]) -> Result<String> {
        Ok(run_tool(
            Command::new(built("qosctl"))
                .args(arguments)
                .arg(&self.pool_option),
        )?)
    }

    fn status(&self) -> Result<Stats> {
        Ok(serde_json::from_str(&self.qosctl(&["status", "--json"])?)?)
    }

    fn last_words(&self) -> String {
        let log = self.process.stderr();
        let lines: Vec<&str> = log.lines().collect();
        format!(
            "the pool last said {:?}",
            lines[lines.len().saturating_sub(3)..].join(" ")
        )
    }

    /// Returns its log.
    fn stop(self) -> Result<String> {
        self.process.signal(Signal::SIGTERM);
        Ok(self.process.wait(Duration::from_secs(30))?.stderr)
    }
}

/// Follows each instance's stall ratio, and sets a bound on the first when its time comes.
struct StallWatch<'a> {
    server: &'a Server,
    late_bound: Option<Bound>,
    next_sample: Duration,
    /// Of each instance's program, once all have joined.
    pids: Vec<u32>,
    ratios: Vec<Vec<(f64, f64)>>,
}

impl StallWatch<'_> {
    fn look(&mut self, now: Duration, instances: &[Running]) -> Result<()> {
        if now < self.next_sample {
            return Ok(());
        }
        self.next_sample += SAMPLE_INTERVAL;
        let processes = self.server.status()?.processes;
        let find = |pid: u32| processes.iter().find(|process| process.pid == pid);
        if self.pids.is_empty() {
            let joined = |instance| {
                let mut family =
                    supervise::family(instance).map(|pid| pid.as_raw().cast_unsigned());
                family.find(|&pid| find(pid).is_some())
            };
            self.pids = instances
                .iter()
                .map(joined)
                .collect::<Option<_>>()
                .unwrap_or_default();
        }
        for (ratios, &pid) in self.ratios.iter_mut().zip(&self.pids) {
            ratios.extend(find(pid).map(|process| (now.as_secs_f64(), process.stall_ratio)));
        }
        if let Some(bound) = self
            .late_bound
            .take_if(|bound| now.as_secs() >= bound.from_second as u64)
        {
            let pid = self
                .pids
                .first()
                .context("the programs have not joined the pool")?;
            self.server.qosctl(&[
                "set",
                &format!("{}%", bound.percent),
                &format!("--pid={pid}"),
            ])?;
        }
        Ok(())
    }
}

/// The disk's requests in the pager's log, for a short time from its middle read.
fn disk_requests(log: &str) -> Vec<DiskRequest> {
    let lines = log.lines().filter(|line| line.contains("tier=disk"));
    let reads: Vec<&str> = lines
        .clone()
        .filter(|line| line.contains("direction=read"))
        .collect();
    let Some(first) = reads
        .get(reads.len() / 2)
        .and_then(|line| disk_request(line))
    else {
        return Vec::new();
    };
    let since_first = |request: DiskRequest| DiskRequest {
        seconds: request.seconds - first.seconds,
        ..request
    };
    let requests = lines.filter_map(disk_request).map(since_first);
    requests
        .filter(|request| (0.0..DISK_WINDOW_SECONDS).contains(&request.seconds))
        .collect()
}

fn disk_request(line: &str) -> Option<DiskRequest> {
    let field = |name: &str| {
        line.split(' ')
            .find_map(|word| word.strip_prefix(name)?.parse::<u64>().ok())
    };
    Some(DiskRequest {
        seconds: field("at=")? as f64 / 1e9,
        slot: field("slot=")?,
        pages: field("pages=")?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_holds_the_disks_requests_from_its_middle_read() {
        let log = "io device=1 tier=disk direction=read slot=1 pages=8 at=0\n\
                   io device=1 tier=disk direction=read slot=2 pages=8 at=5000000000\n\
                   io device=0 tier=ssd direction=read slot=3 pages=8 at=5100000000\n\
                   io device=1 tier=disk direction=write slot=4 pages=64 at=5500000000\n\
                   io device=1 tier=disk direction=read slot=5 pages=8 at=9000000000\n";
        let expected = [(0.0, 2, 8), (0.5, 4, 64)].map(|(seconds, slot, pages)| DiskRequest {
            seconds,
            slot,
            pages,
        });
        assert_eq!(disk_requests(log), expected);
    }
}
