//! `hybridswap compare`, as a user runs it.

use std::fs;
use std::process::Command;
use std::time::Duration;

use hybridswap_tests::{Finished, Running, built, scratch};
use serde_json::Value;

const TWO_POLICIES: &str = "hybridswap compare --memory 16M --policies ssd-only,hybrid";

/// Runs a shell line in an empty folder, with the built commands on its path. Its standard input
/// stays open and silent.
fn shell(line: &str) -> Finished {
    let folder = scratch().unwrap();
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("PATH=${{0%/*}}:$PATH; {line}")])
        .arg(built("hybridswap"));
    let running = Running::start(command.current_dir(&folder)).unwrap();
    hybridswap_tests::wait_until(Duration::from_secs(60), || running.has_ended());
    running.wait(Duration::ZERO).unwrap()
}

fn runs(finished: &Finished) -> Vec<Value> {
    let comparison: Value = serde_json::from_str(&finished.stdout).unwrap();
    comparison["runs"].as_array().unwrap().clone()
}

#[test]
fn every_policy_pages_the_command() {
    let finished =
        shell("hybridswap compare --memory 8M --emulate nvme --json -- pattern --size 16M");
    let runs = runs(finished.assert_success());
    let written = |policy: &str, tier: &str| {
        let run = runs.iter().find(|run| run["policy"] == policy).unwrap();
        assert_eq!(run["emulated"], true);
        run[tier]["bytes_written"].as_u64().unwrap() >> 20
    };
    assert!(written("ssd-only", "ssd") >= 8 && written("ssd-only", "disk") == 0);
    assert!(written("disk-only", "disk") >= 8 && written("disk-only", "ssd") == 0);
    assert!(written("raid", "ssd") > 0 && written("raid", "disk") > 0);
    assert!(written("hybrid", "ssd") + written("hybrid", "disk") >= 8);
}

#[test]
fn the_page_draws_ssd_writes_against_time_as_the_allowance_widens() {
    let line = format!("{TWO_POLICIES} --emulate nvme --allowances 100%,0 --html page");
    let finished = shell(&format!("{line} -- pattern --size 24M && cat page"));
    finished.assert_success();
    for part in [
        "\nhybrid 0% ",
        ">hybrid 100%</text>",
        "SSD writes against time",
    ] {
        assert!(finished.stdout.contains(part), "no {part:?} in {finished}");
    }
    shell(&format!("{TWO_POLICIES} --allowances 10% -- true"))
        .assert_code(125)
        .assert_says("needs a disk");
    shell(&format!("{TWO_POLICIES} --allowances 10 -- true"))
        .assert_code(125)
        .assert_says("such as 10%");
}

#[test]
fn several_budgets_are_measured_beside_a_native_run() {
    let line = "hybridswap compare --memory 64M,8M,16M";
    let finished = shell(&format!("{line} --json -- pattern --size 24M"));
    let runs = runs(finished.assert_success());
    let figures = |key: &str| -> Vec<_> { runs.iter().map(|run| run[key].as_u64()).collect() };
    assert_eq!(
        figures("budget_bytes"),
        [8, 16, 64].map(|size| Some(size << 20))
    );
    assert!(
        figures("evicted_bytes").is_sorted_by(|a, b| a > b),
        "{finished}"
    );
    assert!(finished.stdout.contains("native_runs"), "{finished}");

    let finished = shell(&format!(
        "{line} --html page -- sh -c 'echo $HYBRIDSWAP_JOIN'; cat page"
    ));
    finished.assert_success().assert_says("under native");
    for part in [
        "\n16.0 MiB ",
        "\nnative ",
        "time against budget",
        "<polyline",
    ] {
        assert!(
            finished.stdout.contains(part),
            "{part:?} is not in {finished}"
        );
    }
}

#[test]
fn every_run_gets_the_same_input() {
    for (line, bytes) in [
        (
            format!("seq 100000 | {TWO_POLICIES} --json -- cat"),
            588_895,
        ),
        (format!("seq 9 >in; {TWO_POLICIES} --json -- cat <in"), 18),
        (
            format!("yes | {TWO_POLICIES} --json -- head -c 300000"),
            300_000,
        ),
    ] {
        let runs = runs(shell(&line).assert_success());
        assert_eq!(runs[0]["output"]["bytes"], bytes, "{line}");
        assert_eq!(runs[0]["output"], runs[1]["output"], "{line}");
    }
}

#[test]
fn differing_outputs_and_statuses_are_warned_of() {
    let same = shell(&format!("{TWO_POLICIES} -- echo same"));
    same.assert_success().assert_says("no run swapped");
    assert!(!same.stderr.contains("differ"), "{same}");
    assert!(
        same.stdout.contains("\nssd-only ") && same.stdout.contains("\nhybrid "),
        "{same}"
    );

    let second_differs = "sh -c 'if [ -e ran ]; then echo again; exit 4; fi; : >ran'";
    shell(&format!("{TWO_POLICIES} -- {second_differs}"))
        .assert_code(4)
        .assert_says("outputs differ")
        .assert_says("0 under ssd-only; 4 under hybrid");
}

#[test]
fn the_page_shows_a_hostile_command_as_text() {
    let folder = scratch().unwrap();
    let file = folder.path().join("page.html");
    shell(&format!(
        "{TWO_POLICIES} --html {} -- echo '<script>alert(1)</script>'",
        file.display()
    ))
    .assert_success();
    let page = fs::read_to_string(file).unwrap();
    assert!(
        page.contains("&lt;script&gt;alert(1)") && !page.contains("<script"),
        "{page}"
    );
    assert!(page.contains("<svg"), "{page}");
}

#[test]
fn what_cannot_work_is_refused_before_the_command_runs() {
    for (options, status, cause) in [
        ("--html missing/page.html --", 125, "--html"),
        ("--policies raid --", 125, "needs a disk"),
        ("--policies fastest --", 125, "ssd-only"),
        ("--memory 16M,1K --", 125, "too small"),
        ("--repeats 0 --", 125, "--repeats"),
        ("--ssd /no/such/folder --", 125, "/no/such/folder"),
        ("-- no-such-program", 127, "not found"),
    ] {
        let finished = shell(&format!(
            "hybridswap compare --memory 16M {options} sh -c 'echo STARTED >&2'"
        ));
        finished.assert_code(status).assert_says(cause);
        assert!(
            !finished.stderr.contains("STARTED") && !finished.stderr.contains("run 2"),
            "{finished}"
        );
    }
}
