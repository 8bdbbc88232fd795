//! Users other than root, containers without io_uring, and kernels that cannot move pages.

use std::ops::Range;
use std::process::Command;

use hybridswap_tests::user::{DeviceAccess, NO_GROUP, USERS_GROUP, User};
use hybridswap_tests::{Need, built, lacks, process, wrap};

use crate::cases::PROCESS_CASES;
use crate::support::*;

/// `hybridswap run OPTIONS -- cases NAME`, as `user`.
fn case_as(user: &User, options: &str, name: &str) -> Command {
    let mut run = command(user.built("hybridswap"), &format!("run {options} --"));
    run.arg(user.built("cases")).arg(name);
    user.wrap(&run)
}

#[test]
fn a_user_with_access_to_the_device() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Granted)?;
    for name in PROCESS_CASES {
        finish(case_as(&user, "--memory 8M", name))?.assert_success();
    }
    Ok(())
}

/// Only a privileged pager hears of a fork that no function of the C library made.
#[test]
fn a_child_that_the_pager_cannot_follow_crashes_and_reads_no_zeros() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Granted)?;
    let finished = finish(case_as(&user, "--memory 8M", "fork_inline"))?;
    finished.assert_code(1).assert_says("SIGSEGV");
    assert!(!finished.stderr.contains("wrong bytes"), "{finished}");
    Ok(())
}

#[test]
fn a_user_whose_pool_is_served_by_root() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let pool = Served::start("--memory 8M --group users")?;
    let user = User::new(USERS_GROUP, DeviceAccess::Denied)?;
    for name in PROCESS_CASES.iter().chain(&["fork_inline"]) {
        finish(case_as(&user, &format!("--pool {}", pool.name), name))?.assert_success();
    }
    assert_paged(&pool.await_empty()?, 16 * MIB);
    pool.stop().map(drop)
}

#[test]
fn a_user_without_the_right_is_told_the_cure() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Denied)?;
    let finished = finish(case_as(&user, "--memory 8M", "own_mmap"))?;
    let open_to_all = std::fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd")?;
    if open_to_all.trim() == "1" {
        finished.assert_success();
    } else {
        finished
            .assert_code(OWN_FAILURE)
            .assert_says("/dev/userfaultfd");
    }
    Ok(())
}

#[test]
fn threads_do_the_io_where_io_uring_is_forbidden() -> Outcome {
    let run = Run::new("--memory 8M --emulate nvme")?;
    let program = pattern("--size 32M --passes 2 --order shuffle --pause");
    let running = start_paused(wrap(&[&built("without-io-uring")], &run.wrap(&program)))?;
    for pid in process::descendants(running.pid()) {
        for (_, target) in process::descriptors(pid) {
            assert!(!target.to_string_lossy().contains("io_uring"));
        }
    }
    running.wait(LIMIT)?.assert_success();
    assert_paged(&run.report()?, 40 * MIB);
    Ok(())
}

#[test]
fn a_pager_that_runs_out_of_descriptors_says_so() -> Outcome {
    runs_out_of_descriptors(48..49)
}

/// A process takes eight of the pager's descriptors, so these limits end at each of them in turn.
#[test]
#[ignore = "make test-long runs it"]
fn it_says_so_whichever_descriptor_is_missing() -> Outcome {
    runs_out_of_descriptors(49..57)
}

fn runs_out_of_descriptors(limits: Range<u32>) -> Outcome {
    let mut shell = command("sh", "-c");
    shell.arg(r#"for _ in $(seq 20); do "$0" fork_while_threads_run & done; wait"#);
    shell.arg(built("cases"));
    for limit in limits {
        let run = Run::new("--memory 32M")?;
        let limit = format!("--nofile={limit}");
        let finished = finish(wrap(&[&"prlimit", &limit], &run.wrap(&shell)))?;
        finished.assert_says("ulimit -Hn");
        assert!(!finished.stderr.contains("wrong bytes"), "{finished}");
    }
    Ok(())
}

/// `tests/old-kernel` tries the same on a kernel that has nothing else.
#[test]
fn eviction_by_copy() -> Outcome {
    let run = Run::new("--memory 8M --evict-by-copy")?;
    for name in [
        "zero_and_unchanged_pages",
        "many_threads_on_one_page",
        "fork_both_write",
        "mremap_moves",
        "protect_then_page_out",
        "madv_dontneed",
    ] {
        run.succeed(&case(name))?;
    }
    let (_, stats) = run.succeed(&pattern("--size 24M --order random --threads 4 --passes 3"))?;
    assert_paged(&stats, 16 * MIB);
    Ok(())
}
