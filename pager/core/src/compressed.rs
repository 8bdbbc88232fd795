//! Compressed pages, packed into frames.
//!
//! A pack is one frame of items, each found by its page's digest, and goes to a device as one
//! slot. No item spans two packs, so a lone fault on a packed page still costs one 4 KiB read.

use std::collections::{BTreeMap, HashMap};

use crate::PAGE_SIZE;
use crate::ids::{Frame, PageId};

/// A page that compresses no further than this stays as it is.
pub const LARGEST_ITEM: usize = PAGE_SIZE * 3 / 4;
/// Packs that take new items. More of them fill better, but scatter neighbouring pages.
const OPEN_PACKS: usize = 6;

struct Pack {
    /// Each with its size.
    members: Vec<(PageId, u32)>,
    /// The bytes of all items, and of the pages that are still here.
    used: usize,
    live: usize,
    serial: u64,
}

impl Pack {
    fn index_of(&self, id: PageId) -> usize {
        let index = self.members.iter().position(|member| member.0 == id);
        index.expect("a packed page is in its pack")
    }

    /// Whether so many of its pages have left that the others should move closer together.
    fn is_sparse(&self) -> bool {
        self.live < self.used * 7 / 10
    }
}

#[derive(Default)]
pub(crate) struct Packs {
    packs: HashMap<Frame, Pack>,
    /// The packs that are not being written, oldest first.
    waiting: BTreeMap<u64, Frame>,
    open: Vec<Frame>,
    next_serial: u64,
}

impl Packs {
    /// All packs, and so the frames that they take.
    pub fn len(&self) -> usize {
        self.packs.len()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn writing(&self) -> usize {
        self.packs.len() - self.waiting.len()
    }

    /// The pages in all packs.
    pub fn pages(&self) -> usize {
        self.packs.values().map(|pack| pack.members.len()).sum()
    }

    /// The waiting packs, and whether each is sparse.
    pub fn oldest(&self) -> impl Iterator<Item = (Frame, bool)> {
        (self.waiting.values()).map(|frame| (*frame, self.packs[frame].is_sparse()))
    }

    pub fn members(&self, frame: Frame) -> Vec<PageId> {
        let members = self.packs.get(&frame).map_or(&[][..], |pack| &pack.members);
        let mut members: Vec<_> = members.iter().map(|member| member.0).collect();
        members.sort_unstable();
        members
    }

    /// The open pack that an item fits most tightly.
    pub fn best_fit(&self, bytes: usize) -> Option<Frame> {
        let open = self
            .open
            .iter()
            .map(|frame| (self.packs[frame].used, *frame));
        let fullest = open.filter(|(used, _)| used + bytes <= PAGE_SIZE).max();
        fullest.map(|(_, frame)| frame)
    }

    pub fn start(&mut self, frame: Frame) {
        if self.open.len() == OPEN_PACKS {
            self.open.remove(0);
        }
        self.open.push(frame);
        let pack = Pack {
            members: Vec::new(),
            used: 0,
            live: 0,
            serial: self.next_serial,
        };
        self.next_serial += 1;
        self.waiting.insert(pack.serial, frame);
        self.packs.insert(frame, pack);
    }

    /// Adds a page's item, and returns its offset.
    pub fn append(&mut self, frame: Frame, id: PageId, bytes: usize) -> usize {
        let pack = self.pack(frame);
        pack.members.push((id, crate::narrow(bytes)));
        pack.live += bytes;
        pack.used += bytes;
        pack.used - bytes
    }

    /// A page's item serves its copy too.
    pub fn share_item(&mut self, frame: Frame, original: PageId, copy: PageId) {
        let pack = self.pack(frame);
        let (_, bytes) = pack.members[pack.index_of(original)];
        pack.members.push((copy, bytes));
        pack.live += bytes as usize;
    }

    pub fn leave(&mut self, frame: Frame, id: PageId) {
        let pack = self.pack(frame);
        pack.live -= pack.members.swap_remove(pack.index_of(id)).1 as usize;
        if pack.live == 0 {
            self.withdraw(frame);
            self.packs.remove(&frame);
        }
    }

    /// The pack takes no more items, and no longer waits to be written.
    pub fn withdraw(&mut self, frame: Frame) {
        self.open.retain(|&open| open != frame);
        self.waiting.remove(&self.packs[&frame].serial);
    }

    /// Its write has failed.
    pub fn put_back(&mut self, frame: Frame) {
        if let Some(pack) = self.packs.get(&frame) {
            self.waiting.insert(pack.serial, frame);
        }
    }

    fn pack(&mut self, frame: Frame) -> &mut Pack {
        self.packs
            .get_mut(&frame)
            .expect("a packed page has a pack")
    }
}

/// Skips ever more pages while a process's data does not compress.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
    skips: u32,
}

impl Backoff {
    pub fn should_try(&mut self) -> bool {
        let skip = self.skips > 0;
        self.skips -= u32::from(skip);
        !skip
    }

    pub fn note(&mut self, compressed: bool) {
        self.failures = if compressed {
            0
        } else {
            (self.failures + 1).min(13)
        };
        self.skips = (1 << self.failures) >> 6;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tries(backoff: &mut Backoff, pages: usize, compresses: bool) -> usize {
        let tried = |_: &usize| {
            let tried = backoff.should_try();
            if tried {
                backoff.note(compresses);
            }
            tried
        };
        (0..pages).filter(tried).count()
    }

    #[test]
    fn compression_backs_off_and_resumes() {
        let mut backoff = Backoff::default();
        assert_eq!(tries(&mut backoff, 1000, true), 1000);
        tries(&mut backoff, 1000, false);
        assert_eq!(tries(&mut backoff, 129 * 100, false), 100);
        assert!(tries(&mut backoff, 1000, true) >= 1000 - 128);
    }
}
