//! An NBD server on a Unix socket, shown as a file by `nbdfuse`.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::{Running, run_tool, scratch, wait_until};

const START_LIMIT: Duration = Duration::from_secs(20);

pub struct RemoteDevice {
    client: Running,
    server: Running,
    folder: TempDir,
}

impl RemoteDevice {
    /// A device full of zeros that answers each read and write `delay` late.
    pub fn new(bytes: u64, delay: Duration) -> io::Result<Self> {
        let folder = scratch()?;
        let [socket, mount_point, server_ready, client_ready] =
            ["socket", "mounted", "server.pid", "client.pid"].map(|name| folder.path().join(name));
        fs::create_dir(&mount_point)?;

        let mut nbdkit = Command::new("nbdkit");
        nbdkit
            .args(["--foreground", "--filter=error", "--filter=delay", "--unix"])
            .arg(&socket);
        nbdkit
            .arg("--pidfile")
            .arg(&server_ready)
            .args(["memory", &bytes.to_string()]);
        nbdkit.args(["read", "write"].map(|what| format!("delay-{what}={}ms", delay.as_millis())));
        nbdkit.arg("error-rate=1").arg(format!(
            "error-file={}",
            folder.path().join("failing").display()
        ));
        let server = start(&mut nbdkit, || server_ready.exists())?;

        let mut nbdfuse = Command::new("nbdfuse");
        nbdfuse
            .arg("--pidfile")
            .arg(&client_ready)
            .arg(&mount_point)
            .arg("--unix")
            .arg(&socket);
        Ok(Self {
            client: start(&mut nbdfuse, || client_ready.exists())?,
            server,
            folder,
        })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("mounted/nbd")
    }

    /// Returns once the server has stopped.
    pub fn pause(&self) {
        stop(&self.server);
    }

    /// The same for `nbdfuse`, so that even questions about the file go unanswered.
    pub fn pause_file_system(&self) {
        stop(&self.client);
    }

    /// Makes the server answer every request with `EIO`, or stop doing so.
    pub fn set_failing(&self, failing: bool) -> io::Result<()> {
        let switch = self.folder.path().join("failing");
        if failing {
            fs::write(switch, "")
        } else {
            fs::remove_file(switch)
        }
    }

    pub fn resume(&self) {
        self.server.signal(Signal::SIGCONT);
        self.client.signal(Signal::SIGCONT);
    }
}

impl Drop for RemoteDevice {
    fn drop(&mut self) {
        self.resume();
        let mount_point = self.folder.path().join("mounted");
        if let Err(error) = run_tool(Command::new("umount").arg("--lazy").arg(mount_point)) {
            eprintln!("{error}");
        }
    }
}

fn stop(running: &Running) {
    running.signal(Signal::SIGSTOP);
    let status = format!("/proc/{}/status", running.pid());
    let stopped = || fs::read_to_string(&status).is_ok_and(|text| text.contains("(stopped)"));
    assert!(wait_until(START_LIMIT, stopped));
}

fn start(command: &mut Command, is_ready: impl Fn() -> bool) -> io::Result<Running> {
    let running = Running::start(command)?;
    wait_until(START_LIMIT, || is_ready() || running.has_ended());
    if is_ready() {
        Ok(running)
    } else {
        Err(io::Error::other(format!(
            "{command:?} did not start: {}",
            running.stderr()
        )))
    }
}
