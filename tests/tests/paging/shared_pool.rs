//! One program cannot harm the others in its pool.

use std::thread;
use std::time::Duration;

use hybridswap_tests::{Running, process, scratch, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

/// The program that `run` started.
fn program_of(job: &Running) -> Pid {
    let mut descendants = process::descendants(job.pid()).into_iter();
    descendants
        .find(|&pid| !process::is_agent(pid))
        .expect("the job still runs")
}

/// Starts a program that keeps faulting, and kills it after `delay`.
fn join_and_be_killed(pool: &Served, size: &str, delay: Duration) -> Outcome {
    let arguments = format!("--size {size} --order random --seconds 600 --pause");
    let mut job = start_paused(pool.wrap(&pattern(&arguments)))?;
    job.close_stdin();
    thread::sleep(delay);
    kill(program_of(&job), Signal::SIGKILL)?;
    job.wait(SOON)?.assert_code(128 + Signal::SIGKILL as i32);
    Ok(())
}

/// The programs together write four times what the swap holds.
#[test]
fn a_killed_programs_memory_and_slots_are_freed() -> Outcome {
    let swap = scratch()?;
    let pool = Served::start(&format!("--memory 8M --ssd {}:64M", swap.path().display()))?;
    for delay in 0..12 {
        join_and_be_killed(&pool, "32M", Duration::from_millis(3 * delay))?;
        pool.await_empty()?;
    }
    assert!(bytes_written(&pool.status()?) >= 4 * 64 * MIB);
    assert_paged(&pool.job()?.succeed(&pattern("--size 32M"))?.1, 24 * MIB);
    pool.stop().map(drop)
}

/// The stops come at all stages of an eviction, while the program holds most of the budget.
#[test]
fn a_stopped_program_holds_up_nobody() -> Outcome {
    let pool = Served::start("--memory 8M")?;
    let mut stopped = start_paused(pool.wrap(&pattern("--size 24M --passes 40 --pause")))?;
    let program = program_of(&stopped);
    stopped.close_stdin();
    for delay in 1..6 {
        thread::sleep(Duration::from_millis(2 * delay));
        kill(program, Signal::SIGSTOP)?;
        assert_paged(&pool.job()?.succeed(&pattern("--size 24M"))?.1, 8 * MIB);
        kill(program, Signal::SIGCONT)?;
    }
    stopped.wait(LIMIT)?.assert_success();
    pool.await_empty()?;
    pool.stop().map(drop)
}

#[test]
fn sixty_four_programs_share_a_pool_that_is_halved() -> Outcome {
    const PROGRAMS: usize = 64;
    let pool = Served::start("--memory 64M")?;
    let start = |seed| {
        let order = ["sequential", "shuffle", "random"][seed % 3];
        let arguments = format!("--size 3M --passes 4 --order {order} --seed {seed} --pause");
        start_paused(pool.wrap(&pattern(&arguments)))
    };
    let mut jobs = (0..PROGRAMS).map(start).collect::<Outcome<Vec<_>>>()?;
    assert_eq!(pool.status()?.processes.len(), PROGRAMS);
    jobs.iter_mut().for_each(Running::close_stdin);
    for round in 0..6 {
        join_and_be_killed(&pool, "4M", Duration::from_millis(10 * round))?;
        if round == 0 {
            pool.qosctl("memory 32M")?;
        }
    }
    pool.await_status("it kept the new budget", |stats| {
        stats.resident_bytes <= 32 * MIB
    })?;
    for job in jobs {
        job.wait(LIMIT)?.assert_success();
    }
    let stats = pool.await_empty()?;
    assert_eq!(stats.budget_bytes, 32 * MIB);
    assert_paged(&stats, 128 * MIB);
    pool.stop().map(drop)
}

#[test]
fn halving_the_budget_gives_memory_back() -> Outcome {
    let pool = Served::start("--memory 128M")?;
    let job = start_paused(pool.wrap(&pattern("--size 160M --pause")))?;
    let in_memory = || [program_of(&job), pool.pager.pid()].map(process::anonymous_bytes);
    assert!(in_memory().iter().sum::<u64>() > 96 * MIB);
    pool.qosctl("memory 64M")?;
    pool.await_status("it kept the new budget", |stats| {
        stats.resident_bytes <= 64 * MIB && in_memory().iter().sum::<u64>() <= (64 + 18) * MIB
    })?;
    job.wait(LIMIT)?.assert_success();
    pool.stop().map(drop)
}

#[test]
fn an_idle_pager_never_wakes() -> Outcome {
    let pool = Served::start("--memory 8M")?;
    let job = start_paused(pool.wrap(&pattern("--size 24M --pause")))?;
    let switches = || process::context_switches(pool.pager.pid());
    let came_to_rest = wait_until(3 * SOON, || {
        let before = switches();
        thread::sleep(Duration::from_secs(2));
        before == switches() && before > 0
    });
    assert!(came_to_rest);
    job.wait(LIMIT)?.assert_success();
    pool.stop().map(drop)
}
