//! Programs that the loader does not put the shim into: static ones, and those of Go and musl.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use hybridswap_tests::user::{DeviceAccess, NO_GROUP, User};
use hybridswap_tests::{
    Cgroup, Finished, Need, Running, built, lacks, process, run_tool, scratch, wait_until, wrap,
};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::cases::{PROCESS_CASES, TESTED};
use crate::support::*;

const SMALL: &str = "24 2";

#[track_caller]
fn assert_quiet(finished: &Finished) {
    assert!(!finished.stderr.contains("warning"), "{finished}");
}

fn gives_native_output(kind: &str) -> Outcome {
    let folder = scratch()?;
    let mut program = command(shelves(kind, folder.path())?, SMALL);
    let (finished, stats) = Run::new("--memory 8M")?.succeed(&program)?;
    assert_eq!(finished.stdout.trim(), run_tool(&mut program)?);
    assert_paged(&stats, 12 * MIB);
    assert_quiet(&finished);
    Ok(())
}

test_each!(gives_native_output: static_pie, dynamic_musl, static_musl);

/// Each link of the chain is of another kind than the one before.
#[test]
fn descendants_are_paged_whatever_starts_them() -> Outcome {
    let folder = scratch()?;
    let script = folder.path().join("script");
    let lines = "#!/bin/busybox sh\n/bin/sh -c './dynamic_musl 16 1' && env -i ./dynamic 16 1\n";
    fs::write(folder.path().join("text"), lines)?;
    run_tool(command("install", "text script").current_dir(folder.path()))?;
    assert!(script.metadata()?.permissions().mode() & 0o100 != 0);
    shelves("dynamic_musl", folder.path())?;
    let native = run_tool(&mut command(shelves("dynamic", folder.path())?, "16 1"))?;
    let mut shell = command("sh", "-c");
    shell.arg("./script; exit $?").current_dir(folder.path());
    let (finished, stats) = Run::new("--memory 8M")?.succeed(&shell)?;
    assert_eq!(finished.stdout, format!("{native}\n{native}\n"));
    assert!(stats.counters.evicted_bytes >= 24 * MIB, "{stats:#?}");
    assert_quiet(&finished);
    Ok(())
}

/// In a cgroup that allows half of the anonymous memory that it takes natively.
fn runs_in_half_its_peak(program: impl Fn() -> Command) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let cgroup = Cgroup::unlimited()?;
    let (running, mut peak) = (Running::start(&mut cgroup.wrap(&program()))?, 0);
    wait_until(3 * LIMIT, || {
        peak = peak.max(cgroup.anonymous_bytes().unwrap_or_default());
        running.has_ended()
    });
    let native = running.wait(SOON)?;
    native.assert_success();
    let (run, cgroup) = (Run::new("")?, Cgroup::new(peak / 2)?);
    let paged = Running::start(&mut cgroup.wrap(&run.wrap(&program())))?.wait(10 * LIMIT)?;
    assert_eq!(cgroup.oom_kills()?, 0, "{paged}");
    assert_quiet(paged.assert_success());
    assert!(
        !native.stdout.is_empty() && paged.stdout == native.stdout,
        "{paged}"
    );
    assert!(run.report()?.counters.evicted_bytes >= peak / 4, "{paged}");
    let (peak, times) = (peak / MIB, [native.elapsed, paged.elapsed]);
    println!("{peak} MiB; natively and paged: {times:.1?}");
    Ok(())
}

fn shelves_run_in_half_their_peak(kind: &str) -> Outcome {
    let folder = scratch()?;
    let program = shelves(kind, folder.path())?;
    runs_in_half_its_peak(|| command(&program, "128 2"))
}

mod in_half_their_peak {
    use super::*;

    test_each!(shelves_run_in_half_their_peak:
        static_glibc,
        #[ignore = "make test-long runs it"] dynamic_musl,
    );

    #[test]
    #[ignore = "make test-long runs it"]
    fn goroutines_and_their_collector() -> Outcome {
        let folder = scratch()?;
        run_tool(&mut build_baskets(folder.path()))?;
        runs_in_half_its_peak(|| command(folder.path().join("baskets"), "250000"))
    }

    /// `go` uses glibc and starts static compilers with its own calls.
    #[test]
    #[ignore = "make test-long runs it"]
    fn go_build_of_a_large_package() -> Outcome {
        let folder = scratch()?;
        let build = go("build -a -o built net/http", folder.path());
        let script = r#"rm -rf cache; "$@" && cksum built"#;
        runs_in_half_its_peak(|| wrap(&[&"sh", &"-c", &script, &"sh"], &build))
    }
}

#[test]
fn go_builds_a_program_that_then_runs() -> Outcome {
    let folder = scratch()?;
    let run = Run::new("--memory 20M")?;
    let (finished, stats) = run.succeed(&build_baskets(folder.path()))?;
    assert_quiet(&finished);
    assert!(stats.counters.evicted_bytes >= 8 * MIB, "{stats:#?}");
    let mut baskets = command(folder.path().join("baskets"), "50000");
    let (finished, stats) = run.succeed(&baskets)?;
    assert_eq!(finished.stdout.trim(), run_tool(&mut baskets)?);
    assert!(stats.counters.evicted_bytes >= 8 * MIB, "{stats:#?}");
    Ok(())
}

fn cases_pass(names: &[&str]) -> Outcome {
    for name in names {
        let run = Run::new("--memory 8M")?;
        let finished = finish(run.wrap(&traced_case(name)))?;
        if finished.status.code() == Some(hybridswap_workloads::child::SKIPPED) {
            hybridswap_tests::skip(&finished.stderr);
            continue;
        }
        finished.assert_success();
        assert!(bytes_written(&run.report()?) >= 4 * MIB, "{finished}");
    }
    Ok(())
}

/// Each has a way of its own through the tracer.
#[test]
fn the_cases_that_depend_on_the_tracer_pass() -> Outcome {
    cases_pass(&[
        "fork_inline",
        "exec_without_environment",
        "user_supplied_stack",
        "robust_mutex",
        "futex_lock_pi",
        "adopts_orphans",
        "filter_kills_for_other_calls",
        "filter_kills_for_joining",
    ])
}

#[test]
#[ignore = "make test-long runs it"]
fn every_case_passes() -> Outcome {
    cases_pass(TESTED)
}

/// Such a pager gets no fork events.
fn pass_for_a_user(names: &[&str]) -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Granted)?;
    let (hybridswap, home) = (user.built("hybridswap"), user.home());
    let run = |inner: &Command| -> Outcome<Finished> {
        let launcher: [&dyn AsRef<_>; 6] =
            [&hybridswap, &"run", &"--memory=8M", &"--ssd", &home, &"--"];
        finish(user.wrap(&wrap(&launcher, inner)))
    };
    let mut program = command(shelves("static_glibc", &home)?, SMALL);
    let finished = run(&program)?;
    assert_quiet(finished.assert_success());
    assert_eq!(finished.stdout.trim(), run_tool(&mut program)?);
    for name in names {
        run(&traced(&command(user.built("cases"), name)))?.assert_success();
    }
    Ok(())
}

#[test]
fn a_user_without_privileges_pages_a_static_program_that_forks() -> Outcome {
    pass_for_a_user(&[])
}

#[test]
#[ignore = "make test-long runs it"]
fn the_process_cases_pass_for_a_user_without_privileges() -> Outcome {
    pass_for_a_user(PROCESS_CASES)
}

#[test]
fn a_static_program_is_paged_under_the_rules_of_a_container() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    // There root may not look into another user's processes.
    let script = r#"cd "${0%/*}"; busybox env -u LD_PRELOAD \
        /usr/bin/setpriv --reuid 65534 --regid 65534 --clear-groups ./cases fork_both_write"#;
    let mut shell = command("sh", "-c");
    let paged = Run::new("--memory 8M")?;
    let paged = paged.wrap(shell.arg(script).arg(built("cases")));
    let finished = finish(wrap(&[&built("in-container"), &"docker"], &paged))?;
    assert_quiet(finished.assert_success());
    Ok(())
}

fn state_of(pid: Pid) -> String {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status.lines().find(|line| line.starts_with("State"));
    line.unwrap_or_default().to_owned()
}

#[test]
fn signals_stop_continue_and_end_a_traced_program() -> Outcome {
    let mut shell = command("busybox", "sh -c");
    shell.arg("trap 'exit 7' USR1; echo $$ ready >&2; while :; do echo; usleep 1000; done");
    let run = Run::new("--memory 8M")?;
    let running = start_until(run.wrap(&shell), "ready")?;
    let said = running.stderr();
    let id = said
        .lines()
        .find_map(|line| line.strip_suffix(" ready")?.parse().ok());
    let program = Pid::from_raw(id.expect("it has said its id"));
    kill(program, Signal::SIGSTOP)?;
    assert!(wait_until(SOON, || state_of(program).contains("stop")));
    // One line may still have been on its way.
    let lines = running.stdout().len() + 1;
    let goes_on = || running.stdout().len() > lines;
    assert!(!wait_until(Duration::from_millis(200), goes_on));
    kill(program, Signal::SIGCONT)?;
    assert!(wait_until(SOON, goes_on));
    running.signal(Signal::SIGUSR1);
    running.wait(SOON)?.assert_code(7);
    Ok(())
}

#[test]
fn a_traced_program_ends_with_its_pager() -> Outcome {
    let run = Run::new("--memory 8M")?;
    let running = start_paused(run.wrap(&traced(&pattern("--size 32M --pause"))))?;
    let pager = process::descendants(running.pid())
        .into_iter()
        .find(|&pid| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "hybridswap\n")
        });
    kill(pager.expect("it still runs"), Signal::SIGKILL)?;
    assert!(wait_until(SOON, || running.has_ended()));
    let finished = running.wait(SOON)?;
    assert_stopped(&finished);
    finished.assert_says("died");
    Ok(())
}

/// It has the filter, so the pool must last for it too.
#[test]
fn a_descendant_that_leaves_the_pool_can_outlive_the_command() -> Outcome {
    let folder = scratch()?;
    let late = "sleep 2; env true && echo still here";
    let script = format!("env -u LD_PRELOAD HYBRIDSWAP_JOIN= /bin/sh -c '{late}' &");
    let mut shell = command("busybox", "sh -c");
    shell.arg(script).current_dir(folder.path());
    let run = Run::new("--memory 8M")?;
    let running = Running::start(&mut run.wrap(&shell))?;
    let is_here = wait_until(3 * SOON, || running.stdout() == "still here\n");
    assert!(is_here, "{}", running.stderr());
    Ok(())
}

#[test]
fn the_user_can_keep_the_tracer_out() -> Outcome {
    let run = Run::new("--memory 8M")?;
    let mut paged = run.wrap(&command("busybox", "grep TracerPid /proc/self/status"));
    paged.env("HYBRIDSWAP_TRACE", "0");
    let finished = finish(paged)?;
    finished.assert_says("statically linked and HYBRIDSWAP_TRACE is 0");
    assert_eq!(finished.stdout, "TracerPid:\t0\n");
    Ok(())
}
