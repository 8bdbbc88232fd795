//! An agent is a process of its own, which begins and ends with its program.

use std::os::unix::fs::symlink;

use hybridswap_tests::{Need, Running, built, lacks, process, scratch, wait_until, wrap};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

fn living_agents(run: &Running) -> Vec<Pid> {
    let mut all = process::descendants(run.pid());
    all.retain(|&pid| process::is_agent(pid) && process::is_alive(pid));
    all
}

fn shell(script: &str) -> std::process::Command {
    let mut shell = command("sh", "-c");
    shell.arg(script).arg(built("cases"));
    shell
}

#[test]
fn a_program_whose_agent_is_killed_is_stopped_with_the_cause() -> Outcome {
    let run = Run::new("--memory 8M")?;
    let running = start_paused(run.wrap(&pattern("--size 32M --pause")))?;
    kill(living_agents(&running)[0], Signal::SIGKILL)?;
    assert!(wait_until(SOON, || running.has_ended()));
    let finished = running.wait(SOON)?;
    assert_stopped(&finished);
    finished.assert_says("its agent was killed");
    Ok(())
}

/// Otherwise it would keep the old program's memory.
#[test]
fn an_agent_ends_when_its_program_executes_another() -> Outcome {
    for (variables, agents) in [("", 1), ("-u LD_PRELOAD HYBRIDSWAP_JOIN=", 0)] {
        let script = format!("exec env {variables} env sh -c 'echo begun >&2; exec cat'");
        let running = start_until(Run::new("--memory 8M")?.wrap(&shell(&script)), "begun")?;
        assert!(wait_until(SOON, || living_agents(&running).len() == agents));
        running.wait(LIMIT)?.assert_success();
    }
    Ok(())
}

#[test]
fn a_program_enters_namespaces_and_is_still_paged() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    for namespaces in [
        "--user --map-root-user --mount",
        "--pid --fork --mount-proc",
    ] {
        let script = format!(r#"exec unshare {namespaces} "$0" fork_both_write"#);
        let (finished, _) = Run::new("--memory 8M")?.succeed(&shell(&script))?;
        assert!(!finished.stderr.contains("warning"), "{finished}");
    }
    Ok(())
}

/// As in Docker, where root may not look into another user's processes.
#[test]
fn a_program_of_another_user_is_paged_without_the_right_to_trace_it() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    // Only a scan finds these two kinds of memory.
    let script = r#"cd "${0%/*}"; for case in large_bss mmap_inline; do
        setpriv --reuid 65534 --regid 65534 --clear-groups ./cases $case || exit; done"#;
    let run = Run::new("--memory 8M")?;
    let launcher: [&dyn AsRef<_>; 2] = [&"setpriv", &"--bounding-set=-sys_ptrace"];
    finish(wrap(&launcher, &run.wrap(&shell(script))))?.assert_success();
    Ok(())
}

#[test]
fn a_child_that_may_have_no_descriptor_is_told_the_true_cause() -> Outcome {
    let run = Run::new("--memory 8M")?;
    let mut paged = run.wrap(&shell("ulimit -n 0; (true); true"));
    // That right lets the agent raise its own limit.
    if nix::unistd::geteuid().is_root() {
        paged = wrap(&[&"setpriv", &"--bounding-set=-sys_resource"], &paged);
    }
    finish(paged)?
        .assert_success()
        .assert_says("no descriptor is left");
    Ok(())
}

#[test]
fn a_name_in_a_warning_stays_on_its_line() -> Outcome {
    let folder = scratch()?;
    let odd = folder.path().join("two\nlines");
    symlink("/sbin/ldconfig", &odd)?;
    // The pool cannot trace a static program that has a debugger.
    let mut program = command("strace", "-f -o /dev/null");
    program.arg(&odd).arg("--version");
    let (finished, _) = Run::new("--memory 8M")?.succeed(&program)?;
    finished.assert_says("two?lines runs unpaged");
    Ok(())
}
