//! Sanitizers, debuggers and valgrind.

use std::path::Path;
use std::process::Command;

use hybridswap_tests::{Finished, run_tool, scratch};

use crate::support::*;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/paging/plain.c");
const BOTH_PAGED: [&str; 2] = ["the thread was paged", "the child was paged"];

/// Builds `plain.c` with `flags`, and runs the command that `start` makes of it.
fn run_plain(flags: &str, start: impl FnOnce(&Path) -> Command) -> Outcome<Finished> {
    let folder = scratch()?;
    let program = folder.path().join("plain");
    run_tool(
        command(
            "cc",
            &format!("-O1 -Wall -Wextra -Werror -pthread {flags} -o"),
        )
        .arg(&program)
        .arg(SOURCE),
    )?;
    Ok(Run::new("--memory 8M")?.succeed(&start(&program))?.0)
}

#[track_caller]
fn assert_prints(finished: &Finished, lines: &[&str]) {
    let stdout = String::from_utf8_lossy(finished.stdout.as_ref());
    assert!(lines.iter().all(|line| stdout.contains(line)), "{finished}");
}

fn is_paged_under_sanitizer(kind: &str) -> Outcome {
    let finished = run_plain(&format!("-fsanitize={kind}"), |program| {
        Command::new(program)
    })?;
    assert_prints(&finished, &BOTH_PAGED);
    Ok(())
}

test_each!(is_paged_under_sanitizer: leak, address);

/// The breakpoint is in place before the shim starts, and is taken out when it has been hit.
#[test]
fn a_breakpoint_on_a_hooked_function_is_hit_and_does_no_harm() -> Outcome {
    let finished = run_plain("", |program| {
        let mut gdb = command("gdb", "-nx -q -batch");
        for order in [
            "set breakpoint pending on",
            "break madvise",
            "run",
            "delete",
            "continue",
        ] {
            gdb.args(["-ex", order]);
        }
        gdb.arg(program);
        gdb
    })?;
    assert_prints(&finished, &["hit Breakpoint 1", "exited normally"]);
    assert_prints(&finished, &BOTH_PAGED);
    Ok(())
}

#[test]
fn a_program_under_valgrind_runs_unpaged_and_is_told_so() -> Outcome {
    let finished = run_plain("", |program| {
        let mut valgrind = command("valgrind", "-q --tool=none");
        valgrind.arg(program);
        valgrind
    })?;
    assert_prints(
        &finished,
        &["the thread was left alone", "the child was left alone"],
    );
    finished.assert_says("runs unpaged, since valgrind");
    Ok(())
}
