//! `hybridswap pager`: the process that serves a private pool. `run`, the shim and the library
//! start it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::thread;

use clap::Args;
use hybridswap_linux::launch;
use hybridswap_protocol::{PoolName, Request, parse_bound, wire};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{dup2_stderr, setsid};

use super::failure::{OWN_FAILURE, Outcome};
use super::log::say;
use super::output::Output;
use super::run::let_go_of_streams;
use crate::launch::private::{News, Release};
use crate::pool::{Entrance, LocalPool, Owner, PoolOptions};

#[derive(Args)]
pub struct Pager {
    /// Serve this process, which has the shim but no pool, instead of a `run`
    #[arg(long, value_name = "PID")]
    for_pid: Option<u32>,

    /// Standard output is a file for the statistics, in case the kernel kills the pager
    #[arg(long)]
    testament: bool,

    #[arg(long, env = "HYBRIDSWAP_QOS", value_parser = parse_bound)]
    qos: Option<f64>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    options: PoolOptions,
}

impl Pager {
    pub fn execute(self) -> Outcome {
        // Out of the terminal's reach. The shim may have done this already.
        let _ = setsid();
        prepare_to_page()?;
        match self.for_pid {
            Some(pid) => self.serve_process(pid),
            None => self.serve_run(),
        }
    }

    fn serve_run(self) -> Outcome {
        launch::close_inherited_descriptors()?;
        let mut channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let listener = channel.try_clone()?;
        let starter = getsockopt(&channel, sockopt::PeerCredentials)?.pid();
        let stats = Entrance::private(starter.cast_unsigned())
            .and_then(|entrance| LocalPool::start(&self.options, entrance, None))
            .and_then(|mut pool| {
                let (name, notices) = (pool.name.to_string(), std::mem::take(&mut pool.notices));
                if self.testament
                    && let Ok(file) = io::stdout().as_fd().try_clone_to_owned()
                {
                    pool.leave_testament_in(file.into());
                }
                // If `run` has died, the thread below finds out.
                let _ = channel.write_all(&wire::encode(&News::Started { name, notices }));
                let owner = pool.owner();
                thread::spawn(move || await_release(listener, &owner));
                pool.run()
            });
        let (news, status) = match stats {
            Ok(stats) => (News::Ended(stats.into()), 0),
            Err(error) if error.is_the_machines() => {
                (News::Unavailable(error.to_string()), OWN_FAILURE)
            }
            Err(error) => (News::Failed(error.to_string()), OWN_FAILURE),
        };
        if let (Err(_), News::Failed(message) | News::Unavailable(message)) =
            (channel.write_all(&wire::encode(&news)), news)
        {
            say(&message);
        }
        Ok(status)
    }

    fn serve_process(self, pid: u32) -> Outcome {
        let report = self.output.open_report()?;
        launch::close_inherited_descriptors()?;
        let_go_of_streams();
        let entrance = Entrance::named(PoolName::for_pid(pid), None)?;
        let pool = LocalPool::start(&self.options, entrance, self.qos)?;
        pool.notices
            .iter()
            .for_each(|notice| self.output.notice(notice));
        let owner = pool.owner();
        thread::spawn(move || {
            if let Err(error) = launch::wait_for_exit(pid) {
                tracing::debug!("cannot watch process {pid}: {error}");
            }
            if let Some((report, stats)) = report.zip(owner.status())
                && let Err(failure) = report.write(&stats)
            {
                say(&failure.message);
            }
            linger(&owner);
        });
        pool.run()?;
        Ok(0)
    }
}

/// Settings for a process that holds other programs' pages.
pub fn prepare_to_page() -> nix::Result<()> {
    // A pager that died of these would take its programs with it. Threads inherit the mask.
    use Signal::{
        SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM, SIGTSTP, SIGTTOU, SIGUSR1, SIGUSR2, SIGXFSZ,
    };
    let held = [
        SIGHUP, SIGINT, SIGPIPE, SIGQUIT, SIGTERM, SIGTSTP, SIGTTOU, SIGUSR1, SIGUSR2, SIGXFSZ,
    ];
    SigSet::from_iter(held).thread_set_mask()?;
    // Each program takes several descriptors.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)
}

fn await_release(mut channel: UnixStream, pool: &Owner) {
    let mut byte = [0];
    match channel.read_exact(&mut byte) {
        Ok(()) if byte == [Release::Linger as u8] => linger(pool),
        Ok(()) => drop(pool.call(Request::Drain { linger: false })),
        Err(_) => drop(pool.call(Request::Abort {
            reason: "hybridswap run was killed".to_owned(),
        })),
    }
}

/// Stays for the programs that the command left behind. Whoever reads a pipe waits for its end,
/// and should not have to wait for a daemon's pager.
fn linger(pool: &Owner) {
    let stream = io::stderr().as_fd().try_clone_to_owned().map(File::from);
    let kind = stream.and_then(|stream| Ok(stream.metadata()?.file_type()));
    if kind.is_ok_and(|kind| kind.is_fifo() || kind.is_socket())
        && let Ok(null) = File::create("/dev/null")
    {
        let _ = dup2_stderr(null);
    }
    pool.call(Request::Drain { linger: true });
}
