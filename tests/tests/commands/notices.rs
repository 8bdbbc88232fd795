//! What `run` says while its job is in trouble, and that it says nothing otherwise.

use std::process::Command;
use std::time::Duration;

use hybridswap_tests::{Running, scratch, wait_until};

use crate::script;
use crate::support::*;

const NOTICES: [&str; 3] = [
    "is thrashing",
    "holding the job back",
    "swap is nearly full",
];

/// It waits for a modelled disk nearly all of its time, and so takes little of the processors'.
fn thrasher(options: &str) -> Outcome<(Run, Command)> {
    let run = Run::new(&format!(
        "--memory 8M --emulate paper --policy disk-only {options}"
    ))?;
    let paged = run.wrap(&pattern("--size 32M --order random --seconds 600"));
    Ok((run, paged))
}

#[track_caller]
fn assert_only(running: &Running, wanted: Option<&str>) {
    let said = running.stderr();
    for notice in NOTICES {
        let count = usize::from(wanted == Some(notice));
        assert_eq!(said.matches(notice).count(), count, "{said}");
    }
    assert_eq!(running.stdout(), "");
}

#[test]
fn thrashing_is_told_but_not_of_a_healthy_or_a_quiet_job() -> Outcome {
    let (_quiet_run, mut quiet) = thrasher("--quiet --progress")?;
    let quiet = Running::start(&mut quiet)?;
    // It has swapped, with a limit on writes and on swap that leave it room.
    let folder = scratch()?;
    let run = Run::new("--memory 16M --ssd-write-limit 100G/s")?;
    let run = run.with("--ssd", sized(folder.path(), "128M"));
    let healthy = start_paused(run.wrap(&pattern("--size 32M --pause")))?;
    let (_run, loud) = thrasher("")?;
    let loud = start_until(loud, "give it more memory")?;
    assert_only(&loud, Some("is thrashing"));
    assert_only(&healthy, None);
    assert_eq!((quiet.stderr(), quiet.stdout()), Default::default());
    healthy.wait(LIMIT)?.assert_success();
    Ok(())
}

#[test]
fn a_write_limit_that_holds_the_job_back_is_told() -> Outcome {
    let pool = Served::start("--memory 8M --ssd-write-limit 100K/s")?;
    let job = start_until(pool.wrap(&pattern("--size 32M")), "qosctl ssd-write-limit")?;
    assert_only(&job, Some("holding the job back"));
    pool.qosctl("ssd-write-limit none")?;
    job.wait(LIMIT)?.assert_success();
    pool.stop().map(drop)
}

#[test]
fn a_rating_lets_a_short_job_through() -> Outcome {
    // At this rate alone the job would take ten minutes.
    let run = Run::new("--memory 8M --ssd-endurance 10GB/day")?;
    let (finished, stats) = run.succeed(&pattern("--size 48M"))?;
    assert!(
        bytes_written(&stats) > 64 * MIB && !stats.ssd_write_limited,
        "{finished}"
    );
    assert!(!finished.stderr.contains("holding"), "{finished}");
    Ok(())
}

#[test]
fn swap_that_is_nearly_full_is_told() -> Outcome {
    let folder = scratch()?;
    let run = Run::new("--memory 8M")?.with("--ssd", sized(folder.path(), "128M"));
    let job = start_until(
        run.wrap(&pattern("--size 126M --pause")),
        "give more with --ssd",
    )?;
    assert_eq!(job.stderr().matches("swap is nearly full").count(), 1);
    assert_eq!(job.stdout(), "");
    Ok(())
}

#[test]
#[ignore = "make test-long runs it"]
fn a_hopeless_job_is_given_up_and_a_healthy_one_is_not() -> Outcome {
    let healthy = Run::new("--memory 16M --give-up-at 50% --progress")?;
    let healthy = start_paused(healthy.wrap(&pattern("--size 32M --pause")))?;
    let pool = Served::start("--memory 8M --emulate paper --policy disk-only")?;
    let shared = pool.job()?.with("--give-up-at", "50%");
    let stubborn = script("trap '' TERM; pattern --size 32M --order random --seconds 600; true");
    let stubborn = Running::start(&mut shared.wrap(&stubborn))?;
    let (run, private) = thrasher("--give-up-at 50% --quiet")?;
    finish(private)?.assert_code(123).assert_says("giving up");
    assert!(
        run.report()?
            .failure
            .is_some_and(|cause| cause.contains("--give-up-at"))
    );
    stubborn
        .wait(LIMIT)?
        .assert_code(123)
        .assert_says("ended by SIGKILL");
    pool.await_empty()?;
    assert!(!wait_until(Duration::from_secs(1), || healthy.has_ended()));
    healthy
        .wait(LIMIT)?
        .assert_success()
        .assert_says("stalling 0%");
    Ok(())
}
