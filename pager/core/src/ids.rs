//! A type for each kind of number, so that none is taken for another.

use std::ops::Range;

/// An address space in the pool. A number is reused once its process has been detached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(pub u32);

/// A virtual address divided by the page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNumber(pub u64);

pub type PageRange = Range<PageNumber>;

/// A page of the pager's own memory. Frames hold unmapped pages and the buffers of all I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub u32);

/// A request to a device, unique among those in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IoId(pub u64);

/// A keyed hash of a page. It checks what a device returns, and tells an unchanged page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub [u8; 16]);

impl ProcessId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl PageNumber {
    /// The page `pages` further on, unless that is outside the address space.
    #[inline]
    pub fn offset(self, pages: i64) -> Option<Self> {
        self.0.checked_add_signed(pages).map(Self)
    }

    /// How many pages this one lies after `other`.
    #[inline]
    pub fn distance_from(self, other: Self) -> i64 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

/// Names a record. One that is kept as a hint may be stale: check it with `Pages::belongs_to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageId(u32);

impl PageId {
    pub const NONE: Self = Self(u32::MAX);
    /// Owns a slot that is in use, but whose page is unknown.
    pub const UNKNOWN: Self = Self(u32::MAX - 1);

    /// Records are numbered from 0, and 16 neighbouring pages have neighbouring numbers.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub fn at(index: usize) -> Self {
        Self(crate::narrow(index))
    }
}

/// The global fault clock, which advances with each page that is mapped, and wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tick(pub u32);

impl Tick {
    #[inline]
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

const INDEX_BITS: u32 = 28;

/// A page's place on one of up to 15 devices of up to 1 TiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot(u32);

impl Slot {
    pub const NONE: Self = Self(u32::MAX);
    /// A device has no more slots than this.
    pub const MOST: u32 = (1 << INDEX_BITS) - 1;

    pub fn new(device: usize, index: u32) -> Self {
        Self(crate::narrow(device) << INDEX_BITS | index)
    }

    #[inline]
    pub fn device(self) -> usize {
        (self.0 >> INDEX_BITS) as usize
    }

    #[inline]
    pub fn index(self) -> u32 {
        self.0 & Self::MOST
    }

    /// The slot `slots` further on the same device.
    #[inline]
    pub fn offset(self, slots: i32) -> Option<Self> {
        let index = self.index().checked_add_signed(slots)?;
        (index < 1 << INDEX_BITS && self != Self::NONE).then(|| Self::new(self.device(), index))
    }

    #[inline]
    pub fn is_followed_by(self, next: Self) -> bool {
        self.offset(1) == Some(next)
    }
}
