//! How the agent takes pages out of the program.
//!
//! Page `i` of a take goes to page `i` of the staging area, and from there down the pipe. The
//! pager reads no events meanwhile, and the kernel refuses to move anything while one is unread.
//! So an address still means what it meant when the pager chose it.

use core::ops::Range;
use core::sync::atomic::AtomicU32;
use core::{iter, slice};

use super::agent::Agent;
use super::link;
use super::pagemap::HUGE_PAGE;
use super::sys::{self, Errno, MADV_COLD, MADV_POPULATE_WRITE, nr};
use crate::abi::{Lock, Outcome, PAGE, Report, TAKE_PAGES};

/// Held by the agent during a take, and by the hook that locks all memory.
pub static STAGING_LOCK: Lock = Lock(AtomicU32::new(Lock::FREE));

impl Agent {
    pub fn take(&self) {
        let take = &self.shared.take;
        if !STAGING_LOCK.try_acquire() {
            take.set(take.indices(), Outcome::Pinned);
            return self.report(Report::Taken);
        }
        let must_unshare = if self.guard_listed_ranges() {
            self.stage_and_send()
        } else {
            self.report(Report::Taken);
            false
        };
        link::release(&STAGING_LOCK);
        if must_unshare {
            // A page that a fork has shared can be moved only once it has been written to.
            for run in self.runs(Outcome::Held) {
                let _ = sys::advise(self.addresses(&run), MADV_POPULATE_WRITE);
            }
            self.report(Report::Ready);
        }
    }

    /// Returns whether the pager now waits for [`Report::Ready`].
    fn stage_and_send(&self) -> bool {
        let (take, staging) = (&self.shared.take, self.area.staging());
        if self.shared.evict_by_copy.get() {
            take.set(take.indices(), Outcome::Unmovable);
        } else {
            self.split_huge_pages();
            self.hold_swapped_pages();
            let _ = self
                .runs(Outcome::Asked)
                .try_for_each(|run| self.move_run(run));
            self.find_unreported_moves();
        }
        // While it is registered, filling or emptying it would wait for the pager.
        // SAFETY: the staging area is never paged.
        let _ = unsafe { self.uffd.unregister(staging.clone()) };
        if self.any(Outcome::Unmovable) {
            self.copy_and_drop();
        }
        self.send_staged();
        let must_unshare = self.any(Outcome::Held);
        self.report(match must_unshare {
            true => Report::TakenAndUnsharing,
            false => Report::Taken,
        });
        // SAFETY: the pipe keeps the pages until the pager has read them.
        while let Err(error) = unsafe { sys::discard(staging.clone()) } {
            // Pages that stayed would pass for those of the next take.
            if error != Errno::INVAL {
                sys::exit_process(super::OWN_FAILURE);
            }
            sys::unlock_memory(staging.clone());
        }
        let _ = self.uffd.register(staging);
        must_unshare
    }

    fn any(&self, outcome: Outcome) -> bool {
        self.runs(outcome).next().is_some()
    }

    /// The stretches of the take whose pages are neighbours and have `outcome`.
    fn runs(&self, outcome: Outcome) -> impl Iterator<Item = Range<usize>> {
        let take = &self.shared.take;
        let mut rest = take.indices();
        iter::from_fn(move || {
            let first = rest.find(|&index| take.outcome(index) == outcome)?;
            let continues = |index: &usize| {
                take.outcome(*index) == outcome
                    && take.address(*index) == take.address(index - 1) + PAGE
            };
            rest.start += rest.clone().take_while(continues).count();
            Some(first..rest.start)
        })
    }

    fn addresses(&self, run: &Range<usize>) -> Range<usize> {
        let start = self.shared.take.address(run.start);
        start..start + run.len() * PAGE
    }

    fn staged(&self, index: usize) -> usize {
        self.area.staging().start + index * PAGE
    }

    /// A move tries to split a huge page for as long as it is pinned, which may be for ever. This
    /// tries once, and leaves out those that stay whole.
    fn split_huge_pages(&self) {
        /// Asking about more would slow a scattered take down, so it takes a reason.
        const FEW: usize = 16;
        let take = &self.shared.take;
        let block = |index: usize| take.address(index) / HUGE_PAGE;
        let firsts = || (take.indices()).filter(|&at| at == 0 || block(at) != block(at - 1));
        if firsts().count() > FEW && !self.shared.has_pins.get() {
            return;
        }
        for first in firsts().filter(|&first| self.tools.pagemap.is_huge(take.address(first))) {
            let _ = sys::advise(self.addresses(&(first..first + 1)), MADV_COLD);
            if self.tools.pagemap.is_huge(take.address(first)) {
                let rest = first..take.indices().end;
                let count = rest.take_while(|&at| block(at) == block(first)).count();
                take.set(first..first + count, Outcome::Held);
            }
        }
    }

    /// Leaves out the pages that the kernel has swapped out. Unsharing brings them back.
    fn hold_swapped_pages(&self) {
        if !self.shared.fears_swap_cache.get() {
            return;
        }
        for run in self.runs(Outcome::Asked) {
            let swapped = self.tools.pagemap.swapped(self.addresses(&run));
            for (index, _) in run.zip(swapped).filter(|&(_, is_swapped)| is_swapped) {
                self.shared.take.set(index..index + 1, Outcome::Held);
            }
        }
    }

    /// Fails if the address space is changing, in which case nothing more will move.
    fn move_run(&self, mut run: Range<usize>) -> Result<(), Errno> {
        let mut span = run.len();
        while !run.is_empty() {
            let part = run.start..run.end.min(run.start + span);
            let (from, to) = (self.addresses(&part), self.staged(part.start));
            // SAFETY: the pager asked for these pages, and gives them back on a fault.
            let (count, outcome) = match unsafe { self.uffd.move_pages(from.clone(), to) } {
                Ok(bytes) => {
                    span = TAKE_PAGES.min(span * 2);
                    (bytes / PAGE, Outcome::Moved)
                }
                // The part may lie in two mappings.
                Err(Errno::INVAL) if part.len() > 1 => {
                    span = part.len() / 2;
                    continue;
                }
                Err(Errno::INVAL) => (1, self.why_refused(from)),
                Err(Errno::EXIST) => (1, Outcome::Moved),
                Err(Errno::NOENT) => (1, Outcome::Absent),
                Err(Errno::BUSY) => (1, Outcome::Held),
                Err(Errno::AGAIN) => return Err(Errno::AGAIN),
                Err(_) => (1, Outcome::Pinned),
            };
            self.shared.take.set(run.start..run.start + count, outcome);
            run.start += count;
        }
        Ok(())
    }

    /// A page that is locked, executable or read-only differs from the staging area. Only one that
    /// cannot be written is safe to copy, and only for such a one is a move onto itself invalid.
    fn why_refused(&self, page: Range<usize>) -> Outcome {
        // SAFETY: a page that moves onto itself stays where it is.
        match unsafe { self.uffd.move_pages(page.clone(), page.start) } {
            Err(Errno::INVAL) => Outcome::Unmovable,
            Err(Errno::AGAIN) => Outcome::Asked,
            _ => Outcome::Pinned,
        }
    }

    /// Some kernels move more pages than they report when a move ends early.
    fn find_unreported_moves(&self) {
        let (take, staging) = (&self.shared.take, self.area.staging());
        if take
            .indices()
            .all(|index| take.outcome(index) == Outcome::Moved)
        {
            return;
        }
        let exists = self.tools.pagemap.existing(staging);
        for index in take.indices().filter(|&index| exists[index]) {
            take.set(index..index + 1, Outcome::Moved);
        }
    }

    /// Dropping pages raises events, so the pager has to read again. The lock then has to keep the
    /// mappings as they are.
    fn copy_and_drop(&self) {
        if !self.shared.lock.try_acquire() {
            return;
        }
        if !self.shared.evict_by_copy.get() {
            // A page that a hook has made writable meanwhile may be in a device's hands by now.
            for index in self.runs(Outcome::Unmovable).flatten() {
                let page = index..index + 1;
                let outcome = self.why_refused(self.addresses(&page));
                self.shared.take.set(page, outcome);
            }
        }
        self.runs(Outcome::Unmovable).for_each(|run| self.copy(run));
        if self.any(Outcome::Copied) {
            self.report(Report::Dropping);
            self.runs(Outcome::Copied)
                .for_each(|run| self.drop_run(run));
        }
        link::release(&self.shared.lock);
    }

    fn copy(&self, run: Range<usize>) {
        let from = self.addresses(&run);
        // SAFETY: this part of the staging area is accessible, and nobody else uses it.
        let to = unsafe { slice::from_raw_parts_mut(self.staged(run.start) as _, from.len()) };
        let read = |_| {
            let memory = self.tools.memory.as_ref().ok_or(Errno::ACCES)?;
            memory.read_at(to, from.start)
        };
        let outcome = match self.uffd.write_protect(from.clone()).and_then(read) {
            Ok(bytes) if bytes == from.len() && !sys::is_locked(from) => Outcome::Copied,
            Err(Errno::AGAIN) => Outcome::Asked,
            _ if run.len() > 1 => return run.for_each(|index| self.copy(index..index + 1)),
            _ => Outcome::Pinned,
        };
        self.shared.take.set(run, outcome);
    }

    fn drop_run(&self, run: Range<usize>) {
        // SAFETY: the copies are on their way to the pager, and a writer has to wait for it.
        let outcome = match unsafe { sys::discard(self.addresses(&run)) } {
            Ok(_) => Outcome::Moved,
            // Some of it has just been locked, and the pages before that part have gone. Another
            // try would raise their events again. A page that stayed is never overwritten.
            Err(_) if run.len() > 1 => Outcome::Moved,
            Err(_) => Outcome::Pinned,
        };
        self.shared.take.set(run, outcome);
    }

    /// The pager asks for no more than the pipe holds, and notices if less arrives.
    fn send_staged(&self) {
        const SPLICE_F_NONBLOCK: usize = 2;
        let take = &self.shared.take;
        let mut parts = [[0, 0]; TAKE_PAGES];
        let mut count = 0;
        for index in take
            .indices()
            .filter(|&index| take.outcome(index) == Outcome::Moved)
        {
            if index == 0 || take.outcome(index - 1) != Outcome::Moved {
                parts[count][0] = self.staged(index);
                count += 1;
            }
            parts[count - 1][1] += PAGE;
        }
        let parts = parts.as_ptr();
        // SAFETY: the parts are `iovec`s, which describe pages that are present.
        unsafe {
            // Podman forbids the call that needs no copy.
            let _ = syscall!(nr::VMSPLICE, self.pipe.0, parts, count, SPLICE_F_NONBLOCK)
                .or_else(|_| syscall!(nr::WRITEV, self.pipe.0, parts, count));
        }
    }
}
