//! The record of every page that a process has touched.
//!
//! Records lie in leaves of neighbouring pages. Each process finds its leaves through its own
//! [`AccessTable`], so a sparse address space costs only what it touches.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use crate::ids::{Digest, Frame, PageNumber, PageRange, ProcessId};
use crate::swap::Slot;

const LEAF_PAGES: u32 = 16;

pub(crate) const NO_STREAM: u8 = u8::MAX;
pub(crate) const EVERYWHERE: PageRange = PageNumber(0)..PageNumber(u64::MAX);

/// Names a record. One that is kept as a hint may be stale: check it with [`Pages::belongs_to`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageId(u32);

impl PageId {
    pub const NONE: Self = Self(u32::MAX);
    /// Owns a slot that is in use, but whose page is unknown.
    pub const UNKNOWN: Self = Self(u32::MAX - 1);

    /// Records are numbered from 0, and 16 neighbouring pages have neighbouring numbers.
    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn at(index: usize) -> Self {
        Self(crate::narrow(index))
    }

    fn leaf(self) -> usize {
        (self.0 / LEAF_PAGES) as usize
    }
}

/// The global fault clock, which advances with each page that is mapped, and wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tick(pub u32);

impl Tick {
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

/// ```text
/// Absent ─▶ Young ─▶ Old ─▶ Taking ─▶ Inactive ─▶ Writing ─▶ Out ─▶ Reading ─▶ Prefetched
///             ▲       ▲       │ │        │  │ unchanged       ▲                    │
///             │       │  Pinned Filled   │  └─────────────────┘                    │
///             │       └── minor fault ───┘                                         │
///             └────────────────────────────────────────────────────────────────────┘
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Never touched or discarded since, so all zeros.
    Absent,
    /// Mapped lately.
    Young,
    /// Mapped for longer, or proven hot.
    Old,
    /// Mapped, and the kernel would not let go of it.
    Pinned,
    /// Asked of its process, which has not answered yet.
    Taking,
    /// Unmapped but in a frame, where a touch costs only a minor fault.
    Inactive,
    /// In a frame, which a device is reading from.
    Writing,
    /// Only in its slot.
    Out,
    /// Its frame is being filled from its slot.
    Reading,
    /// Read into a frame, and not mapped yet.
    Prefetched,
    /// Compressed, in the pack that is its frame. Its position is its size there.
    Packed,
    /// One repeated word, which the digest holds.
    Filled,
}

impl State {
    pub const COUNT: usize = Self::Filled as usize + 1;

    pub fn is_mapped(self) -> bool {
        matches!(self, Self::Young | Self::Old | Self::Pinned | Self::Taking)
    }

    /// Whether the page's bytes are in its frame.
    pub fn is_framed(self) -> bool {
        matches!(self, Self::Inactive | Self::Writing | Self::Prefetched)
    }

    pub fn holds_frame(self) -> bool {
        self.is_framed() || matches!(self, Self::Reading | Self::Packed)
    }
}

/// How many pages are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census([usize; State::COUNT]);

impl Census {
    pub fn change(&mut self, from: State, to: State) {
        if from != State::Absent {
            self.0[from as usize] -= 1;
        }
        if to != State::Absent {
            self.0[to as usize] += 1;
        }
    }

    pub fn mapped(&self) -> usize {
        self.takeable() + self[State::Pinned] + self[State::Taking]
    }

    pub fn takeable(&self) -> usize {
        self[State::Young] + self[State::Old]
    }

    pub fn with_frames(&self) -> usize {
        self[State::Inactive] + self[State::Writing] + self.ahead()
    }

    /// Pages on their way in.
    pub fn ahead(&self) -> usize {
        self[State::Reading] + self[State::Prefetched]
    }

    /// Pages that cost a fault to touch, first touches aside.
    pub fn unmapped(&self) -> usize {
        self.with_frames() + self[State::Packed] + self[State::Out]
    }
}

impl Index<State> for Census {
    type Output = usize;

    fn index(&self, state: State) -> &usize {
        &self.0[state as usize]
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Flags: u8 {
        /// It has been out and come back, so its access time is history and not a first touch.
        const RETURNED = 1;
        /// It last came in as part of a long stream, or has only been touched for the first time.
        const ORDERED = 1 << 1;
        /// It was taken from the young list.
        const EARLY = 1 << 2;
        /// It was read ahead and dropped unused.
        const WASTED = 1 << 3;
        /// If it is not used now, it is placed again instead of being dropped.
        const RESCUED = 1 << 4;
        /// Its successors form a ring: a strong sequence, which is read as one.
        const IN_SEQUENCE = 1 << 5;
        /// Its slot holds a pack, of which it is one item.
        const SLOT_IS_PACK = 1 << 6;
        /// It was read from a disk without its neighbours there, so its copy is not worth keeping.
        const MISPLACED = 1 << 7;
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Page {
    /// Of the bytes that the page had when it was last taken.
    pub digest: Digest,
    /// Holds bytes with that digest. A mapped page keeps its slot, in case it stays unchanged.
    pub slot: Slot,
    pub frame: Frame,
    /// Its place in the queue of its state. While out: its process's evictions when it left.
    pub position: u32,
    /// When it was last mapped.
    pub accessed: Tick,
    /// The page that was needed next last time.
    pub successor: PageId,
    pub state: State,
    pub flags: Flags,
    pub heat: Heat,
    /// Which of its process's streams last expected it.
    pub stream: u8,
}

// With its leaf's header and its slot's owner, a page stays under the promised 48 bytes.
const _: () = assert!(size_of::<Page>() == 40);

impl Page {
    pub const ABSENT: Self = Self {
        digest: Digest([0; 16]),
        slot: Slot::NONE,
        frame: Frame(0),
        position: 0,
        accessed: Tick(0),
        successor: PageId::NONE,
        state: State::Absent,
        flags: Flags::empty(),
        heat: Heat(0),
        stream: NO_STREAM,
    };

    /// The word of a page in [`State::Filled`].
    pub fn word(&self) -> u64 {
        let (words, _) = self.digest.0.as_chunks();
        u64::from_ne_bytes(words[0])
    }

    pub fn set_word(&mut self, word: u64) {
        self.digest.0[..8].copy_from_slice(&word.to_ne_bytes());
    }
}

/// Spares a hot page from being sampled again and again: each minor fault in a row doubles the
/// laps that it may make of the old list. The level is in the high half, the laps in the low.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Heat(u8);

impl Heat {
    pub fn raise(&mut self) {
        let level = ((self.0 >> 4) + 1).min(4);
        self.0 = level << 4 | ((1 << level) - 1);
    }

    pub fn cool(&mut self) {
        self.0 = (self.0 >> 5) << 4;
    }

    pub fn has_laps(self) -> bool {
        self.0 & 0xf != 0
    }

    /// Uses up a lap, if there is one.
    pub fn spend_lap(&mut self) -> bool {
        let has_lap = self.has_laps();
        self.0 -= u8::from(has_lap);
        has_lap
    }
}

struct Leaf {
    first: PageNumber,
    process: Option<ProcessId>,
    pages: [Page; LEAF_PAGES as usize],
}

/// One process's leaves, by the number of their first page.
#[derive(Default)]
pub(crate) struct AccessTable(BTreeMap<PageNumber, u32>);

#[derive(Default)]
pub(crate) struct Pages {
    leaves: Vec<Leaf>,
    free: Vec<u32>,
}

fn split(page: PageNumber) -> (PageNumber, u32) {
    let offset = u32::from(page.0.to_le_bytes()[0]) % LEAF_PAGES;
    (PageNumber(page.0 - u64::from(offset)), offset)
}

impl Pages {
    pub fn find(&self, table: &AccessTable, page: PageNumber) -> Option<PageId> {
        let (first, offset) = split(page);
        Some(PageId(table.0.get(&first)? * LEAF_PAGES + offset))
    }

    /// The record, unless `id` is no page's.
    pub fn get(&self, id: PageId) -> Option<&Page> {
        (id.leaf() < self.leaves.len()).then(|| &self[id])
    }

    /// The page `pages` away from `id`, if it is in the same leaf and so needs no search.
    pub fn beside(&self, id: PageId, pages: i64) -> Option<PageId> {
        let offset = u32::try_from(i64::from(id.0 % LEAF_PAGES) + pages).ok()?;
        (offset < LEAF_PAGES).then(|| PageId(id.0 - id.0 % LEAF_PAGES + offset))
    }

    /// The page and its neighbours in the same leaf.
    pub fn leaf_of(&self, id: PageId) -> impl Iterator<Item = PageId> + use<> {
        let first = id.0 - id.0 % LEAF_PAGES;
        (first..first + LEAF_PAGES).map(PageId)
    }

    pub fn find_or_add(
        &mut self,
        table: &mut AccessTable,
        process: ProcessId,
        page: PageNumber,
    ) -> PageId {
        let (first, offset) = split(page);
        let leaf = *table.0.entry(first).or_insert_with(|| {
            let leaf = Leaf {
                first,
                process: Some(process),
                pages: [Page::ABSENT; _],
            };
            if let Some(index) = self.free.pop() {
                self.leaves[index as usize] = leaf;
                return index;
            }
            self.leaves.push(leaf);
            let index = u32::try_from(self.leaves.len() - 1).ok();
            index
                .filter(|&index| index < PageId::UNKNOWN.0 / LEAF_PAGES)
                .expect("a pool holds less than 16 TiB")
        });
        PageId(leaf * LEAF_PAGES + offset)
    }

    /// The pages of `range` that are not absent, in order of address.
    pub fn present(&self, table: &AccessTable, range: &PageRange) -> impl Iterator<Item = PageId> {
        Self::leaves_over(table, range)
            .flat_map(|(_, leaf)| (0..LEAF_PAGES).map(move |at| PageId(leaf * LEAF_PAGES + at)))
            .filter(|&id| self[id].state != State::Absent && range.contains(&self.number(id)))
    }

    /// Frees the leaves over `range` whose pages are all absent.
    pub fn prune(&mut self, table: &mut AccessTable, range: &PageRange) {
        let is_empty = |leaf: &Leaf| leaf.pages.iter().all(|page| page.state == State::Absent);
        let empty: Vec<_> = Self::leaves_over(table, range)
            .filter(|&(_, leaf)| is_empty(&self.leaves[leaf as usize]))
            .collect();
        for (first, leaf) in empty {
            table.0.remove(&first);
            self.leaves[leaf as usize].process = None;
            self.free.push(leaf);
        }
    }

    fn leaves_over(
        table: &AccessTable,
        range: &PageRange,
    ) -> impl Iterator<Item = (PageNumber, u32)> {
        let start = split(range.start).0;
        let leaves = table.0.range(start..range.end.max(start));
        leaves.map(|(&first, &leaf)| (first, leaf))
    }

    #[inline]
    pub fn number(&self, id: PageId) -> PageNumber {
        PageNumber(self.leaves[id.leaf()].first.0 + u64::from(id.0 % LEAF_PAGES))
    }

    #[inline]
    pub fn process(&self, id: PageId) -> ProcessId {
        let process = self.leaves[id.leaf()].process;
        process.expect("a page in use has a process")
    }

    #[inline]
    pub fn belongs_to(&self, id: PageId, process: ProcessId) -> bool {
        let leaf = self.leaves.get(id.leaf());
        leaf.is_some_and(|leaf| leaf.process == Some(process))
    }

    /// Makes `next` the successor of `id`, which may be stale.
    pub fn link(&mut self, id: PageId, next: PageId) {
        if id != next && self.belongs_to(id, self.process(next)) {
            self[id].successor = next;
        }
    }

    /// The successor of `id`, if it still exists.
    pub fn successor(&self, id: PageId) -> Option<PageId> {
        let next = self[id].successor;
        self.belongs_to(next, self.process(id)).then_some(next)
    }
}

impl Index<PageId> for Pages {
    type Output = Page;

    #[inline]
    fn index(&self, id: PageId) -> &Page {
        &self.leaves[id.leaf()].pages[(id.0 % LEAF_PAGES) as usize]
    }
}

impl IndexMut<PageId> for Pages {
    #[inline]
    fn index_mut(&mut self, id: PageId) -> &mut Page {
        &mut self.leaves[id.leaf()].pages[(id.0 % LEAF_PAGES) as usize]
    }
}
