//! One run of the command, through `hybridswap run` or natively.

use std::env;
use std::ffi::OsString;
use std::io::{self, BufReader, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::process::{self, Child, Command, Stdio};
use std::time::Instant;

use hybridswap_core::stats::Stats;
use hybridswap_linux::launch;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use twox_hash::XxHash3_128;

use super::comparison::{NATIVE, Output, Run};
use super::input::Input;
use crate::commands::run::shell_status;

/// How often to look whether a command has ended although its output is still open.
const LOOK_MILLISECONDS: u8 = 50;
/// The most that a pipe holds, unless root has enlarged it further.
const PIPE_BYTES: usize = 1 << 20;

pub enum Trial {
    Ran(Box<Run>),
    /// `run` has no statistics to give, and has said why.
    Refused {
        status: u8,
    },
}

pub fn run(arguments: &[OsString], input: &Input) -> io::Result<Trial> {
    // The file has no name, so that no signal can leave it behind.
    let report = tempfile::tempfile()?;
    let report_option = format!("--report=/proc/{}/fd/{}", process::id(), report.as_raw_fd());
    let mut command = Command::new(env::current_exe()?);
    command
        .args(["run", "--quiet", &report_option])
        // A run without a pool would pass for one with.
        .env_remove("HYBRIDSWAP_BEST_EFFORT")
        .args(arguments);
    let run = measure(command, input)?;
    Ok(
        match serde_json::from_reader::<_, Stats>(BufReader::new(report)) {
            Ok(stats) => Trial::Ran(Box::new(Run { stats, ..run })),
            Err(_) if run.status != 0 => Trial::Refused { status: run.status },
            Err(error) => return Err(error.into()),
        },
    )
}

/// Its statistics are empty, but for [`NATIVE`] as its policy.
pub fn run_natively(words: &[OsString], input: &Input) -> io::Result<Run> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    let mut run = measure(command, input)?;
    NATIVE.clone_into(&mut run.stats.policy);
    Ok(run)
}

fn measure(mut command: Command, input: &Input) -> io::Result<Run> {
    command.stdin(input.for_next_run()?).stdout(Stdio::piped());
    launch::keep_exit_statuses()?;
    launch::stand_in_for(&mut command);

    let start = Instant::now();
    let mut child = command.spawn()?;
    let output = digest_output(&mut child)?;
    let status = shell_status(child.wait()?);
    Ok(Run {
        seconds: start.elapsed().as_secs_f64(),
        status,
        output,
        ..Run::default()
    })
}

/// Reads until the child has ended. A daemon that it leaves behind may never close the pipe.
fn digest_output(child: &mut Child) -> io::Result<Output> {
    let mut pipe = child.stdout.take().expect("the output is piped");
    let mut buffer = vec![0; PIPE_BYTES];
    let (mut hash, mut bytes) = (XxHash3_128::new(), 0);
    let mut has_ended = false;
    while !has_ended {
        // Asked first, so that the read below takes all that it wrote.
        has_ended = child.try_wait()?.is_some();
        let patience = if has_ended { 0 } else { LOOK_MILLISECONDS };
        match poll(
            &mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)],
            patience,
        ) {
            Ok(0) | Err(Errno::EINTR) => continue,
            polled => polled?,
        };
        let count = pipe.read(&mut buffer)?;
        hash.write(&buffer[..count]);
        bytes += count as u64;
        has_ended |= count == 0;
    }
    Ok(Output {
        bytes,
        digest: format!("{:032x}", hash.finish_128()),
    })
}
