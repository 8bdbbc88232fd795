//! Buffers between the caller's frames and the kernel. A request goes through them if
//! - its device is encrypted, because a frame must stay readable while it is written;
//! - its device is remote, so that it can be given up while the kernel still has it;
//! - its frames are scattered. A virtual disk can spend 10 us on each separate piece of physical
//!   memory, where copying a page into a huge one takes less than 1 us.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use hybridswap_core::device::Direction;
use hybridswap_linux::arena::{Access, Arena, Loan};
use hybridswap_linux::transfer::Transfer;

use super::cipher::Cipher;
use crate::Storage;
use crate::device::Device;

pub(super) const STAGED_PIECE_PAGES: u32 = 64;
/// Buffers are handed out in blocks of 64 KiB, which devices take at full speed.
const BLOCK_PAGES: u32 = 16;
/// The blocks of all of a pool's devices together: one huge page, unless there are more than four.
const POOL_BLOCKS: u32 = 32;
/// Blocks that only urgent requests may take.
const URGENT_BLOCKS: u32 = STAGED_PIECE_PAGES / BLOCK_PAGES;
/// Frames count as scattered if their runs are shorter than this on average.
const SHORT_RUN_PAGES: usize = 8;

/// One device's share of the buffers, so that a silent device cannot take them all.
pub(super) struct Staging {
    buffers: Arc<Arena>,
    /// In descending order, so that pieces tend to get neighbours.
    free_blocks: Vec<u32>,
    cipher: Option<Cipher>,
    remote: bool,
}

/// A piece's buffers, and the frames that they stand for.
pub(super) struct Staged {
    direction: Direction,
    first_slot: u32,
    buffers: Vec<u32>,
    frames: Vec<u32>,
}

impl Staging {
    /// One for each device.
    pub fn for_pool(storage: &Storage) -> io::Result<Vec<Self>> {
        let devices = u32::try_from(storage.members.len()).expect("a pool has few devices");
        let share = (POOL_BLOCKS / devices).max(2 * URGENT_BLOCKS);
        let buffers = Arc::new(Arena::new(POOL_BLOCKS.max(share * devices) * BLOCK_PAGES)?);
        buffers.prefer_huge_pages(buffers.frames());
        let mut shares = Vec::new();
        for (number, member) in (0..).zip(&storage.members) {
            shares.push(Self {
                buffers: Arc::clone(&buffers),
                free_blocks: (number * share..(number + 1) * share).rev().collect(),
                cipher: member.encrypted.then(Cipher::new).transpose()?,
                remote: member.device.remote,
            });
        }
        Ok(shares)
    }

    /// Whether a request for these frames goes through buffers.
    pub fn is_needed(&self, arena: &Arena, frames: &[u32]) -> bool {
        let runs = arena.physical_runs(frames);
        let scattered = runs > 1 && runs * SHORT_RUN_PAGES > frames.len();
        scattered || self.remote || self.cipher.is_some()
    }

    pub fn has_room(&self, pages: usize, urgent: bool) -> bool {
        let kept = if urgent { 0 } else { URGENT_BLOCKS as usize };
        self.free_blocks.len() >= pages.div_ceil(BLOCK_PAGES as usize) + kept
    }

    /// Takes buffers for a piece that there is room for, and fills them if it is a write.
    pub fn stage(
        &mut self,
        direction: Direction,
        first_slot: u32,
        arena: &Arc<Arena>,
        frames: &[u32],
    ) -> io::Result<Staged> {
        // Frames that could not be lent to the kernel cannot be staged either.
        let access = match direction {
            Direction::Read => Access::Exclusive,
            Direction::Write => Access::Shared,
        };
        drop(Loan::new(arena, frames, access)?);
        let buffers = std::iter::from_fn(|| self.free_blocks.pop())
            .flat_map(|block| block * BLOCK_PAGES..(block + 1) * BLOCK_PAGES)
            .take(frames.len())
            .collect();
        let staged = Staged {
            direction,
            first_slot,
            buffers,
            frames: frames.to_vec(),
        };
        if direction == Direction::Write
            && let Err(error) = self.fill(&staged, arena)
        {
            self.recycle(staged);
            return Err(error);
        }
        Ok(staged)
    }

    pub fn transfer(&self, device: &Device, staged: &Staged) -> Transfer {
        let offset = device.offset(staged.first_slot);
        device
            .transfer(staged.direction, offset, &self.buffers, &staged.buffers)
            .expect("the buffers were free")
    }

    /// Ends a piece, given its transfer's result. A good read fills its frames.
    pub fn finish(
        &mut self,
        staged: Staged,
        result: io::Result<()>,
        arena: &Arena,
    ) -> io::Result<()> {
        let result = match staged.direction {
            Direction::Read => result.and_then(|()| self.deliver(&staged, arena)),
            Direction::Write => result.inspect_err(|_| self.forget(staged.slots())),
        };
        self.recycle(staged);
        result
    }

    /// Frees a piece's buffers without touching its frames.
    pub fn recycle(&mut self, staged: Staged) {
        let firsts = staged.buffers.iter().step_by(BLOCK_PAGES as usize);
        self.free_blocks
            .extend(firsts.map(|first| first / BLOCK_PAGES));
        self.free_blocks
            .sort_unstable_by(|left, right| right.cmp(left));
    }

    /// Notes that these slots hold nothing of value.
    pub fn forget(&mut self, slots: Range<u32>) {
        if let Some(cipher) = &mut self.cipher {
            cipher.forget(slots);
        }
    }

    fn fill(&mut self, staged: &Staged, arena: &Arena) -> io::Result<()> {
        staged.pages().try_for_each(|(slot, buffer, frame)| {
            self.buffers.with_frame_mut(buffer, |bytes| {
                arena.with_frame(frame, |page| bytes.copy_from_slice(page));
                self.cipher
                    .as_mut()
                    .map_or(Ok(()), |cipher| cipher.seal(slot, bytes))
            })
        })
    }

    fn deliver(&self, staged: &Staged, arena: &Arena) -> io::Result<()> {
        staged.pages().try_for_each(|(slot, buffer, frame)| {
            arena.with_frame_mut(frame, |page| {
                self.buffers
                    .with_frame(buffer, |bytes| page.copy_from_slice(bytes));
                self.cipher
                    .as_ref()
                    .map_or(Ok(()), |cipher| cipher.open(slot, page))
            })
        })
    }
}

impl Staged {
    fn slots(&self) -> Range<u32> {
        let pages = u32::try_from(self.frames.len()).expect("a piece is short");
        self.first_slot..self.first_slot + pages
    }

    /// Each page's slot, buffer and frame.
    fn pages(&self) -> impl Iterator<Item = (u32, u32, u32)> {
        let places = self.buffers.iter().zip(&self.frames);
        self.slots()
            .zip(places)
            .map(|(slot, (&buffer, &frame))| (slot, buffer, frame))
    }
}
