//! Compressed pages, as a log of *items* in frames.
//!
//! ```text
//! │ a      b      c│c   d        e│e     f    ·│ g    h   │
//! └── pack ────────┴── pack ──────┴── pack ────┴── open ──┘
//! └────────────────── chain ───────────────────┘
//! ```
//! A *pack* is one frame, and goes to a device as one slot. An item that does not fit is *split*: it
//! goes on in the next pack. So packs form *chains*, which are written to consecutive slots. The
//! host finds an item by its page's digest, so a page needs to remember only its first pack.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use crate::PAGE_SIZE;
use crate::host::Host;
use crate::ids::{Frame, PageId};

/// A page that compresses no further than this stays as it is.
pub const LARGEST_ITEM: usize = PAGE_SIZE * 3 / 4;
/// Less room than this is not worth reading a second slot for, and may not hold an item's header.
const SMALLEST_PIECE: usize = 64;
/// A pack is compacted instead of written if no more than this share of its items' bytes are live.
const DENSE_PERCENT: usize = 70;
/// With no more than this share it is *hollow*, and is compacted wherever it is in the log.
const HOLLOW_PERCENT: usize = 66;
/// This fraction of the packs may stay hollow, since many of those empty by themselves.
const HOLLOW_FRACTION: usize = 16;

/// A page whose item begins in a pack. Pages that a fork has copied have one item together.
#[derive(Clone, Copy)]
struct Member {
    id: PageId,
    bytes: u16,
    is_split: bool,
}

#[derive(Default)]
struct Pack {
    /// In the order of their items.
    members: Vec<Member>,
    /// The bytes of all the items that have begun here.
    stored: u16,
    /// It is among the waiting packs, and among the hollow ones.
    is_waiting: bool,
    is_hollow: bool,
    /// The pack in which its split item goes on, for as long as that is live.
    next: Option<Frame>,
    /// The pack before it, for as long as that has a live item that ends here.
    previous: Option<Frame>,
    serial: u64,
}

impl Pack {
    fn has_at_most(&self, percent: usize) -> bool {
        let live: usize = self.members.iter().map(|own| usize::from(own.bytes)).sum();
        100 * live <= percent * usize::from(self.stored)
    }

    fn index_of(&self, id: PageId) -> usize {
        let index = self.members.iter().position(|member| member.id == id);
        index.expect("a packed page is in its pack")
    }

    fn add(&mut self, id: PageId, bytes: usize, is_split: bool) {
        let bytes = u16::try_from(bytes).expect("an item is smaller than a page");
        self.stored += bytes;
        self.members.push(Member {
            id,
            bytes,
            is_split,
        });
    }
}

/// The pack that takes new items.
#[derive(Clone, Copy)]
struct Open {
    frame: Frame,
    used: usize,
    /// The packs of its chain so far.
    chain: usize,
}

/// It holds each pack's frame once.
#[derive(Default)]
pub(crate) struct Packs {
    /// By frame.
    packs: Vec<Option<Box<Pack>>>,
    len: usize,
    /// The packs that are not on their way out, oldest first.
    waiting: BTreeMap<u64, Frame>,
    /// The serial numbers of those among them that are hollow.
    hollow: BTreeSet<u64>,
    open: Option<Open>,
    next_serial: u64,
}

impl Packs {
    /// All packs, and so the frames that they take.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn writing(&self) -> usize {
        self.len - self.waiting.len()
    }

    pub fn contains(&self, frame: Frame) -> bool {
        self.find(frame).is_some()
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame> {
        let numbered = (0..).map(Frame).zip(&self.packs);
        numbered.filter_map(|(frame, pack)| pack.as_ref().and(Some(frame)))
    }

    /// Up to `count` of the oldest waiting packs, in whole chains if there are any.
    pub fn oldest(&self, count: usize) -> Vec<Frame> {
        let mut oldest: Vec<_> = self.waiting.values().copied().take(count).collect();
        if let Some(last) = oldest.iter().rposition(|&own| self.next(own).is_none()) {
            oldest.truncate(last + 1);
        }
        oldest
    }

    /// Whether so many of its pages have left that the others should move closer together.
    pub fn is_sparse(&self, frame: Frame) -> bool {
        self.find(frame)
            .is_none_or(|pack| pack.has_at_most(DENSE_PERCENT))
    }

    /// The oldest hollow pack if there are too many, and the pages that have to move to free it.
    pub fn next_to_compact(&self) -> Option<(Frame, Vec<PageId>)> {
        let is_waiting = |frame: Frame| self.get(frame).is_waiting;
        let excess = self
            .hollow
            .len()
            .saturating_sub(self.waiting() / HOLLOW_FRACTION);
        let mut hollow = self.hollow.iter().take(excess).map(|own| self.waiting[own]);
        let frame = hollow.find(|own| self.get(*own).previous.is_none_or(is_waiting))?;
        let pack = self.get(frame);
        let earlier = pack.previous.iter().flat_map(|own| &self.get(*own).members);
        let members = earlier.filter(|own| own.is_split).chain(&pack.members);
        Some((frame, members.map(|own| own.id).collect()))
    }

    /// The pages whose items begin in the pack, and whether each item is split.
    pub fn members(&self, frame: Frame) -> Vec<(PageId, bool)> {
        let members = self.find(frame).map_or(&[][..], |pack| &pack.members);
        members.iter().map(|own| (own.id, own.is_split)).collect()
    }

    /// The pack after this one in its chain.
    pub fn next(&self, frame: Frame) -> Option<Frame> {
        self.find(frame)?.next
    }

    /// The pack in which the page's item ends, if it is split.
    pub fn rest_of(&self, frame: Frame, id: PageId) -> Option<Frame> {
        let pack = self.get(frame);
        pack.next
            .filter(|_| pack.members[pack.index_of(id)].is_split)
    }

    /// Stores the host's present item for a page, and returns the pack in which it begins.
    pub fn append(
        &mut self,
        host: &mut impl Host,
        id: PageId,
        bytes: usize,
        longest_chain: usize,
        allocate: impl FnOnce() -> Frame,
    ) -> Frame {
        if let Some(open) = self
            .open
            .as_mut()
            .filter(|own| own.used + bytes <= PAGE_SIZE)
        {
            let frame = open.frame;
            host.store_item(frame, open.used);
            open.used += bytes;
            self.pack(frame).add(id, bytes, false);
            return frame;
        }
        let frame = allocate();
        self.start(frame);
        if let Some(last) = self.open
            && last.chain < longest_chain
            && last.used + SMALLEST_PIECE <= PAGE_SIZE
            && let Some(used) = host.store_split_item(last.frame, last.used, frame)
        {
            let chain = last.chain + 1;
            self.open = Some(Open { frame, used, chain });
            self.pack(frame).previous = Some(last.frame);
            self.pack(last.frame).next = Some(frame);
            self.pack(last.frame).add(id, bytes, true);
            return last.frame;
        }
        host.store_item(frame, 0);
        self.open = Some(Open {
            frame,
            used: bytes,
            chain: 1,
        });
        self.pack(frame).add(id, bytes, false);
        frame
    }

    fn start(&mut self, frame: Frame) {
        let serial = self.next_serial;
        self.next_serial += 1;
        self.waiting.insert(serial, frame);
        let index = frame.0 as usize;
        if self.packs.len() <= index {
            self.packs.resize_with(index + 1, || None);
        }
        self.packs[index] = Some(Box::new(Pack {
            serial,
            is_waiting: true,
            ..Pack::default()
        }));
        self.len += 1;
    }

    /// A page's item serves its copy too.
    pub fn share_item(&mut self, frame: Frame, original: PageId, id: PageId) {
        let pack = self.pack(frame);
        let index = pack.index_of(original);
        pack.members.insert(
            index,
            Member {
                id,
                ..pack.members[index]
            },
        );
    }

    /// `free` gets the frames that hold nothing any more.
    pub fn leave(&mut self, frame: Frame, id: PageId, mut free: impl FnMut(Frame)) {
        let pack = self.pack(frame);
        pack.members.remove(pack.index_of(id));
        let has_split = pack.members.last().is_some_and(|last| last.is_split);
        let next = pack.next.take_if(|_| !has_split);
        if let Some(next) = next {
            self.pack(next).previous = None;
        }
        for frame in std::iter::once(frame).chain(next) {
            let pack = self.get(frame);
            if pack.members.is_empty() && pack.previous.is_none() {
                self.withdraw(frame);
                self.packs[frame.0 as usize] = None;
                self.len -= 1;
                free(frame);
            } else if pack.is_waiting
                && !pack.is_hollow
                && pack.has_at_most(HOLLOW_PERCENT)
                && self.open.is_none_or(|open| open.frame != frame)
            {
                self.hollow.insert(pack.serial);
                self.pack(frame).is_hollow = true;
            }
        }
    }

    /// The pack takes no more items, and no longer waits to be written.
    pub fn withdraw(&mut self, frame: Frame) {
        self.open.take_if(|open| open.frame == frame);
        if let Some(Some(pack)) = self.packs.get_mut(frame.0 as usize) {
            if mem::take(&mut pack.is_waiting) {
                self.waiting.remove(&pack.serial);
            }
            if mem::take(&mut pack.is_hollow) {
                self.hollow.remove(&pack.serial);
            }
        }
    }

    /// Its write has failed.
    pub fn put_back(&mut self, frame: Frame) {
        if let Some(Some(pack)) = self.packs.get_mut(frame.0 as usize) {
            pack.is_waiting = true;
            self.waiting.insert(pack.serial, frame);
        }
    }

    fn find(&self, frame: Frame) -> Option<&Pack> {
        self.packs.get(frame.0 as usize)?.as_deref()
    }

    fn get(&self, frame: Frame) -> &Pack {
        self.find(frame).expect("a packed page has a pack")
    }

    fn pack(&mut self, frame: Frame) -> &mut Pack {
        let pack = self.packs[frame.0 as usize].as_deref_mut();
        pack.expect("a packed page has a pack")
    }
}
