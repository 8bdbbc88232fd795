//! What a run says of how its job ended, what it needed and what more memory would buy.

use hybridswap_tests::Running;

use crate::support::*;
use crate::{run_script, script};

#[track_caller]
fn assert_about(bytes: u64, mebibytes: u64) {
    let range = mebibytes * MIB * 9 / 10..mebibytes * MIB * 11 / 10 + 8 * MIB;
    assert!(
        range.contains(&bytes),
        "{} MiB for {mebibytes}",
        bytes / MIB
    );
}

#[test]
fn the_need_and_the_largest_processes_outlive_them() -> Outcome {
    let run = Run::new("--memory 16M")?;
    let steps = script("pattern --size 32M; pattern --size 64M --seed 7; exit 3");
    let finished = finish(run.wrap(&steps))?;
    finished.assert_code(3).assert_says("exited with status 3");
    finished.assert_says("MiB: pattern --size 64M --seed 7\n");
    let stats = run.report()?;
    assert_eq!((stats.exit_code, stats.signal), (Some(3), None));
    assert_about(stats.needed_bytes, 64);
    assert!(
        (40 * MIB..66 * MIB).contains(&stats.peak_swap_bytes),
        "{stats:#?}"
    );
    assert_eq!(
        stats.largest_processes[1].arguments,
        ["pattern", "--size", "32M"]
    );
    assert_about(stats.largest_processes[1].needed_bytes, 32);
    Ok(())
}

#[test]
fn a_signal_is_named() -> Outcome {
    let finished = run_script("hybridswap run --report /dev/stdout sh -c 'kill -SEGV $$' 2>&1")?;
    finished.assert_code(128 + 11);
    assert!(finished.stdout.contains("ended by SIGSEGV"), "{finished}");
    Ok(())
}

#[test]
fn a_job_that_fits_counts_what_its_forks_share_once() -> Outcome {
    let pool = Served::start("--memory 2G")?;
    let forks =
        "python3 -c 'import os; kept = b\"x\" * (100 << 20); os.fork(); os.fork(); input()'";
    let job = Running::start(&mut pool.wrap(&script(forks)))?;
    let stats = pool.await_status("all four were seen", |stats| {
        let large = stats.largest_processes.iter();
        large.filter(|own| own.needed_bytes >= 100 * MIB).count() == 4
    })?;
    assert_about(stats.needed_bytes, 105);
    assert_eq!((stats.peak_swap_bytes, stats.forecast), (0, None));
    job.wait(LIMIT).map(drop).map_err(Into::into)
}

#[test]
fn a_job_in_a_shared_pool_has_only_its_own_needs() -> Outcome {
    let pool = Served::start("--memory 16M")?;
    pool.job()?.succeed(&pattern("--size 64M"))?;
    let (_, stats) = pool.job()?.succeed(&pattern("--size 32M"))?;
    assert_about(stats.needed_bytes, 32);
    assert_eq!(stats.largest_processes.len(), 1, "{stats:#?}");
    assert_eq!(stats.forecast, None);
    pool.stop().map(drop)
}

/// How near it comes depends on a steady machine, so `hybridswap-bench needs` measures that.
#[test]
fn the_forecast_passes_through_the_run_and_falls_until_all_fits() -> Outcome {
    let run = Run::new("--memory 16M")?;
    let (finished, stats) = run.succeed(&pattern("--size 48M --order random --passes 2"))?;
    finished.assert_says("and little less beyond");
    let forecast = stats.forecast.expect("it has swapped");
    let [less, real, half, all] =
        [8, 16, 32, 50].map(|size| forecast.seconds_in(size * MIB).expect("it is covered"));
    assert!(
        (real / stats.elapsed_seconds - 1.0).abs() < 0.05,
        "{forecast:#?}"
    );
    assert!(less > real && real > half && half > all, "{forecast:#?}");
    assert!(forecast.enough_bytes <= 50 * MIB, "{forecast:#?}");
    Ok(())
}
