//! How far ahead each stream may read, and the frames that takes.

use super::Pool;
use super::prefetch::StreamId;
use crate::device::Tier;
use crate::pages::PageId;
use crate::process::Process;
use crate::process::streams::{FIRST_WINDOW, Step, Stream};
use crate::swap::Meter;

/// The widest windows: for first touches, for an SSD, and for a process with pages on a disk.
const FRESH_WINDOW: usize = 512;
pub(super) const SSD_WINDOW: usize = 1024;
const DISK_WINDOW: usize = 8192;
/// A fault costs about as much as this many pages that are mapped unused. One that was read pushes
/// out another, which may fault and be written again, so a faster SSD does not make it cheaper.
const FRESH_PAGES_PER_FAULT: usize = 10;
const READ_PAGES_PER_FAULT: usize = 2;
/// Up to these widths a window is as long as its stream: for first touches, and for an SSD.
const EAGER_FRESH_WINDOW: usize = 64;
const EAGER_SSD_WINDOW: usize = 12;
/// A stream is over once its process has had this many other faults.
const PATIENCE_FAULTS: u64 = 128;

impl Pool {
    /// Lets a confirmed stream go on, with the window that it has earned and the pool can afford.
    pub(super) fn resume(&mut self, id: StreamId, fresh: bool) {
        let now = (self.clock, self.processes[id.process].streams.faults);
        let stream = self.stream(id);
        stream.fresh = fresh;
        (stream.confirmed_at, stream.confirmed_by) = now;
        (stream.blocked, stream.halted) = (false, false);
        let wanted = self.wanted_windows();
        let earned = self.wanted_window(&self.processes[id.process], id.index);
        let afforded =
            earned * self.budget.max_windows / wanted.max(self.budget.max_windows).max(1);
        self.budget
            .grow_prefetch_room(self.prefetch_room_for(wanted));
        self.stream(id).window = afforded.max(FIRST_WINDOW);
        let segment = self.segment(id);
        let stream = self.stream(id);
        if stream.sentinels.is_empty() && stream.unconfirmed == 0 {
            stream.until_sentinel = stream.until_sentinel.saturating_add(segment);
        }
        self.keep_busy(id);
    }

    fn wanted_window(&self, process: &Process, index: usize) -> usize {
        let stream = &process.streams.all[index];
        let widest = match stream.fresh {
            true => FRESH_WINDOW,
            false if process.out[Tier::Disk as usize] > 0 => DISK_WINDOW,
            false => SSD_WINDOW,
        };
        let disk = self.swap.meter(Tier::Disk).filter(|_| stream.seeks);
        let (enough, fault_pages) = match disk.map(Meter::pages_per_seek) {
            _ if stream.fresh => (EAGER_FRESH_WINDOW, FRESH_PAGES_PER_FAULT),
            // Waiting for a seek is far worse than any waste.
            Some(pages) => (8 * pages, READ_PAGES_PER_FAULT),
            None => (EAGER_SSD_WINDOW, READ_PAGES_PER_FAULT),
        };
        process
            .streams
            .earned_window(index, enough, fault_pages)
            .min(widest)
            .min(self.budget.max_windows)
    }

    fn is_live(&self, process: &Process, stream: &Stream) -> bool {
        let quiet = self.clock.since(stream.confirmed_at) as usize;
        stream.step != Step::Listed
            && quiet <= 2 * self.budget.max_windows
            && process.streams.faults <= stream.confirmed_by + PATIENCE_FAULTS
    }

    /// Whether a live stream has predicted the page.
    pub(super) fn is_awaited(&self, id: PageId) -> bool {
        let process = &self.processes[self.pages.process(id)];
        let stream = process.streams.all.get(usize::from(self.pages[id].stream));
        stream.is_some_and(|stream| match stream.step {
            Step::Listed => stream.is_hinted && !stream.halted && !stream.pending.is_empty(),
            _ => self.is_live(process, stream),
        })
    }

    /// The windows that a process's live streams have earned.
    pub(super) fn wanted_windows_of(&self, process: &Process) -> impl Iterator<Item = usize> {
        let streams = process.streams.all.iter().enumerate();
        let live = streams.filter(|(_, stream)| self.is_live(process, stream));
        live.map(|(index, _)| self.wanted_window(process, index))
    }

    pub(super) fn wanted_windows(&self) -> usize {
        let processes = self.processes.values();
        processes
            .flat_map(|process| self.wanted_windows_of(process))
            .sum()
    }

    /// Frames for these windows, for pages that turn out unneeded, and for reading around a seek.
    pub(super) fn prefetch_room_for(&self, windows: usize) -> usize {
        let windows = windows.min(self.budget.max_windows);
        let on_disk = self
            .processes
            .values()
            .any(|process| process.out[Tier::Disk as usize] > 0);
        windows
            + windows / 8
            + if on_disk {
                2 * self.pages_around_seek()
            } else {
                0
            }
    }

    /// The pages between two sentinels.
    pub(super) fn segment(&mut self, id: StreamId) -> usize {
        let batch = self.budget.batch;
        (self.stream(id).window / 2).clamp(1, batch)
    }
}
