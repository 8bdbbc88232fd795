//! Runs a command with io_uring forbidden by seccomp, as container runtimes do.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use hybridswap_workloads::seccomp::Filter;

fn main() -> ExitCode {
    let mut arguments = env::args_os().skip(1);
    let Some(program) = arguments.next() else {
        eprintln!("usage: without-io-uring COMMAND...");
        return ExitCode::from(2);
    };
    Filter::default()
        .refuse(&[libc::SYS_io_uring_setup], libc::EPERM)
        .install();
    eprintln!(
        "without-io-uring: {}",
        Command::new(program).args(arguments).exec()
    );
    ExitCode::from(127)
}
