//! An open swap file or block device.

use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use hybridswap_core::PAGE_SIZE;
use hybridswap_core::device::Direction;
use hybridswap_linux::arena::{Access, Arena, Loan};
use hybridswap_linux::block;
use hybridswap_linux::transfer::Transfer;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::Uid;

use crate::open::{admits_other_users, free_bytes};

pub(crate) const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    /// A file without a name, which goes when it is closed.
    Private,
    /// The user's file, with what to restore when the pool ends.
    Named {
        length: u64,
        permissions: Permissions,
    },
    /// A file of fixed size that stands for a device elsewhere, as `nbdfuse` makes.
    Export,
    Block,
}

#[derive(Clone, Debug)]
pub(crate) struct Device {
    /// Open for direct I/O.
    pub file: Arc<File>,
    pub kind: Kind,
    /// Where slot 0 is, in bytes.
    pub base: u64,
    pub slots: u32,
    /// It would have more slots but for `ulimit -f`.
    pub is_capped: bool,
    /// Its requests cross a network or a user-space server, and may never be answered.
    pub remote: bool,
}

impl Device {
    pub fn offset(&self, slot: u32) -> u64 {
        self.base + u64::from(slot) * PAGE
    }

    /// Prepares a transfer between `frames` and the bytes from `offset` on.
    pub fn transfer(
        &self,
        direction: Direction,
        offset: u64,
        arena: &Arc<Arena>,
        frames: &[u32],
    ) -> io::Result<Transfer> {
        let access = match direction {
            Direction::Read => Access::Exclusive,
            Direction::Write => Access::Shared,
        };
        let loan = Loan::new(arena, frames, access)?;
        Ok(Transfer::new(Arc::clone(&self.file), offset, loan).may_block(self.remote))
    }

    /// Whether it takes space from a local file system as it is written.
    pub fn grows(&self) -> bool {
        matches!(self.kind, Kind::Private | Kind::Named { .. }) && !self.remote
    }

    /// The most bytes that it could hold now, if a file system that others fill decides that.
    pub fn room(&self) -> Option<u64> {
        let system = self.grows().then(|| fstatvfs(&self.file).ok())??;
        let held = self.file.metadata().ok()?.blocks() * 512;
        Some(held.saturating_add(free_bytes(&system)))
    }

    /// Whether someone other than the pool's owner and the machine's administrators may read it.
    pub fn is_exposed(&self) -> io::Result<bool> {
        let metadata = self.file.metadata()?;
        let owner = Uid::from_raw(metadata.uid());
        let anyone_reads = metadata.mode() & 0o004 != 0;
        Ok(match self.kind {
            Kind::Private => false,
            // FUSE may ignore a file's mode, but admits other users only if it is told to.
            Kind::Export => admits_other_users(metadata.dev()),
            Kind::Named { .. } | Kind::Block => {
                anyone_reads || !(owner.is_root() || owner == Uid::effective())
            }
        })
    }

    /// Has the file system set blocks aside for these slots. Keeps what they hold.
    pub fn allocate(&self, slots: Range<u32>) -> io::Result<()> {
        self.fallocate(FallocateFlags::FALLOC_FL_KEEP_SIZE, slots)
    }

    /// Lets the device forget what these slots hold.
    pub fn discard(&self, slots: Range<u32>) -> io::Result<()> {
        if matches!(self.kind, Kind::Block) {
            return block::discard(&self.file, self.offset(slots.start)..self.offset(slots.end));
        }
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        self.fallocate(punch, slots)
    }

    /// Removes the pool's pages from a device that outlives it. Only `written` slots hold any.
    pub fn erase(&self, written: u32) -> io::Result<()> {
        match &self.kind {
            Kind::Named {
                length,
                permissions,
            } => {
                self.file.set_len(0)?;
                self.file.set_len(*length)?;
                self.file.set_permissions(permissions.clone())
            }
            Kind::Export | Kind::Block if written > 0 => self.discard(0..written),
            _ => Ok(()),
        }
    }

    fn fallocate(&self, mode: FallocateFlags, slots: Range<u32>) -> io::Result<()> {
        let start = self.offset(slots.start).cast_signed();
        let end = self.offset(slots.end).cast_signed();
        Ok(fallocate(&self.file, mode, start, end - start)?)
    }
}
