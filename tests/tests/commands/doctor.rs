//! `doctor` exits 0 only where `run` works, and otherwise gives the cure.

use hybridswap_tests::user::{DeviceAccess, USERS_GROUP, User};
use hybridswap_tests::{Finished, Need, lacks};

use crate::run_script;
use crate::support::*;

#[track_caller]
fn assert_reports(finished: &Finished, status: i32, findings: &[&str]) {
    finished.assert_code(status);
    for finding in findings {
        assert!(
            finished.stdout.contains(finding),
            "no {finding:?}: {finished}"
        );
    }
}

#[test]
fn a_sound_machine_passes() -> Outcome {
    let finished = run_script("hybridswap doctor --ssd . --disk .:64M && ls")?;
    assert_reports(&finished, 0, &["ok    SSD", "ok    disk", "ok    paging"]);
    assert!(finished.stdout.ends_with("will work.\n"), "{finished}");
    Ok(())
}

#[test]
fn every_failure_is_listed_with_its_cure() -> Outcome {
    let finished = run_script("hybridswap doctor --ssd /dev/shm --memory 1M")?;
    assert_reports(&finished, 1, &["tmpfs", "folder on a disk", "--memory 4M"]);
    Ok(())
}

#[test]
fn a_lack_of_io_uring_is_no_failure() -> Outcome {
    let finished = run_script("without-io-uring hybridswap doctor")?;
    assert_reports(&finished, 0, &["note  io_uring", "threads"]);
    Ok(())
}

#[test]
fn both_cures_for_a_lack_of_rights_work() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let doctor = |access, options: &str| {
        let user = User::new(USERS_GROUP, access)?;
        finish(user.wrap(&command(
            user.built("hybridswap"),
            &format!("doctor {options}"),
        )))
    };
    let open_to_all = std::fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd")?;
    if open_to_all.trim() == "0" {
        let cures = ["/dev/userfaultfd", "hybridswap serve"];
        assert_reports(&doctor(DeviceAccess::Denied, "")?, 1, &cures);
    }
    assert_reports(&doctor(DeviceAccess::Granted, "")?, 0, &["ok    paging"]);
    let pool = Served::start("--memory 8M --group users")?;
    let joined = doctor(DeviceAccess::Denied, &format!("--pool {}", pool.name))?;
    assert_reports(&joined, 0, &["ok    pool", "ok    paging"]);
    Ok(())
}

#[test]
fn a_call_that_a_filter_refuses_is_named() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let (needed, helpful) = (nix::libc::SYS_memfd_create, nix::libc::SYS_fallocate);
    for rule in ["--refuse", "--kill-for"] {
        let finished = run_script(&format!(
            "in-container {rule} {needed} docker hybridswap doctor"
        ))?;
        assert_reports(
            &finished,
            1,
            &["FAIL  calls     memfd_create", "seccomp profile"],
        );
    }
    let finished = run_script(&format!(
        "in-container --refuse {helpful} docker hybridswap doctor"
    ))?;
    assert_reports(&finished, 0, &["note  calls     fallocate"]);
    Ok(())
}

#[test]
fn a_limit_on_file_size_is_noted() -> Outcome {
    let finished = run_script("ulimit -f 65536; hybridswap doctor")?;
    assert_reports(&finished, 0, &["note  swap      ulimit -f"]);
    Ok(())
}
