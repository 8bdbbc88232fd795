//! Pools and workloads, as the tests start them.

mod programs;
mod run;
mod serve;

use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use hybridswap_protocol::stats::Stats;
use hybridswap_tests::{Finished, Running, built, wait_until};

pub use programs::{build_baskets, go, shelves, traced, traced_case};
pub use run::{Run, preloaded};
pub use serve::Served;

pub const MIB: u64 = 1 << 20;
/// For work that takes seconds. It is there to end a hang, not to judge speed.
pub const LIMIT: Duration = Duration::from_secs(120);
/// For what must happen "within seconds".
pub const SOON: Duration = Duration::from_secs(10);
/// The status with which `hybridswap` reports a failure of its own.
pub const OWN_FAILURE: i32 = 125;

pub type Outcome<T = ()> = Result<T, Failure>;

/// Any error, which the test runner prints as text and not as a quoted string.
pub struct Failure(String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Makes a test of each name, which calls `$check` with that name.
macro_rules! test_each {
    ($check:path: $($(#[$attribute:meta])* $name:ident),* $(,)?) => {
        $(
            #[test]
            $(#[$attribute])*
            fn $name() -> $crate::support::Outcome {
                $check(stringify!($name))
            }
        )*
    };
}
pub(crate) use test_each;

/// `program` with the words of `arguments`.
pub fn command(program: impl AsRef<Path>, arguments: &str) -> Command {
    let mut command = Command::new(program.as_ref());
    command.args(arguments.split_whitespace());
    command
}

pub fn pattern(arguments: &str) -> Command {
    command(built("pattern"), arguments)
}

pub fn case(name: &str) -> Command {
    command(built("cases"), name)
}

/// `PATH:SIZE`, for `--ssd` and `--disk`.
pub fn sized(path: &Path, size: &str) -> OsString {
    OsString::from_iter([path.as_os_str(), ":".as_ref(), size.as_ref()])
}

pub fn finish(mut command: Command) -> Outcome<Finished> {
    Ok(Running::start(&mut command)?.wait(LIMIT)?)
}

/// Starts a command and waits until it has said `words` on standard error.
pub fn start_until(mut command: Command, words: &str) -> Outcome<Running> {
    let running = Running::start(&mut command)?;
    wait_until(LIMIT, || {
        running.has_ended() || running.stderr().contains(words)
    });
    let said = running.stderr();
    assert!(said.contains(words), "{command:?} said only:\n{said}");
    Ok(running)
}

/// Starts a command that runs `pattern --pause`, and waits until its memory is filled.
pub fn start_paused(command: Command) -> Outcome<Running> {
    start_until(command, "filled")
}

pub fn bytes_written(stats: &Stats) -> u64 {
    stats.counters.ssd.bytes_written + stats.counters.disk.bytes_written
}

pub fn bytes_read(stats: &Stats) -> u64 {
    stats.counters.ssd.bytes_read + stats.counters.disk.bytes_read
}

/// At least `bytes` went to the devices, and as many came back.
#[track_caller]
pub fn assert_paged(stats: &Stats, bytes: u64) {
    assert!(
        bytes_written(stats) >= bytes && bytes_read(stats) >= bytes,
        "less than {bytes} bytes were paged: {stats:#?}"
    );
}

#[track_caller]
pub fn assert_within_budget(stats: &Stats) {
    assert!(
        stats.peak_resident_bytes <= stats.budget_bytes,
        "the budget was passed: {stats:#?}"
    );
}

/// The pool stopped the program before it could see a wrong byte, or finish.
#[track_caller]
pub fn assert_stopped(finished: &Finished) {
    finished.assert_code(OWN_FAILURE);
    assert!(!finished.stderr.contains("wrong bytes"), "{finished}");
    assert!(finished.stdout.is_empty(), "{finished}");
}
