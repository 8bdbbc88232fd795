//! What a sequence is made of.

use std::fmt;

use hybridswap_workloads::page::PAGE_BYTES;
use hybridswap_workloads::syscall::Route;

use crate::arena::{ARENA_PAGES, PageSet};

/// A distance from the arena's start, or a length.
#[derive(Clone, Copy)]
pub struct Bytes(pub usize);

impl Bytes {
    /// No range can be this long, since its end would wrap around.
    pub const ENDLESS: Self = Self(2_usize.wrapping_neg().wrapping_mul(PAGE_BYTES));

    pub fn of(pages: usize) -> Self {
        Self(pages * PAGE_BYTES)
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / PAGE_BYTES, self.0 % PAGE_BYTES) {
            _ if self.0 == Self::ENDLESS.0 => write!(f, "endless"),
            (pages, 0) => write!(f, "{pages}"),
            (pages, bytes) => write!(f, "{pages}+{bytes}B"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Span {
    pub start: Bytes,
    pub length: Bytes,
}

impl Span {
    pub fn pages(self) -> std::ops::Range<usize> {
        let end = self.start.0.saturating_add(self.length.0);
        self.start.0 / PAGE_BYTES..end.div_ceil(PAGE_BYTES).min(ARENA_PAGES)
    }

    pub fn set(self) -> PageSet {
        self.pages().map(|page| 1 << page).sum()
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} for {:?}", self.start, self.length)
    }
}

#[derive(Clone, Copy)]
pub struct Flags(pub i32);

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Backing {
    Anonymous,
    /// The sequence's own, which can be written.
    MemoryFile,
    /// Open for reading only.
    DiskFile,
    ClosedFile,
}

#[derive(Clone, Copy, Debug)]
pub enum FutexOperation {
    Wait,
    Wake,
    Requeue,
    /// Adds to the word.
    WakeOp,
    /// Locks and unlocks a priority-inheriting lock.
    LockPi,
    TrylockPi,
}

/// A resource limit that is far too low for the time of one call.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    AddressSpace,
    Data,
}

#[derive(Clone, Debug)]
#[rustfmt::skip]
pub enum Call {
    /// Fills the pages that can be written.
    Store { span: Span, version: u32 },
    Mmap { span: Span, protection: Flags, flags: Flags, backing: Backing, offset: Bytes },
    Munmap { span: Span },
    Mremap { span: Span, length: Bytes, flags: Flags, to: Bytes },
    Mprotect { span: Span, protection: Flags, with_key: bool },
    Madvise { span: Span, advice: i32 },
    /// `MADV_FREE`, and then a store that must last.
    Free { span: Span, rewritten: Span },
    Guard { span: Span },
    ProcessMadvise { span: Span, advice: i32 },
    Mlock { span: Span, flags: Option<Flags> },
    Munlock { span: Span },
    Mseal { span: Span, flags: Flags },
    Msync { span: Span, flags: Flags },
    Brk { to: Bytes },
    Shmat { span: Span, flags: Flags },
    Shmdt { at: Bytes },
    Futex { at: Bytes, operation: FutexOperation, is_private: bool },
    Read { span: Span },
    /// The child takes the steps that follow, up to this many, and the parent skips them.
    Fork { steps: usize },
}

/// The names of the calls, for `--without` and the tally.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Store,
    Mmap,
    Munmap,
    Mremap,
    Mprotect,
    Madvise,
    Free,
    Guard,
    ProcessMadvise,
    Mlock,
    Munlock,
    Mseal,
    Msync,
    Brk,
    Shmat,
    Shmdt,
    Futex,
    Read,
    Fork,
    /// Any call under a [`Limit`].
    Limited,
}

pub struct Step {
    pub kind: Kind,
    pub call: Call,
    pub route: Route,
    pub limit: Option<Limit>,
}

impl Step {
    /// The pages that it acts on.
    pub fn reach(&self) -> PageSet {
        let from = |start: Bytes, length| Span { start, length }.set();
        match self.call {
            Call::Store { span, .. }
            | Call::Mmap { span, .. }
            | Call::Munmap { span }
            | Call::Mprotect { span, .. }
            | Call::Madvise { span, .. }
            | Call::Free { span, .. }
            | Call::Guard { span }
            | Call::ProcessMadvise { span, .. }
            | Call::Mlock { span, .. }
            | Call::Munlock { span }
            | Call::Mseal { span, .. }
            | Call::Msync { span, .. }
            | Call::Shmat { span, .. }
            | Call::Read { span } => span.set(),
            Call::Mremap {
                span, length, to, ..
            } => span.set() | from(to, length),
            Call::Brk { to: at } | Call::Shmdt { at } => from(at, Bytes::ENDLESS),
            Call::Futex { at, .. } => from(at, Bytes(1)),
            Call::Fork { .. } => PageSet::MAX,
        }
    }

    /// Whether a page in its reach may be absent afterwards without having been paged out.
    pub fn may_discard(&self) -> bool {
        use Kind::*;
        !matches!(
            self.kind,
            Store | Mprotect | Mlock | Munlock | Mseal | Msync | Futex | Read | Fork
        )
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} by {:?}", self.call, self.route)?;
        self.limit
            .map_or(Ok(()), |limit| write!(f, " limited in {limit:?}"))
    }
}
