//! Requests to the devices, and what their completions mean.
//!
//! A request holds its frames until it ends, and a write holds its slots too. A page gets its
//! slot only when the write has succeeded, and only if it is still in that frame. So a page can be
//! mapped, moved or discarded at any time, and its last copy is never dropped early.

use super::Pool;
use crate::device::{Direction, Tier};
use crate::host::{Content, Failure, Host, Io, MAX_BATCH_PAGES, Warning};
use crate::ids::{Frame, IoId, ProcessId};
use crate::pages::{Flags, PageId, State};
use crate::swap::Slot;
use crate::{Nanos, bytes};

/// How often a page is read before its process is stopped.
const READ_ATTEMPTS: u8 = 3;

/// Fewer pages than this do not repay a seek.
const SHORTEST_DISK_RUN: usize = 4;

pub(super) struct Request {
    pub direction: Direction,
    pub first_slot: Slot,
    pub pages: Vec<PageId>,
    pub frames: Vec<Frame>,
    /// It writes packs, each named by one of its pages.
    pub writes_packs: bool,
    pub riders: Vec<Rider>,
    since: Nanos,
    attempt: u8,
}

/// A further page in a pack that is being read for another.
pub(super) struct Rider {
    id: PageId,
    pub frame: Frame,
    pack: Frame,
}

impl Request {
    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let slots = std::iter::successors(Some(self.first_slot), |slot| slot.offset(1));
        slots.take(self.pages.len())
    }
}

/// Whether few of the slots near this one are among `sorted`. A sweep with holes is not sparse.
fn is_sparse_around(slot: Slot, sorted: &[Slot]) -> bool {
    const REACH: i32 = 16;
    const DENSE: usize = 14;
    let before = |steps| sorted.partition_point(|&other| Some(other) < slot.offset(steps));
    before(REACH).saturating_sub(before(-REACH)) < DENSE
}

impl Pool {
    /// Reads pages that are out, in as few requests as their slots allow. There are frames for all.
    pub(super) fn read_pages(
        &mut self,
        host: &mut impl Host,
        process: ProcessId,
        mut ids: Vec<PageId>,
        urgent: bool,
    ) {
        ids.retain(|&id| {
            let page = self.pages[id];
            // A page may be listed twice.
            if page.state != State::Out {
                return false;
            }
            if page.flags.contains(Flags::EARLY) {
                self.processes[process]
                    .loops
                    .early_page_returned(page.position);
            }
            self.pages[id].flags.insert(Flags::RETURNED);
            self.set_state(id, State::Reading);
            true
        });
        ids.sort_by_key(|&id| self.pages[id].slot);
        ids.iter()
            .for_each(|&id| self.pages[id].frame = self.frames.allocate());
        let slot = |id: &PageId| self.pages[*id].slot;
        let slots: Vec<_> = ids.iter().map(slot).collect();
        let by_slot: Vec<_> = ids.chunk_by(|a, b| slot(a) == slot(b)).collect();
        let runs = by_slot.chunk_by(|a, b| slot(&a[0]).is_followed_by(slot(&b[0])));
        for run in runs
            .flat_map(|run| run.chunks(MAX_BATCH_PAGES))
            .collect::<Vec<_>>()
        {
            let frame = |id: PageId| self.pages[id].frame;
            let riders = run.iter().flat_map(|group| {
                group[1..].iter().map(|&id| Rider {
                    id,
                    frame: frame(id),
                    pack: frame(group[0]),
                })
            });
            let riders: Vec<_> = riders.collect();
            riders
                .iter()
                .for_each(|rider| self.frames.share(rider.frame));
            let pages: Vec<_> = run.iter().map(|group| group[0]).collect();
            let first_slot = self.pages[pages[0]].slot;
            let is_misplaced = pages.len() < SHORTEST_DISK_RUN
                && self.swap.tier(first_slot) == Some(Tier::Disk)
                && is_sparse_around(first_slot, &slots);
            for &id in &pages {
                self.pages[id].flags.set(Flags::MISPLACED, is_misplaced);
            }
            if is_misplaced {
                self.processes[process]
                    .bets
                    .lose_a_little(self.pages.number(pages[0]), self.swap.ssd_pages_per_seek());
            }
            self.submit(host, Direction::Read, first_slot, &pages, urgent)
                .riders = riders;
        }
    }

    /// Starts a request for pages of one process that have frames.
    pub(super) fn submit(
        &mut self,
        host: &mut impl Host,
        direction: Direction,
        first_slot: Slot,
        ids: &[PageId],
        urgent: bool,
    ) -> &mut Request {
        let frames: Vec<_> = ids.iter().map(|&id| self.pages[id].frame).collect();
        frames.iter().for_each(|&frame| self.frames.share(frame));
        let (id, now) = self.start_io(host, direction, first_slot, ids[0], &frames, urgent);
        self.requests.entry(id).or_insert(Request {
            direction,
            first_slot,
            pages: ids.to_vec(),
            frames,
            writes_packs: false,
            riders: Vec::new(),
            since: now,
            attempt: 1,
        })
    }

    /// Hands a request to the host, and counts it for the process of `page`. Returns its start too.
    pub(super) fn start_io(
        &mut self,
        host: &mut impl Host,
        direction: Direction,
        first_slot: Slot,
        page: PageId,
        frames: &[Frame],
        urgent: bool,
    ) -> (IoId, Nanos) {
        let (id, now) = (IoId(self.next_request), host.now());
        self.next_request += 1;
        host.submit(Io {
            id,
            device: first_slot.device(),
            direction,
            first_slot: first_slot.index(),
            frames,
            urgent,
        });

        let device = &mut self.swap.devices[first_slot.device()];
        device.meter.begin(now);
        if direction == Direction::Write {
            device.health.begin_write();
        }
        let counters = &mut self.processes[self.pages.process(page)].counters;
        let traffic = match device.tier {
            Tier::Ssd => &mut counters.ssd,
            Tier::Disk => &mut counters.disk,
        };
        let (requests, total) = match direction {
            Direction::Read => (&mut traffic.reads, &mut traffic.bytes_read),
            Direction::Write => (&mut traffic.writes, &mut traffic.bytes_written),
        };
        *requests += 1;
        *total += bytes(frames.len());
        (id, now)
    }

    /// Tells a request's device how it went.
    pub(super) fn end_io(
        &mut self,
        host: &mut impl Host,
        direction: Direction,
        first_slot: Slot,
        pages: usize,
        since: Nanos,
        succeeded: bool,
    ) {
        let (now, index) = (host.now(), first_slot.device());
        let device = &mut self.swap.devices[index];
        let waited = now.saturating_sub(since);
        device.meter.end(now, waited, direction, pages);
        if direction == Direction::Write && self.swap.end_write(index, since, now, succeeded) {
            host.warn(Warning::WriteFailed { device: index });
        }
    }

    pub fn completed(&mut self, host: &mut impl Host, id: IoId, succeeded: bool) {
        let Some(request) = self.requests.remove(&id) else {
            return self.finish_transfer(host, id, succeeded);
        };
        let (first_slot, pages) = (request.first_slot, request.pages.len());
        self.end_io(
            host,
            request.direction,
            first_slot,
            pages,
            request.since,
            succeeded,
        );
        // Riders come first, because the page that a pack was read for is unpacked over it.
        for rider in &request.riders {
            let page = &self.pages[rider.id];
            if (page.state, page.frame) == (State::Reading, rider.frame) {
                let pack = succeeded.then_some(rider.pack);
                self.finish_read(host, rider.id, pack, request.attempt);
            }
            self.frames.free(rider.frame);
        }
        for ((&id, &frame), slot) in request
            .pages
            .iter()
            .zip(&request.frames)
            .zip(request.slots())
        {
            let page = &self.pages[id];
            let state = (page.frame == frame).then_some(page.state);
            match (request.direction, state) {
                (Direction::Read, Some(State::Reading)) => {
                    self.finish_read(host, id, succeeded.then_some(frame), request.attempt);
                }
                (Direction::Read, _) => {}
                _ if request.writes_packs => self.finish_pack_write(frame, slot, succeeded),
                (Direction::Write, Some(State::Writing)) => self.finish_write(id, slot, succeeded),
                (Direction::Write, _) => self.swap.free(slot),
            }
            self.frames.free(frame);
        }
    }

    /// `source` is the frame that holds the page's slot, unless the read failed.
    fn finish_read(
        &mut self,
        host: &mut impl Host,
        id: PageId,
        source: Option<Frame>,
        attempt: u8,
    ) {
        let page = self.pages[id];
        let is_right = |source| match page.flags.contains(Flags::SLOT_IS_PACK) {
            true => self.unpack(host, id, source, page.frame),
            false => host.inspect(source) == Content::Data(page.digest),
        };
        if source.is_some_and(is_right) {
            return self.set_state(id, State::Prefetched);
        }
        let (process, number) = (self.pages.process(id), self.pages.number(id));
        let mut waiters = self.waiters.iter();
        let demanded = waiters.any(|waiter| waiter.process == process && waiter.page == number);
        if demanded && attempt < READ_ATTEMPTS {
            self.submit(host, Direction::Read, page.slot, &[id], true)
                .attempt = attempt + 1;
            return;
        }
        // A page that nobody waits for may never be needed, so it is left for its own fault.
        self.set_state(id, State::Out);
        if demanded {
            let (device, slot) = (page.slot.device(), page.slot.index());
            let failure = match source {
                Some(_) => Failure::Corrupt { device, slot },
                None => Failure::Unreadable { device, slot },
            };
            self.fail(process, failure);
        }
    }

    fn finish_write(&mut self, id: PageId, slot: Slot, succeeded: bool) {
        if succeeded {
            self.give_slot(id, slot);
            self.set_state(id, State::Out);
            self.processes[self.pages.process(id)]
                .counters
                .evicted_bytes += bytes(1);
        } else {
            self.swap.free(slot);
            self.set_state(id, State::Inactive);
        }
    }
}
