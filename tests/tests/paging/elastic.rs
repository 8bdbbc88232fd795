//! The limit holds while things change.

use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use hybridswap_protocol::stats::Stats;
use hybridswap_tests::{Cgroup, Need, Running, built, lacks, process, wait_until, wrap};
use nix::time::ClockId;

use crate::support::*;

const LONG_LIMIT: Duration = Duration::from_secs(900);

/// How large a scenario is.
#[derive(Clone, Copy)]
struct Scale {
    /// In MiB.
    limit: u64,
    /// Of the huge job to the limit.
    ratio: u64,
    /// The limit in MiB for so many processes.
    crowd: (u64, u32),
}

const QUICK: Scale = Scale {
    limit: 128,
    ratio: 8,
    crowd: (64, 60),
};
const FULL: Scale = Scale {
    limit: 256,
    ratio: 25,
    crowd: (128, 200),
};

fn outgrow(arguments: &str) -> Command {
    command(built("outgrow"), arguments)
}

fn twice(limit: u64, arguments: &str) -> Command {
    pattern(&format!("--size {}M {arguments}", 2 * limit))
}

/// `hybridswap run` with no flags, in a cgroup.
struct Job<'a> {
    cgroup: &'a Cgroup,
    run: Run,
    running: Running,
}

impl<'a> Job<'a> {
    fn start(cgroup: &'a Cgroup, inner: &Command) -> Outcome<Self> {
        let run = Run::new("")?;
        let running = Running::start(&mut cgroup.wrap(&run.wrap(inner)))?;
        Ok(Self {
            cgroup,
            run,
            running,
        })
    }

    /// Of twice the limit, and idle once it has filled its memory.
    fn idle(cgroup: &'a Cgroup, limit: u64) -> Outcome<Self> {
        let job = Self::start(cgroup, &twice(limit, "--pause --passes 2"))?;
        let is_filled = || job.running.stderr().contains("filled");
        assert!(wait_until(LIMIT, || is_filled() || job.running.has_ended()));
        Ok(job)
    }

    fn succeed(self) -> Outcome<Stats> {
        let finished = self.running.wait(LONG_LIMIT)?;
        println!("{}", finished.stderr);
        assert_eq!(self.cgroup.oom_kills()?, 0, "{finished}");
        finished.assert_success();
        let stats = self.run.report()?;
        assert!(stats.counters.evicted_bytes > 0, "{stats:#?}");
        assert_eq!((stats.oom_kills, stats.filled_by), (0, None));
        Ok(stats)
    }
}

fn grows_to_half(kind: &str, limit: u64) -> Outcome {
    let cgroup = Cgroup::new(limit * MIB)?;
    let program = outgrow(&format!("{kind} --heap {}M --by {}M", 2 * limit, limit / 2));
    let stats = Job::start(&cgroup, &program)?.succeed()?;
    assert!(stats.least_budget_bytes < limit / 2 * MIB, "{stats:#?}");
    assert!(stats.budget_bytes > limit / 3 * 2 * MIB, "{stats:#?}");
    Ok(())
}

/// The job takes the memory back afterwards.
fn grows_beside_an_idle_job(kind: &str, limit: u64) -> Outcome {
    let cgroup = Cgroup::new(limit * MIB)?;
    let mut job = Job::idle(&cgroup, limit)?;
    thread::sleep(Duration::from_millis(200));
    let stranger = outgrow(&format!("{kind} --by {}M", limit / 2));
    finish(cgroup.wrap(&stranger))?.assert_success();
    job.running.close_stdin();
    let mut regained = 0;
    wait_until(LIMIT, || {
        regained = regained.max(cgroup.anonymous_bytes().unwrap_or(0));
        job.running.has_ended()
    });
    job.succeed()?;
    assert!(regained > limit / 3 * 2 * MIB, "{regained}");
    Ok(())
}

/// By then the pool has a large tier of compressed pages, and keeps its smallest reserve.
#[test]
#[ignore = "make test-long runs it"]
fn tmpfs_grows_ten_times_beside_a_thrashing_job() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    for _ in 0..10 {
        let cgroup = Cgroup::new(FULL.limit * MIB)?;
        let program = twice(FULL.limit, "--order random --records --seconds 6");
        let job = Job::start(&cgroup, &program)?;
        thread::sleep(Duration::from_secs(5));
        let stranger = outgrow(&format!("tmpfs --by {}M", FULL.limit / 2));
        finish(cgroup.wrap(&stranger))?.assert_success();
        job.succeed()?;
    }
    Ok(())
}

fn two_jobs(limit: u64) -> Outcome {
    let cgroup = Cgroup::new(limit * MIB)?;
    let start = || Job::start(&cgroup, &twice(limit, ""));
    for job in [start()?, start()?] {
        assert!(job.succeed()?.peak_resident_bytes > limit / 4 * MIB);
    }
    Ok(())
}

fn lowered_limit(limit: u64) -> Outcome {
    let (cgroup, lowered) = (Cgroup::new(limit * MIB)?, limit * MIB / 3 * 2);
    let job = Job::start(&cgroup, &twice(limit, ""))?;
    let has_begun = || cgroup.anonymous_bytes().unwrap_or(0) > limit / 8 * MIB;
    assert!(wait_until(LIMIT, has_begun));
    cgroup.set_limit(lowered)?;
    assert!(job.succeed()?.peak_resident_bytes < lowered);
    Ok(())
}

fn scenario(
    name: &str,
    Scale {
        limit,
        ratio,
        crowd,
    }: Scale,
) -> Outcome {
    let alone = |limit, program| Job::start(&Cgroup::new(limit * MIB)?, &program)?.succeed();
    match name {
        "tmpfs_grows" => grows_to_half("tmpfs", limit),
        "shared_memory_grows" => grows_to_half("shared", limit),
        "stacks_grow" => grows_to_half("stacks", limit),
        "tmpfs_grows_beside_an_idle_job" => grows_beside_an_idle_job("tmpfs", limit),
        "a_stranger_grows_beside_an_idle_job" => grows_beside_an_idle_job("private", limit),
        "two_jobs_start_at_once" => two_jobs(limit),
        "the_limit_is_lowered" => lowered_limit(limit),
        "a_huge_job" => alone(limit, pattern(&format!("--size {}M", ratio * limit))).map(drop),
        "many_processes" => {
            let (limit, count) = crowd;
            let arguments = format!("processes --processes {count} --by {}M", 2 * limit);
            alone(limit, outgrow(&arguments)).map(drop)
        }
        _ => panic!("there is no scenario {name}"),
    }
}

macro_rules! each_scenario {
    ($check:path $(, #[$attribute:meta])?) => {
        crate::support::test_each!($check:
            $(#[$attribute])? tmpfs_grows,
            $(#[$attribute])? shared_memory_grows,
            $(#[$attribute])? stacks_grow,
            $(#[$attribute])? tmpfs_grows_beside_an_idle_job,
            $(#[$attribute])? a_stranger_grows_beside_an_idle_job,
            $(#[$attribute])? two_jobs_start_at_once,
            $(#[$attribute])? the_limit_is_lowered,
            $(#[$attribute])? a_huge_job,
            $(#[$attribute])? many_processes,
        );
    };
}

fn repeat(name: &str, scale: Scale, times: usize) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    (0..times).try_for_each(|_| scenario(name, scale))
}

mod once {
    fn check(name: &str) -> super::Outcome {
        super::repeat(name, super::QUICK, 1)
    }

    each_scenario!(check);
}

mod ten_times {
    fn check(name: &str) -> super::Outcome {
        super::repeat(name, super::FULL, 10)
    }

    each_scenario!(check, #[ignore = "make test-long runs it"]);
}

#[test]
fn an_idle_pool_rests_and_gives_way_to_a_busy_one() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let cgroup = Cgroup::new(128 * MIB)?;
    let idle = Job::idle(&cgroup, 128)?;
    let cpu_time = || -> Outcome<Duration> {
        let pids = process::descendants(idle.running.pid()).into_iter();
        pids.map(|pid| Ok(Duration::from(ClockId::pid_cpu_clock_id(pid)?.now()?)))
            .sum()
    };
    thread::sleep(Duration::from_secs(2));
    let before = cpu_time()?;
    thread::sleep(Duration::from_secs(1));
    let used = cpu_time()? - before;
    println!("{used:?} of processor time in an idle second");
    assert!(used < Duration::from_millis(15), "{used:?}");

    let busy = Job::start(&cgroup, &twice(128, "--passes 2"))?.succeed()?;
    assert!(busy.peak_resident_bytes > 75 * MIB, "{busy:#?}");
    idle.succeed().map(drop)
}

#[test]
fn a_ceiling_above_the_limit_does_no_harm() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let (run, cgroup) = (Run::new("--memory 1G")?, Cgroup::new(64 * MIB)?);
    finish(cgroup.wrap(&run.wrap(&twice(64, ""))))?.assert_success();
    let stats = run.report()?;
    assert_eq!(stats.budget_bytes, 1024 * MIB);
    assert!(stats.present_budget_bytes < 64 * MIB, "{stats:#?}");
    Ok(())
}

/// Unnoticed, the call would take the program to 860 MiB.
fn one_long_call(kind: &str) -> Outcome {
    let program = outgrow(&format!("{kind} --heap 280M --by 580M"));
    let (finished, _) = Run::new("--memory 600M")?.succeed(&program)?;
    let peak: u64 = finished.stdout.trim().parse()?;
    assert!(peak < 660 * MIB, "{finished}");
    Ok(())
}

#[test]
fn one_long_call_stays_within_the_budget() -> Outcome {
    one_long_call("read")
}

#[test]
fn so_does_one_into_memory_that_no_hook_saw() -> Outcome {
    one_long_call("read-unhooked")
}

/// Shared memory passes the limit, and the kernel picks `victim`.
fn is_explained(victim: &str, status: i32) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let cgroup = Cgroup::new(64 * MIB)?;
    let program = outgrow("shared --by 128M --rate 100M");
    let job = Job::start(
        &cgroup,
        &wrap(&[&"sh", &"-c", &r#"read _; exec "$@""#, &"sh"], &program),
    )?;
    let find = |word: &str| {
        let mut pids = process::descendants(job.running.pid()).into_iter();
        pids.find(|&pid| {
            process::arguments(pid)
                .get(1)
                .is_some_and(|first| first == word)
        })
    };
    assert!(wait_until(SOON, || find("-c").is_some()));
    let pid = find(victim).expect("the victim has started");
    fs::write(format!("/proc/{pid}/oom_score_adj"), "1000")?;
    let finished = job.running.wait(LIMIT)?;
    finished
        .assert_code(status)
        .assert_says("for lack of memory");
    finished.assert_says("of tmpfs files and shared memory");
    assert!(!finished.stderr.contains("none needed"), "{finished}");
    let stats = job.run.report()?;
    let filling = stats.filled_by.unwrap_or_default();
    assert!(
        stats.oom_kills > 0 && filling.limit_bytes == 64 * MIB,
        "{stats:#?}"
    );
    assert!(filling.shared_bytes > 32 * MIB, "{stats:#?}");
    Ok(())
}

#[test]
fn a_kill_of_the_program_is_explained() -> Outcome {
    is_explained("-c", 128 + 9)
}

#[test]
fn a_kill_of_the_pager_is_explained() -> Outcome {
    is_explained("pager", OWN_FAILURE)
}
