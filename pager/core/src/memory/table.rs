//! The record of every page that a process has touched.
//!
//! Records lie in leaves of neighbouring pages. Each process finds its leaves through its own
//! [`AccessTable`], so a sparse address space costs only what it touches.
//!
//! After a fork the child's table points to the parent's leaves. Such a *shared* leaf is the same
//! for all its owners, and belongs to one of them. The others are its *sharers*.

use std::collections::{BTreeMap, HashMap};
use std::ops::Index;

use super::page::{Page, State};
use crate::ids::{PageId, PageNumber, PageRange, ProcessId};

pub(super) const LEAF_PAGES: usize = 16;

pub(crate) const EVERYWHERE: PageRange = PageNumber(0)..PageNumber(u64::MAX);

/// The process of a free leaf.
const NOBODY: ProcessId = ProcessId(u32::MAX);

/// What a leaf's mapped pages are to their process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Private,
    /// Its own too, but it cannot write to them without a fault.
    Protected,
    /// Protected, in several processes.
    Shared,
}

struct Leaf {
    first: PageNumber,
    process: ProcessId,
    sharing: Sharing,
    pages: [Page; LEAF_PAGES],
}

/// One process's leaves, by the number of their first page.
#[derive(Default)]
pub(super) struct AccessTable(BTreeMap<PageNumber, u32>);

#[derive(Default)]
pub(crate) struct Pages {
    leaves: Vec<Leaf>,
    free: Vec<u32>,
    sharers: HashMap<usize, Vec<ProcessId>>,
}

fn split(page: PageNumber) -> (PageNumber, usize) {
    let offset = usize::from(page.0.to_le_bytes()[0]) % LEAF_PAGES;
    (PageNumber(page.0 - offset as u64), offset)
}

#[inline]
fn leaf_index(id: PageId) -> usize {
    id.index() / LEAF_PAGES
}

fn pages_of(leaf: usize) -> impl Iterator<Item = PageId> {
    (leaf * LEAF_PAGES..(leaf + 1) * LEAF_PAGES).map(PageId::at)
}

impl AccessTable {
    fn leaves_over(&self, range: &PageRange) -> impl Iterator<Item = (PageNumber, usize)> {
        let start = split(range.start).0;
        let leaves = self.0.range(start..range.end.max(start));
        leaves.map(|(&first, &leaf)| (first, leaf as usize))
    }
}

/// Finding records.
impl Pages {
    #[inline]
    pub(super) fn find(&self, table: &AccessTable, page: PageNumber) -> Option<PageId> {
        let (first, offset) = split(page);
        Some(PageId::at(
            *table.0.get(&first)? as usize * LEAF_PAGES + offset,
        ))
    }

    /// The record, unless `id` is no page's.
    pub fn get(&self, id: PageId) -> Option<&Page> {
        (leaf_index(id) < self.leaves.len()).then(|| &self[id])
    }

    /// The page `pages` away from `id`, if it is in the same leaf and so needs no search.
    #[inline]
    pub fn beside(&self, id: PageId, pages: i64) -> Option<PageId> {
        let offset = (id.index() % LEAF_PAGES).checked_add_signed(pages.try_into().ok()?)?;
        (offset < LEAF_PAGES).then(|| PageId::at(leaf_index(id) * LEAF_PAGES + offset))
    }

    /// The page and its neighbours in the same leaf.
    pub fn leaf_of(&self, id: PageId) -> impl Iterator<Item = PageId> + use<> {
        pages_of(leaf_index(id))
    }

    /// The pages of `range` that are not absent, in order of address.
    pub(super) fn present(
        &self,
        table: &AccessTable,
        range: &PageRange,
    ) -> impl Iterator<Item = PageId> {
        (table
            .leaves_over(range)
            .flat_map(|(_, leaf)| pages_of(leaf)))
        .filter(|&id| self[id].state() != State::Absent && range.contains(&self.number(id)))
    }

    #[inline]
    pub fn number(&self, id: PageId) -> PageNumber {
        PageNumber(self.leaves[leaf_index(id)].first.0 + (id.index() % LEAF_PAGES) as u64)
    }

    #[inline]
    pub fn process(&self, id: PageId) -> ProcessId {
        let process = self.leaves[leaf_index(id)].process;
        debug_assert_ne!(process, NOBODY);
        process
    }

    #[inline]
    pub fn belongs_to(&self, id: PageId, process: ProcessId) -> bool {
        let leaf = self.leaves.get(leaf_index(id));
        leaf.is_some_and(|leaf| leaf.process == process)
    }

    /// Makes `next` the successor of `id`, which may be stale.
    pub fn link(&self, id: PageId, next: PageId) {
        if id != next && self.belongs_to(id, self.process(next)) {
            self[id].set_successor(next);
        }
    }

    /// The successor of `id`, if it still exists.
    pub fn successor(&self, id: PageId) -> Option<PageId> {
        let next = self[id].successor();
        self.belongs_to(next, self.process(id)).then_some(next)
    }
}

/// Changing them.
impl Pages {
    #[inline]
    pub(super) fn record(&mut self, id: PageId) -> &mut Page {
        &mut self.leaves[leaf_index(id)].pages[id.index() % LEAF_PAGES]
    }

    #[inline]
    pub(super) fn find_or_add(
        &mut self,
        table: &mut AccessTable,
        process: ProcessId,
        page: PageNumber,
    ) -> PageId {
        let (first, offset) = split(page);
        let leaf = table
            .0
            .entry(first)
            .or_insert_with(|| self.add_leaf(process, first));
        PageId::at(*leaf as usize * LEAF_PAGES + offset)
    }

    fn add_leaf(&mut self, process: ProcessId, first: PageNumber) -> u32 {
        let leaf = Leaf {
            first,
            process,
            sharing: Sharing::Private,
            pages: Default::default(),
        };
        if let Some(index) = self.free.pop() {
            self.leaves[index as usize] = leaf;
            return index;
        }
        let index = self.leaves.len();
        assert!(
            index < leaf_index(PageId::UNKNOWN),
            "a pool holds less than 16 TiB"
        );
        self.leaves.push(leaf);
        crate::narrow(index)
    }

    /// Frees the leaves over `range` whose pages are all absent.
    pub(super) fn prune(&mut self, table: &mut AccessTable, range: &PageRange) {
        let is_absent = |page: &Page| page.state() == State::Absent;
        let is_empty =
            |leaf: &Leaf| leaf.sharing != Sharing::Shared && leaf.pages.iter().all(is_absent);
        let leaves = table.leaves_over(range);
        let empty: Vec<_> = leaves
            .filter(|&(_, leaf)| is_empty(&self.leaves[leaf]))
            .collect();
        for (first, leaf) in empty {
            table.0.remove(&first);
            self.leaves[leaf].process = NOBODY;
            self.leaves[leaf].sharing = Sharing::Private;
            self.free.push(crate::narrow(leaf));
        }
    }
}

/// Sharing them. Any of its pages names a leaf.
impl Pages {
    #[inline]
    pub fn sharing(&self, id: PageId) -> Sharing {
        self.leaves[leaf_index(id)].sharing
    }

    #[inline]
    pub fn any_is_shared(&self) -> bool {
        !self.sharers.is_empty()
    }

    /// The addresses of the page's leaf.
    pub fn leaf_range(&self, id: PageId) -> PageRange {
        let first = self.leaves[leaf_index(id)].first;
        first..PageNumber(first.0 + LEAF_PAGES as u64)
    }

    pub fn count_in_leaf(&self, id: PageId, is_counted: impl Fn(State) -> bool) -> usize {
        let pages = self.leaves[leaf_index(id)].pages.iter();
        pages.filter(|page| is_counted(page.state())).count()
    }

    pub(super) fn leaves(&self, table: &AccessTable, range: &PageRange) -> Vec<PageId> {
        let leaves = table.leaves_over(range);
        leaves
            .map(|(_, leaf)| PageId::at(leaf * LEAF_PAGES))
            .collect()
    }

    pub(super) fn sharers(&self, id: PageId) -> &[ProcessId] {
        self.sharers.get(&leaf_index(id)).map_or(&[], Vec::as_slice)
    }

    /// For a leaf that is not shared.
    pub(super) fn set_protected(&mut self, id: PageId, is_protected: bool) {
        let sharing = &mut self.leaves[leaf_index(id)].sharing;
        assert_ne!(*sharing, Sharing::Shared);
        *sharing = if is_protected {
            Sharing::Protected
        } else {
            Sharing::Private
        };
    }

    /// Points `process`'s table to the leaf, in place of any other.
    pub(super) fn add_sharer(&mut self, id: PageId, table: &mut AccessTable, process: ProcessId) {
        let leaf = &mut self.leaves[leaf_index(id)];
        leaf.sharing = Sharing::Shared;
        table.0.insert(leaf.first, crate::narrow(leaf_index(id)));
        self.sharers
            .entry(leaf_index(id))
            .or_default()
            .push(process);
    }

    pub(super) fn remove_sharer(
        &mut self,
        id: PageId,
        table: &mut AccessTable,
        process: ProcessId,
    ) {
        let leaf = &mut self.leaves[leaf_index(id)];
        table.0.remove(&leaf.first);
        let sharers = self.sharers.entry(leaf_index(id)).or_default();
        sharers.retain(|&own| own != process);
        if sharers.is_empty() {
            self.sharers.remove(&leaf_index(id));
            leaf.sharing = Sharing::Protected;
        }
    }
}

impl Index<PageId> for Pages {
    type Output = Page;

    #[inline]
    fn index(&self, id: PageId) -> &Page {
        &self.leaves[leaf_index(id)].pages[id.index() % LEAF_PAGES]
    }
}
