//! A pool that exists for one command, served by a pager in a process of its own.
//!
//! The two talk over a socket that is the pager's standard input. The pager sends [`News`]. Its
//! starter sends one byte to let it go, so the socket's end without that byte means that the
//! starter has died.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hybridswap_core::stats::Stats;
use hybridswap_protocol::{JOIN_VARIABLE, Pool, PoolAddress, wire};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::SigSet;
use serde::{Deserialize, Serialize};

use super::shim;
use crate::pool::PoolOptions;

/// For a pool with no programs left to erase its devices.
const FINISH_TIMEOUT: Duration = Duration::from_secs(60);
/// For the pager of a pool that has failed to be gone.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub enum News {
    Started {
        name: String,
        notices: Vec<String>,
    },
    Ended(Box<Stats>),
    Failed(String),
    /// As `Failed`, where this machine or this user can have no pool.
    Unavailable(String),
}

/// The byte that lets a pager go.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Release {
    /// The pool ends as soon as it is empty, and sends its last statistics.
    Finish = b'f',
    /// The command has left programs behind. The pool ends with the last of them.
    Linger = b'l',
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot start the pager: {0}")]
    Spawn(#[from] io::Error),
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Unavailable(String),
    #[error(
        "the pager died, and any program that it paged was stopped\n  \
         the system's log may say what ended it"
    )]
    Died,
}

/// The statistics that a pager leaves while a limit on its memory is nearly full.
#[derive(Default)]
pub struct Testament(Option<File>);

impl Testament {
    pub fn read(self) -> Option<Stats> {
        let mut values = serde_json::Deserializer::from_reader(BufReader::new(self.0?)).into_iter();
        values.next()?.ok()
    }
}

/// Dropping it unreleased kills its programs.
pub struct PrivatePool {
    pub pool: Pool,
    pub notices: Vec<String>,
    pub testament: Testament,
    channel: BufReader<UnixStream>,
    keeper: JoinHandle<io::Result<()>>,
}

impl PrivatePool {
    pub fn start(options: &PoolOptions) -> Result<Self, Error> {
        let mut command = Command::new(env::current_exe()?);
        let testament = memfd_create(c"hybridswap-testament", MFdFlags::MFD_CLOEXEC);
        let testament = testament.ok().map(File::from);
        match &testament {
            Some(file) => command
                .args(["pager", "--testament"])
                .stdout(file.try_clone()?),
            None => command.arg("pager").stdout(Stdio::null()),
        };
        Ok(Self {
            testament: Testament(testament),
            ..Self::start_with(command, options)?
        })
    }

    /// `command` starts a pager that takes the arguments of `hybridswap pager`.
    pub fn start_with(mut command: Command, options: &PoolOptions) -> Result<Self, Error> {
        let (ours, theirs) = UnixStream::pair()?;
        configure(&mut command, options);
        command.stdin(OwnedFd::from(theirs));
        let keeper = thread::Builder::new().spawn(move || keep(command))?;
        let mut channel = BufReader::new(ours);
        match next_news(&mut channel) {
            Ok(News::Started { name, notices }) => Ok(Self {
                pool: Pool {
                    address: PoolAddress::own(name.parse().map_err(io::Error::other)?),
                },
                notices,
                testament: Testament::default(),
                channel,
                keeper,
            }),
            news => {
                keeper.join().unwrap_or(Ok(()))?;
                Err(news.err().unwrap_or(Error::Died))
            }
        }
    }

    /// Ends a pool that has no programs, waits until nothing is left of it, and returns its last
    /// statistics.
    pub fn finish(mut self) -> Result<Stats, Error> {
        self.release(Release::Finish);
        self.channel
            .get_ref()
            .set_read_timeout(Some(FINISH_TIMEOUT))?;
        let News::Ended(stats) = next_news(&mut self.channel)? else {
            return Err(Error::Died);
        };
        // A process cannot end while FUSE holds one of its requests, as a silent server makes it.
        let start = Instant::now();
        while stats.failure.is_some() && !self.keeper.is_finished() {
            if start.elapsed() > EXIT_TIMEOUT {
                return Ok(*stats);
            }
            thread::sleep(Duration::from_millis(5));
        }
        self.keeper.join().unwrap_or(Ok(()))?;
        Ok(*stats)
    }

    /// Leaves the pool to its remaining programs.
    pub fn linger(mut self) {
        self.release(Release::Linger);
    }

    /// The same for a linked program, whose pager has been started in the background.
    pub fn leave(mut self) {
        self.release(Release::Finish);
        let _ = self.keeper.join();
    }

    fn release(&mut self, how: Release) {
        // A pager that cannot hear this has gone already.
        let _ = self.channel.get_mut().write_all(&[how as u8]);
    }
}

fn configure(command: &mut Command, options: &PoolOptions) {
    // This process may be paged by another pool, but a pager never is. The shim would put back a
    // variable that was missing, and respects an empty one.
    command.args(options.arguments()).env(JOIN_VARIABLE, "");
    if command.get_envs().all(|(name, _)| name != "LD_PRELOAD") {
        command.env("LD_PRELOAD", shim::other_preloads().join(OsStr::new(":")));
    }
    // The arguments say it all, and a variable that they override may well be invalid.
    let definitions = PoolOptions::definitions();
    let variables = definitions.iter().filter_map(clap::Arg::get_env);
    for variable in variables.chain(["HYBRIDSWAP_QOS", "HYBRIDSWAP_QUIET"].map(OsStr::new)) {
        command.env_remove(variable);
    }
}

/// The pager's parent is a thread of its own, so that the main thread's children are the command
/// and its orphans, and nothing else.
fn keep(mut command: Command) -> io::Result<()> {
    SigSet::all().thread_block()?;
    let mut pager = command.spawn()?;
    // This closes our copy of the pager's end, which would hide its death.
    drop(command);
    // Waiting fails if SIGCHLD is ignored, but only once the pager has gone.
    let _ = pager.wait();
    Ok(())
}

fn next_news(channel: &mut impl BufRead) -> Result<News, Error> {
    let mut line = Vec::new();
    channel
        .read_until(b'\n', &mut line)
        .map_err(|_| Error::Died)?;
    match wire::decode(&line).map_err(|_| Error::Died)? {
        News::Failed(message) => Err(Error::Failed(message)),
        News::Unavailable(message) => Err(Error::Unavailable(message)),
        news => Ok(news),
    }
}
