//! A command that cannot outlive its time limit or its owner.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, fs, io, thread};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::process;

/// Polls `condition`, and says whether it came true within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        thread::sleep(
            (start.elapsed() / 100).clamp(Duration::from_millis(1), Duration::from_millis(20)),
        );
    }
    true
}

/// A command in a process group of its own. Its output goes to files, so that neither a full pipe
/// nor a daemon that keeps one open can block anybody.
pub struct Running {
    child: Child,
    description: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    start: Instant,
}

pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    pub elapsed: Duration,
    description: String,
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

impl Running {
    /// Standard input is a pipe that stays open until `close_stdin` or `wait`.
    pub fn start(command: &mut Command) -> io::Result<Self> {
        let description = format!("{command:?}");
        let file = || tempfile::Builder::new().append(true).tempfile();
        let (stdout, stderr) = (file()?, file()?);
        let start = Instant::now();
        let child = command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(stdout.as_file().try_clone()?)
            .stderr(stderr.as_file().try_clone()?)
            .spawn()
            .map_err(|error| io::Error::new(error.kind(), format!("{description}: {error}")))?;
        Ok(Self {
            child,
            description,
            stdout,
            stderr,
            start,
        })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("a child that has not been reaped takes signals");
    }

    pub fn stdout(&self) -> String {
        text_of(&self.stdout)
    }

    pub fn stdout_bytes(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap_or_default()
    }

    pub fn stderr(&self) -> String {
        text_of(&self.stderr)
    }

    /// Whether that is the file behind its standard error, which its descendants inherit.
    pub fn writes_errors_to(&self, path: &std::path::Path) -> bool {
        self.stderr.path() == path
    }

    pub fn close_stdin(&mut self) {
        self.child.stdin = None;
    }

    /// Leaves the child unreaped, so that its id cannot pass to a stranger before `drop` uses it.
    pub fn has_ended(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid()), flags) != Ok(WaitStatus::StillAlive)
    }

    /// Fails with `TimedOut` if the command has not ended after a further `limit`.
    pub fn wait(mut self, limit: Duration) -> io::Result<Finished> {
        self.close_stdin();
        if !wait_until(limit, || self.has_ended()) {
            let message = format!(
                "{} did not end within {limit:?}\n{}stdout:\n{}stderr:\n{}",
                self.description,
                process::describe_tree(self.pid()),
                self.stdout(),
                self.stderr(),
            );
            return Err(io::Error::new(io::ErrorKind::TimedOut, message));
        }
        let elapsed = self.start.elapsed();
        self.kill_all();
        Ok(Finished {
            status: self.child.wait()?,
            stdout: self.stdout(),
            stderr: self.stderr(),
            elapsed,
            description: std::mem::take(&mut self.description),
        })
    }

    /// Some of the processes may have ended already, so errors mean nothing here.
    fn kill_all(&self) {
        for pid in process::descendants(self.pid()) {
            let _ = kill(pid, Signal::SIGKILL);
        }
        let _ = killpg(self.pid(), Signal::SIGKILL);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let reaped = self.description.is_empty();
        if !reaped {
            self.kill_all();
            let _ = self.child.wait();
        }
    }
}

impl Finished {
    #[track_caller]
    pub fn assert_success(&self) -> &Self {
        self.assert_code(0)
    }

    #[track_caller]
    pub fn assert_code(&self, code: i32) -> &Self {
        assert_eq!(self.status.code(), Some(code), "{self}");
        self
    }

    /// Standard error holds `words`, in any letter case.
    #[track_caller]
    pub fn assert_says(&self, words: &str) -> &Self {
        let said = self.stderr.to_lowercase().contains(&words.to_lowercase());
        assert!(said, "expected {words:?} on standard error: {self}");
        self
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            description,
            status,
            stdout,
            stderr,
            ..
        } = self;
        write!(
            f,
            "{description}\nended with {status}\nstdout:\n{stdout}stderr:\n{stderr}"
        )
    }
}
