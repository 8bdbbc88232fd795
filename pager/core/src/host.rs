//! The actions that the core asks for. The live pager, replay and the simulator each carry them out.

use crate::Nanos;
use crate::device::Direction;
use crate::ids::{Digest, Frame, IoId, PageNumber, PageRange, ProcessId};

/// No take, mapping or request has more pages than this.
pub const MAX_BATCH_PAGES: usize = 256;

/// Frames are numbered below this.
pub const MAX_FRAMES: u32 = 1 << 24;

/// Whatever drives a [`Pool`](crate::Pool). No method may wait for a program or a device.
///
/// Mapping answers at once, so a page is never half-way into a program. Taking and I/O answer
/// later, through [`Pool::taken`](crate::Pool::taken) and
/// [`Pool::completed`](crate::Pool::completed).
pub trait Host {
    fn now(&self) -> Nanos;

    /// Copies `frames` to consecutive pages from `first`, and wakes the threads that wait for them.
    fn map(&mut self, process: ProcessId, first: PageNumber, frames: &[Frame]) -> Mapped;

    /// The same with zeros. The range may run past the end of a mapping.
    fn map_zeros(&mut self, process: ProcessId, first: PageNumber, pages: usize) -> Mapped;

    /// Lets the threads that wait for a page try again.
    fn wake(&mut self, process: ProcessId, page: PageNumber);

    /// Makes each write to the mapped pages of the range wait, and be reported through
    /// [`Pool::write_fault`](crate::Pool::write_fault). A child that the process forks inherits
    /// that. Returns whether it could: if not, a fork counts the pages twice.
    fn write_protect(&mut self, _process: ProcessId, _pages: PageRange) -> bool {
        false
    }

    /// Undoes that, as far as it can now. It is never asked during the take of one of the pages.
    fn allow_writes(&mut self, _process: ProcessId, _pages: PageRange) {}

    /// Starts to move pages out of a process. A process has one take at a time.
    fn take(&mut self, process: ProcessId, pages: &[PageNumber]);

    /// Fills `frames` with the pages that the last take moved, in its order. After `false` the
    /// core stops the process.
    fn collect(&mut self, process: ProcessId, frames: &[Frame]) -> bool;

    fn inspect(&mut self, frame: Frame) -> Content;

    /// Repeats `word` all over a frame.
    fn fill(&mut self, frame: Frame, word: u64);

    /// These frames are likely to be compressed next, so a host with a processor to spare may begin.
    fn expect_compression(&mut self, _pages: &[(Frame, Digest)]) {}

    /// Whether it has time for compression that spares writes and no faults.
    fn has_spare_time(&self) -> bool {
        true
    }

    /// Spends some of that time on the page with this digest, which will be decompressed about so
    /// many times. Returns whether there was enough.
    fn afford_compression(&mut self, _digest: Digest, _unpackings: f64) -> bool {
        true
    }

    /// Compresses a frame into the host's one *item*, and returns the bytes that the item takes
    /// in a pack. A host that has no contents compresses nothing, and so is asked for no item.
    fn compress(&mut self, _frame: Frame, _digest: Digest) -> Option<usize> {
        None
    }

    /// Copies the item to the end of a pack, which is at `offset`.
    fn store_item(&mut self, _pack: Frame, _offset: usize) {}

    /// The same for an item that does not fit: the rest begins the pack `next`. Returns the bytes
    /// that the rest takes there. A host that splits no items gets a new pack instead.
    fn store_split_item(&mut self, _pack: Frame, _offset: usize, _next: Frame) -> Option<usize> {
        None
    }

    /// Makes the pack's item with this digest the host's, and returns its size. The pack may have
    /// come from a device, and so hold anything.
    fn load_item(&mut self, _pack: Frame, _digest: Digest) -> Option<usize> {
        None
    }

    /// The same for the item that begins in `pack` and ends in `next`.
    fn load_split_item(&mut self, _pack: Frame, _next: Frame, _digest: Digest) -> Option<usize> {
        None
    }

    /// Fills a frame from the item, unless that is damaged.
    fn decompress(&mut self, _into: Frame) -> bool {
        false
    }

    /// Gives the memory of consecutive frames back to the system.
    fn release(&mut self, first: Frame, count: u32);

    /// Starts a request. An urgent one has a thread waiting, and should not be held for a batch.
    fn submit(&mut self, io: Io<'_>);

    /// The requests so far should not wait for the rest of the core's work.
    fn flush(&mut self) {}

    /// These slots hold nothing. A later write to them must not be overtaken by this.
    fn trim(&mut self, device: usize, first_slot: u32, count: u32);

    /// A fault has been served after this long.
    fn served(&mut self, process: ProcessId, waited: Nanos);

    /// Ends a process that cannot be given its bytes. The core serves it no more, and expects
    /// [`Pool::detach`](crate::Pool::detach) once it has gone.
    fn stop(&mut self, process: ProcessId, failure: Failure);

    fn warn(&mut self, warning: Warning);
}

/// How far a mapping got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapped {
    pub pages: usize,
    /// What is in the way of the next page, if not all were mapped.
    pub obstacle: Option<Obstacle>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The process has that page already.
    Present,
    /// Its address space is changing, or the kernel is short of memory. The core tries again.
    Busy,
    /// No paged mapping is there, or the process has gone. The core keeps the page's contents.
    Unmapped,
}

/// What became of one page of a take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    /// It has left the process, and [`Host::collect`] delivers it.
    Moved,
    /// The process had no page there, so it reads as zeros.
    Absent,
    /// It stays for now, and the core soon asks again.
    Busy,
    /// It is locked or pinned. The core counts it as such, and asks again after a long while.
    Pinned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// One word, repeated.
    Filled(u64),
    Data(Digest),
}

/// A transfer between consecutive slots and any frames.
#[derive(Clone, Copy, Debug)]
pub struct Io<'a> {
    pub id: IoId,
    pub device: usize,
    pub direction: Direction,
    pub first_slot: u32,
    pub frames: &'a [Frame],
    pub urgent: bool,
}

/// Why a process has to be stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No device can take another page.
    SwapFull,
    /// Reading this slot failed each time.
    Unreadable { device: usize, slot: u32 },
    /// This slot gave other bytes than were written, each time.
    Corrupt { device: usize, slot: u32 },
    /// Pages left the process and did not arrive.
    Lost,
}

/// Each is given once for a device, unless its writes fail again after a minute without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warning {
    /// Pages go to the other devices until it has room.
    DeviceFull { device: usize },
    /// Pages go to the other devices, and it is tried again from time to time.
    WriteFailed { device: usize },
}
