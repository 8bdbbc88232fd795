//! Asking a pool.

use crate::stats::Stats;
use crate::text::printable_lines;
use crate::{JobKey, PoolAddress, PoolName, Progress, Request, Response, wire};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Room for the statistics of a hundred thousand processes.
const MAX_RESPONSE_BYTES: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no pool named {0} is running\n  start it: hybridswap serve --pool {0} --memory SIZE")]
    NotRunning(PoolName),
    #[error("pool {0} has ended")]
    Ended(PoolName),
    #[error(
        "pool {0} did not answer within {seconds} s\n  see whether its pager is stopped",
        seconds = TIMEOUT.as_secs()
    )]
    Silent(PoolName),
    #[error(
        "the socket of pool {} is held by user {holder} instead of user {}\n  \
         end that user's process, or use another name", address.name, address.owner
    )]
    Impostor { address: PoolAddress, holder: u32 },
    #[error("several users run a pool named {0}\n  run this command as the one that you mean")]
    Ambiguous(PoolName),
    #[error("{0}")]
    Refused(String),
    #[error("the pool's answer does not fit the question")]
    Unexpected,
    #[error(transparent)]
    Decode(#[from] wire::DecodeError),
    #[error("cannot reach the pool: {0}")]
    System(#[from] io::Error),
}

/// A pool to ask. Each request makes a connection of its own.
#[derive(Clone, Debug)]
pub struct Pool {
    pub address: PoolAddress,
}

impl Pool {
    pub fn status(&self) -> Result<Stats, ClientError> {
        self.ask_for_stats(&Request::Status)
    }

    pub fn open_job(&self, bound: Option<f64>) -> Result<JobKey, ClientError> {
        match self.ask(&Request::OpenJob { bound })? {
            Response::Job { job } => Ok(job),
            _ => Err(ClientError::Unexpected),
        }
    }

    pub fn close_job(&self, job: JobKey) -> Result<Stats, ClientError> {
        self.ask_for_stats(&Request::CloseJob { job })
    }

    pub fn progress(&self, job: Option<JobKey>) -> Result<Progress, ClientError> {
        match self.ask(&Request::Progress { job })? {
            Response::Progress(progress) => Ok(progress),
            _ => Err(ClientError::Unexpected),
        }
    }

    /// `None` if the pager is out of sight, in another pid namespace.
    pub fn pager_pid(&self) -> Option<u32> {
        let peer = socket::getsockopt(&self.connect().ok()?, sockopt::PeerCredentials).ok()?;
        peer.pid().try_into().ok().filter(|&pid| pid > 0)
    }

    /// Sends a request whose answer holds nothing but success.
    pub fn order(&self, request: &Request) -> Result<(), ClientError> {
        self.ask(request).map(drop)
    }

    fn ask_for_stats(&self, request: &Request) -> Result<Stats, ClientError> {
        match self.ask(request)? {
            Response::Stats(stats) => Ok(*stats),
            _ => Err(ClientError::Unexpected),
        }
    }

    fn ask(&self, request: &Request) -> Result<Response, ClientError> {
        let mut stream = self.connect()?;
        // A pool turns a stranger away without reading, and its reason can still be read.
        let sent = stream.write_all(&wire::encode(request));
        let mut line = Vec::new();
        let received = BufReader::new(stream.take(MAX_RESPONSE_BYTES)).read_until(b'\n', &mut line);
        if !line.ends_with(b"\n") {
            let cause = sent.and(received).err();
            return Err(self.explain(cause.unwrap_or(io::ErrorKind::UnexpectedEof.into())));
        }
        match wire::decode(&line)? {
            Response::Refused { message } => Err(ClientError::Refused(printable_lines(&message))),
            response => Ok(response),
        }
    }

    /// Anyone can bind an abstract name, so this also checks who is listening.
    pub(crate) fn connect(&self) -> Result<UnixStream, ClientError> {
        let stream = connect_in_time(&self.address).map_err(|error| self.explain(error))?;
        let holder = socket::getsockopt(&stream, sockopt::PeerCredentials)
            .map_err(io::Error::from)?
            .uid();
        if holder != self.address.owner {
            let address = self.address.clone();
            return Err(ClientError::Impostor { address, holder });
        }
        Ok(stream)
    }

    fn explain(&self, error: io::Error) -> ClientError {
        use io::ErrorKind::{
            BrokenPipe, ConnectionRefused, ConnectionReset, TimedOut, UnexpectedEof, WouldBlock,
        };
        let name = self.address.name.clone();
        match error.kind() {
            BrokenPipe | ConnectionRefused | ConnectionReset | UnexpectedEof => {
                ClientError::Ended(name)
            }
            TimedOut | WouldBlock => ClientError::Silent(name),
            _ => ClientError::System(error),
        }
    }
}

/// `UnixStream::connect_addr` would wait for ever on a listener whose backlog is full.
fn connect_in_time(address: &PoolAddress) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    let stream = UnixStream::from(socket);
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let target = UnixAddr::new_abstract(address.abstract_name().as_bytes())?;
    loop {
        match socket::connect(stream.as_raw_fd(), &target) {
            Ok(()) => return Ok(stream),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}
