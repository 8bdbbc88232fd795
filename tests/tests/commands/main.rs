//! The built commands as their users meet them: arguments, statuses, signals, sockets and output.

mod access;
mod bad_input;
mod control_socket;
mod doctor;
mod metrics;
mod mixed_runners;
mod needs;
mod notices;
mod passing_through;
mod qosctl;
mod replay;
mod serve;
#[allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "shared with the paging tests"
)]
#[path = "../paging/support/mod.rs"]
mod support;
mod terminal;
mod unpageable;

use std::env;
use std::ffi::OsString;
use std::process::Command;

use hybridswap_tests::{Finished, binary_folder, scratch};

use support::{Outcome, finish};

/// A `PATH` with the built commands first.
fn path() -> OsString {
    let rest = env::var_os("PATH").unwrap_or_default();
    OsString::from_iter([binary_folder().into(), ":".into(), rest])
}

/// A shell script that has the built commands on its `PATH`.
fn script(text: &str) -> Command {
    let mut shell = Command::new("bash");
    shell.args(["-c", text]).env("PATH", path());
    shell
}

/// Runs a script in an empty folder.
fn run_script(text: &str) -> Outcome<Finished> {
    let folder = scratch()?;
    let mut shell = script(text);
    shell.current_dir(&folder);
    finish(shell)
}

/// The standard output of a script that must succeed.
#[track_caller]
fn output_of(text: &str) -> Outcome<String> {
    Ok(run_script(text)?.assert_success().stdout.clone())
}

/// A program that joins a pool, says `ready` on standard error, and ends with its standard input.
fn idler() -> Command {
    script("echo ready >&2; read -r; true")
}
