//! The few userfaultfd requests that the agent makes. The pager makes all the others.

use core::ops::Range;

use super::sys::{Fd, O_CLOEXEC, O_NONBLOCK, O_RDWR, Result, nr};
use crate::abi::PAGE;

const FLAGS: usize = O_CLOEXEC | O_NONBLOCK;

const NEW: usize = 0xaa00;
const REGISTER: usize = 0xc020_aa00;
const UNREGISTER: usize = 0x8010_aa01;
const MOVE: usize = 0xc028_aa05;
const WRITEPROTECT: usize = 0xc018_aa06;
const POISON: usize = 0xc020_aa08;

/// Those that an agent makes once it has joined.
pub const REQUESTS: [usize; 5] = [REGISTER, UNREGISTER, MOVE, WRITEPROTECT, POISON];

/// A userfaultfd for this address space, if the process has the right to one.
pub fn create() -> Option<Fd> {
    // SAFETY: it takes no pointer.
    let direct = unsafe { syscall!(nr::USERFAULTFD, FLAGS) }.map(Fd);
    let by_device = |_| create_with(&Fd::open(c"/dev/userfaultfd", O_RDWR)?);
    direct.or_else(by_device).ok()
}

pub fn create_with(device: &Fd) -> Result<Fd> {
    // SAFETY: this request takes no pointer.
    unsafe { syscall!(nr::IOCTL, device.0, NEW, FLAGS) }.map(Fd)
}

pub struct Uffd(pub Fd);

impl Uffd {
    /// # Safety
    /// `fields` must be as long as the request's structure, and the effect must be safe.
    unsafe fn request(&self, request: usize, fields: &mut [usize]) -> Result {
        // SAFETY: the caller answers for it.
        unsafe { syscall!(nr::IOCTL, self.0.0, request, fields.as_mut_ptr()) }
    }

    pub fn register(&self, range: Range<usize>) -> Result {
        const MISSING: usize = 1;
        // SAFETY: no contents change.
        unsafe { self.request(REGISTER, &mut [range.start, range.len(), MISSING, 0]) }
    }

    /// # Safety
    /// No page of the range may be with the pager.
    pub unsafe fn unregister(&self, range: Range<usize>) -> Result {
        // SAFETY: the caller answers for it.
        unsafe { self.request(UNREGISTER, &mut [range.start, range.len()]) }
    }

    pub fn write_protect(&self, range: Range<usize>) -> Result {
        const PROTECT: usize = 1;
        // SAFETY: no contents change.
        unsafe { self.request(WRITEPROTECT, &mut [range.start, range.len(), PROTECT]) }
    }

    /// Answers the next fault with SIGBUS, if there is one.
    pub fn refuse_fault(&self) {
        const FAULT: usize = 0x12;
        let mut message = [0_usize; 4];
        // SAFETY: the kernel writes one message, and the page can never be had anyway.
        unsafe {
            let read = syscall!(nr::READ, self.0.0, &raw mut message, size_of_val(&message));
            if read.is_ok() && message[0] & 0xff == FAULT {
                let _ = self.request(POISON, &mut [message[2], PAGE, 0, 0]);
            }
        }
    }

    /// Returns how many bytes moved, or the error if the kernel owns up to none.
    ///
    /// # Safety
    /// The pages must come back through the pager.
    pub unsafe fn move_pages(&self, from: Range<usize>, to: usize) -> Result {
        const DONT_WAKE: usize = 1;
        let mut fields = [to, from.start, from.len(), DONT_WAKE, 0];
        // SAFETY: the caller answers for it.
        match unsafe { self.request(MOVE, &mut fields) } {
            Err(error) if fields[4].cast_signed() <= 0 => Err(error),
            _ => Ok(fields[4]),
        }
    }
}
