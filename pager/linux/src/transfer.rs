//! One read or write between a file and lent frames, and how far it has come.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use io_uring::{opcode, squeue, types};

use crate::arena::{Access, Loan};

/// The most segments that one system call takes. The rest follow as after a short transfer.
const MAX_SEGMENTS: usize = 1024;
/// How often in a row the kernel may say "try again" before that counts as a failure.
const MAX_RETRIES: u32 = 1000;

/// Fills the frames of an exclusive loan from a file, or writes those of a shared loan to it.
pub struct Transfer {
    file: Arc<File>,
    offset: u64,
    /// What is left to move. Points into `loan`'s frames.
    segments: Vec<libc::iovec>,
    loan: Loan,
    retries: u32,
    may_block: bool,
}

// SAFETY: the only pointers are to frames that `loan` keeps mapped and marked on any thread.
unsafe impl Send for Transfer {}

impl Transfer {
    pub fn new(file: Arc<File>, offset: u64, loan: Loan) -> Self {
        Self {
            file,
            offset,
            segments: loan.segments(),
            loan,
            retries: 0,
            may_block: false,
        }
    }

    /// Keeps the transfer off the thread that submits it. io_uring starts one on that thread if
    /// the file can be polled, and on FUSE it may then wait there for a silent server.
    #[must_use]
    pub fn may_block(self, may_block: bool) -> Self {
        Self { may_block, ..self }
    }

    /// Does the whole transfer on this thread.
    pub fn run(mut self) -> io::Result<()> {
        loop {
            let attempt = self.attempt();
            if let Some(result) = self.advance(attempt) {
                return result;
            }
        }
    }

    fn attempt(&self) -> io::Result<usize> {
        let call = match self.loan.access() {
            Access::Exclusive => libc::preadv,
            Access::Shared => libc::pwritev,
        };
        let offset = i64::try_from(self.offset).map_err(io::Error::other)?;
        let count = i32::from(self.segment_count());
        // SAFETY: the segments lie in frames lent with the access that this call needs.
        let moved = unsafe { call(self.file.as_raw_fd(), self.segments.as_ptr(), count, offset) };
        usize::try_from(moved).map_err(|_| io::Error::last_os_error())
    }

    /// The same attempt for io_uring. It points into the heap, so `self` may move but not drop.
    pub(crate) fn entry(&self) -> squeue::Entry {
        let file = types::Fd(self.file.as_raw_fd());
        let (segments, count) = (self.segments.as_ptr(), self.segment_count().into());
        let entry = match self.loan.access() {
            Access::Exclusive => opcode::Readv::new(file, segments, count)
                .offset(self.offset)
                .build(),
            Access::Shared => opcode::Writev::new(file, segments, count)
                .offset(self.offset)
                .build(),
        };
        if self.retries == 0 && !self.may_block {
            entry
        } else {
            // A kernel worker may block where the first attempt could not.
            entry.flags(squeue::Flags::ASYNC)
        }
    }

    /// Takes an attempt's outcome. Returns the final result, or `None` if another is needed.
    pub(crate) fn advance(&mut self, attempt: io::Result<usize>) -> Option<io::Result<()>> {
        use io::ErrorKind::{Interrupted, UnexpectedEof, WouldBlock};
        match attempt {
            Ok(0) if !self.segments.is_empty() => Some(Err(io::Error::new(
                UnexpectedEof,
                "the device has become shorter",
            ))),
            Ok(moved) => {
                self.skip(moved);
                self.retries = 0;
                self.segments.is_empty().then_some(Ok(()))
            }
            Err(error) => {
                self.retries += 1;
                let passing = matches!(error.kind(), Interrupted | WouldBlock);
                (!passing || self.retries > MAX_RETRIES).then_some(Err(error))
            }
        }
    }

    fn skip(&mut self, mut bytes: usize) {
        self.offset += bytes as u64;
        self.segments.retain_mut(|segment| {
            let part = bytes.min(segment.iov_len);
            bytes -= part;
            segment.iov_base = segment.iov_base.wrapping_byte_add(part);
            segment.iov_len -= part;
            segment.iov_len > 0
        });
    }

    fn segment_count(&self) -> u16 {
        u16::try_from(self.segments.len().min(MAX_SEGMENTS)).expect("at most 1024")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arena::Arena;

    #[test]
    fn a_short_or_interrupted_attempt_goes_on_where_it_stopped() {
        let arena = Arc::new(Arena::new(8).unwrap());
        let loan = Loan::new(&arena, &[0, 4, 5], Access::Exclusive).unwrap();
        let mut transfer = Transfer::new(Arc::new(File::open("/dev/zero").unwrap()), 100, loan);
        assert!(transfer.advance(Ok(4096 + 512)).is_none());
        let interrupted = io::Error::from_raw_os_error(libc::EINTR);
        assert!(transfer.advance(Err(interrupted)).is_none());
        assert_eq!(transfer.offset, 100 + 4096 + 512);
        assert_eq!(
            transfer.segments[0].iov_base as usize,
            arena.address(4) + 512
        );
        assert!(matches!(transfer.advance(Ok(8192 - 512)), Some(Ok(()))));
    }
}
