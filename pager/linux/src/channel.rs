//! The socket and the pipe between the pager and a program's agent. The pager waits on neither.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use hybridswap_shim::abi::PAGE;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    self, AddressFamily, Backlog, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag,
    SockType, UnixAddr, UnixCredentials, sockopt,
};

use crate::arena::{Access, Arena, Loan};

const FLAGS: SockFlag = SockFlag::SOCK_CLOEXEC.union(SockFlag::SOCK_NONBLOCK);

pub struct Listener(OwnedFd);

impl Listener {
    pub fn bind(abstract_name: &str) -> io::Result<Self> {
        let socket = socket::socket(AddressFamily::Unix, SockType::SeqPacket, FLAGS, None)?;
        let address = UnixAddr::new_abstract(abstract_name.as_bytes())?;
        socket::bind(socket.as_raw_fd(), &address)?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        Ok(Self(socket))
    }

    pub fn accept(&self) -> nix::Result<Channel> {
        let socket = socket::accept4(self.0.as_raw_fd(), FLAGS)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Channel(unsafe { OwnedFd::from_raw_fd(socket) }))
    }
}

/// A connection that keeps messages whole. Its end shows as `EPIPE`. A program may share its flags,
/// so each call says itself that it does not wait.
pub struct Channel(OwnedFd);

impl Channel {
    /// Waits only while the listener's backlog is full.
    pub fn connect(abstract_name: &str) -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket = socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None)?;
        let address = UnixAddr::new_abstract(abstract_name.as_bytes())?;
        socket::connect(socket.as_raw_fd(), &address)?;
        Ok(Self(socket))
    }

    /// Takes over a socket that came from elsewhere.
    pub fn accept(socket: OwnedFd) -> nix::Result<Self> {
        socket::getsockname::<UnixAddr>(socket.as_raw_fd())?;
        match socket::getsockopt(&socket, sockopt::SockType)? {
            SockType::SeqPacket => Ok(Self(socket)),
            _ => Err(Errno::EPROTOTYPE),
        }
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Waits for a message or the end. It is not for the pager's own thread.
    pub fn is_ready_within(&self, limit: Option<Duration>) -> bool {
        let limit = limit.and_then(|limit| PollTimeout::try_from(limit).ok());
        let mut watched = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        loop {
            match poll(&mut watched, limit) {
                Err(Errno::EINTR) => {}
                result => return result == Ok(1),
            }
        }
    }

    pub fn peer(&self) -> nix::Result<UnixCredentials> {
        socket::getsockopt(&self.0, sockopt::PeerCredentials)
    }

    pub fn send(&self, message: &[u8], enclosed: &[BorrowedFd<'_>]) -> nix::Result<()> {
        let descriptors: Vec<RawFd> = enclosed.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&descriptors)];
        let control = if enclosed.is_empty() {
            &[]
        } else {
            &rights[..]
        };
        let (socket, parts) = (self.0.as_raw_fd(), [IoSlice::new(message)]);
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        socket::sendmsg::<()>(socket, &parts, control, flags, None).map(drop)
    }

    pub fn receive_byte(&self) -> nix::Result<u8> {
        let mut byte = [0];
        match socket::recv(self.0.as_raw_fd(), &mut byte, MsgFlags::MSG_DONTWAIT)? {
            0 => Err(Errno::EPIPE),
            _ => Ok(byte[0]),
        }
    }

    /// A message, and the descriptors that came with it.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> nix::Result<(&'a [u8], Vec<OwnedFd>)> {
        // There is room for as many as the kernel passes, so that none is left open unseen.
        let mut space = nix::cmsg_space!([RawFd; 253]);
        let (socket, mut parts) = (self.0.as_raw_fd(), [IoSliceMut::new(buffer)]);
        let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_DONTWAIT;
        let message = socket::recvmsg::<()>(socket, &mut parts, Some(&mut space), flags)?;
        let mut enclosed = Vec::new();
        for control in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(descriptors) = control {
                for descriptor in descriptors {
                    // SAFETY: the descriptor is new, and nothing else owns it.
                    enclosed.push(unsafe { OwnedFd::from_raw_fd(descriptor) });
                }
            }
        }
        match message.bytes {
            0 => Err(Errno::EPIPE),
            bytes => Ok((&buffer[..bytes], enclosed)),
        }
    }
}

/// The pager's end of the pipe through which a program's pages arrive.
pub struct PagePipe {
    reader: OwnedFd,
    pages: usize,
}

impl PagePipe {
    /// Also returns the program's end.
    pub fn new() -> nix::Result<(Self, OwnedFd)> {
        let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        let pages = fcntl(&reader, FcntlArg::F_GETPIPE_SZ)?.cast_unsigned() as usize / PAGE;
        Ok((Self { reader, pages }, writer))
    }

    /// Tries to make room for `pages`, and returns how many there is room for.
    pub fn widen(&mut self, pages: usize) -> usize {
        if pages > self.pages
            && let Ok(wanted) = (pages * PAGE).try_into()
            && let Ok(bytes) = fcntl(&self.reader, FcntlArg::F_SETPIPE_SZ(wanted))
        {
            self.pages = bytes.cast_unsigned() as usize / PAGE;
        }
        self.pages
    }

    /// Returns whether all the frames were filled.
    pub fn read_into(&self, arena: &Arc<Arena>, frames: &[u32]) -> bool {
        let Ok(loan) = Loan::new(arena, frames, Access::Exclusive) else {
            return false;
        };
        let parts = loan.segments();
        let count = parts.len().try_into().unwrap_or(0);
        // SAFETY: the parts describe frames that the loan sets aside for writing.
        let bytes = unsafe { libc::readv(self.reader.as_raw_fd(), parts.as_ptr(), count) };
        usize::try_from(bytes) == Ok(frames.len() * PAGE)
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
