//! The record of every page that a process has touched.
//!
//! Records lie in leaves of neighbouring pages. Each process finds its leaves through its own
//! [`AccessTable`], so a sparse address space costs only what it touches.

use std::collections::BTreeMap;
use std::ops::Index;

use super::page::{Page, State};
use crate::ids::{PageId, PageNumber, PageRange, ProcessId};

const LEAF_PAGES: usize = 16;

pub(crate) const EVERYWHERE: PageRange = PageNumber(0)..PageNumber(u64::MAX);

struct Leaf {
    first: PageNumber,
    process: Option<ProcessId>,
    pages: [Page; LEAF_PAGES],
}

/// One process's leaves, by the number of their first page.
#[derive(Default)]
pub(super) struct AccessTable(BTreeMap<PageNumber, u32>);

#[derive(Default)]
pub(crate) struct Pages {
    leaves: Vec<Leaf>,
    free: Vec<u32>,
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
        process.expect("a page in use has a process")
    }

    #[inline]
    pub fn belongs_to(&self, id: PageId, process: ProcessId) -> bool {
        let leaf = self.leaves.get(leaf_index(id));
        leaf.is_some_and(|leaf| leaf.process == Some(process))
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
            process: Some(process),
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
        let is_empty = |leaf: &Leaf| leaf.pages.iter().all(|page| page.state() == State::Absent);
        let leaves = table.leaves_over(range);
        let empty: Vec<_> = leaves
            .filter(|&(_, leaf)| is_empty(&self.leaves[leaf]))
            .collect();
        for (first, leaf) in empty {
            table.0.remove(&first);
            self.leaves[leaf].process = None;
            self.free.push(crate::narrow(leaf));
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
